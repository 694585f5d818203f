"""Turns a meter's messages into journal entries, or into quarantine with a cause."""

from collections.abc import Callable
from datetime import tzinfo
from hashlib import blake2b
from importlib import import_module

from vsmgw.formats import json_reading
from vsmgw.formats.result import Decoded, InvalidError
from vsmgw.gateway.stats import Stats
from vsmgw.metering import body
from vsmgw.metering.times import now_us
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Publish
from vsmgw.service import logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.config import load_zone
from vsmgw.storage.journal import Commit, MeterState, Rejected

KEPT_PAYLOAD_BYTES = 4096
# More than any client has in flight by default.
REMEMBERED_FRAMES = 256
_DIGEST_BYTES = 8
_MAX_PROBLEMS, _MAX_WARNED = 20, 50_000
_STREAMS = (b"sml", b"p1")


class Sender:
    """A meter, as its certificate and the registry name it."""

    __slots__ = ("gateway", "json_topic", "meter")

    def __init__(self, meter: str, gateway: str) -> None:
        self.meter, self.gateway = meter, gateway
        self.json_topic = f"meters/{meter}/readings".encode()


class Intake:
    def __init__(self, view: SiteView, states: dict[str, MeterState], stats: Stats) -> None:
        self._view, self._states, self._stats = view, states, stats
        self._stamp_us = 0
        self._warned: set[int] = set()

    def take(self, sender: Sender, message: Publish, commit: Commit) -> Reason | None:
        """Add to the commit. Returns why the message gave nothing, if it was at fault."""
        if message.topic == sender.json_topic:
            try:
                time_us, data = json_reading.to_body(message.payload)
            except InvalidError as error:
                self._reject(sender, message, commit, error.cause, str(error), message.payload)
                return Reason.BAD_PAYLOAD
            commit.entries.append((sender.gateway, sender.meter, time_us, data))
            return None
        levels = message.topic.split(b"/")
        detail = f"this meter publishes on meters/{sender.meter}/readings, /sml or /p1"
        if len(levels) > 1 and levels[0] == b"meters" and levels[1] != sender.meter.encode():
            # The payload claims to be another household's, so it is not kept under this one.
            self._reject(sender, message, commit, "foreign_topic", detail, b"")
            return Reason.NOT_AUTHORIZED
        if len(levels) == 3 and levels[0] == b"meters" and levels[2] in _STREAMS:
            return self._telegrams(sender, levels[2].decode(), message, commit)
        self._reject(sender, message, commit, "unknown_topic", detail, message.payload)
        return Reason.BAD_TOPIC

    def _telegrams(
        self, sender: Sender, kind: str, message: Publish, commit: Commit
    ) -> Reason | None:
        if not message.payload:
            self._reject(sender, message, commit, "no_values", "the message is empty", b"")
            return Reason.BAD_PAYLOAD
        before = self._states.get(sender.meter) or MeterState(sender.gateway)
        rest = before.rests.get(kind, b"")
        # A piece of a frame that is fed twice would spoil that frame.
        piece = _digest(message.ack + message.payload)
        if message.resent and _holds(before.digests, piece):
            return None
        decode: Callable[[bytes, tzinfo], Decoded] = import_module(f"vsmgw.formats.{kind}").decode
        decoded = decode(rest + message.payload, self._zone(sender.meter))
        digests = bytearray(before.digests)
        for telegram in decoded.telegrams:
            reading = telegram.reading
            if reading.time_us is None and kind == "sml":
                if _holds(digests, digest := _digest(telegram.frame)):
                    self._stats.duplicated.value += 1
                    continue
                digests += digest
            for warning in telegram.warnings:
                self._warn_once(sender.meter, warning)
            time_us = self._stamp() if reading.time_us is None else reading.time_us
            commit.entries.append((sender.gateway, sender.meter, time_us, body.pack(reading)))
        for problem in decoded.problems[:_MAX_PROBLEMS]:
            self._reject(sender, message, commit, problem.cause, problem.detail, problem.data)
        if rest or decoded.rest:
            digests += piece
        if len(digests) > len(before.digests):
            kept = _DIGEST_BYTES * max(REMEMBERED_FRAMES, len(decoded.telegrams) + 1)
            rests = {k: v for k, v in {**before.rests, kind: decoded.rest}.items() if v}
            state = MeterState(sender.gateway, bytes(digests[-kept:]), rests)
            self._states[sender.meter] = commit.states[sender.meter] = state
        faulty = decoded.problems and not decoded.telegrams and not decoded.rest
        return Reason.BAD_PAYLOAD if faulty else None

    def _warn_once(self, meter: str, detail: str) -> None:
        """Some meters repeat the same flaw in every telegram."""
        if (key := hash((meter, detail))) not in self._warned:
            if len(self._warned) >= _MAX_WARNED:
                self._warned.clear()
            self._warned.add(key)
            logs.warning("value left out or corrected", meter=meter, detail=detail)

    def _zone(self, meter: str) -> tzinfo:
        known = self._view.registry.meters.get(meter)
        return load_zone((known and known.timezone) or self._view.site.config.gateway.timezone)

    def _stamp(self) -> int:
        """Rising, so that frames that arrive together stay distinct, unless the clock was set."""
        now = now_us()
        self._stamp_us = self._stamp_us + 1 if 0 <= self._stamp_us - now < 10**6 else now
        return self._stamp_us

    def _reject(
        self, sender: Sender, message: Publish, commit: Commit, cause: str, detail: str, data: bytes
    ) -> None:
        topic, detail = message.topic.decode()[:200], detail[:300]
        self._stats.refused.by_cause[cause] += 1
        logs.warning("quarantined", cause=cause, meter=sender.meter, topic=topic, detail=detail)
        kept = data[:KEPT_PAYLOAD_BYTES]
        rejected = Rejected(now_us(), sender.gateway, sender.meter, topic, cause, detail, kept)
        commit.rejected.append(rejected)


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=_DIGEST_BYTES).digest()


def _holds(digests: bytes | bytearray, digest: bytes) -> bool:
    return digests.find(digest) % _DIGEST_BYTES == 0
