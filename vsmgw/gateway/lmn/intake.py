"""Turns a meter's messages into journal entries, or into quarantine with a cause."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import tzinfo

from msgspec.structs import replace

from vsmgw.formats import firmware, json_reading
from vsmgw.formats.result import InvalidError, Telegram
from vsmgw.gateway.lmn import streams
from vsmgw.gateway.lmn.streams import Decoding
from vsmgw.gateway.metrics import Stats
from vsmgw.metering import body
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import outdone_by
from vsmgw.metering.plausibility import FLAGS, Judge
from vsmgw.metering.times import now_us
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Publish
from vsmgw.service import logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.config import load_zone
from vsmgw.storage.journal import Commit, LastSeen, MeterState, Rejected

KEPT_PAYLOAD_BYTES = 4096
_MAX_WARNED = 50_000
# Saving a meter's history with every reading would double what a commit writes. After a crash,
# the next reading is held against an older one, which is just as true.
_SAVE_EVERY_US = 15 * 60 * 10**6


class Sender:
    """A meter, as the registry names it, or a relay with the meters that it may speak for."""

    __slots__ = ("gateway", "json_topic", "layout", "meter", "outdone", "relayed", "state")

    def __init__(self, meter: str, state: MeterState) -> None:
        self.meter, self.gateway, self.state = meter, state.gateway, state
        self.json_topic = f"meters/{meter}/readings".encode()
        self.relayed: dict[bytes, Sender] | None = None
        # A reading with this layout and one of these times cannot become a quarter-hour's mark.
        self.layout, self.outdone = b"", (0, 0)

    def meters(self) -> dict[str, str]:
        """Those that it speaks for, with their gateways."""
        senders = [self] if self.relayed is None else self.relayed.values()
        return {each.meter: each.gateway for each in senders}


class Intake:
    def __init__(
        self, view: SiteView, states: dict[str, MeterState], sampled: set[str], stats: Stats
    ) -> None:
        """`sampled` are the gateways with a profile that any reading may matter to."""
        self._view, self._states, self._sampled, self._stats = view, states, sampled, stats
        self._noted_us: dict[tuple[str, str], int] = {}
        self._flag = Judge(1000 * view.site.config.gateway.max_power_kw).flag
        self._stamp_us = 0
        # What the shard's other replicas know of its meters.
        self.elsewhere: Mapping[str, LastSeen] = {}
        self._warned: set[int] = set()
        # Set once for each turn of reading.
        self.now_us = now_us()

    def sender(self, meter: str) -> Sender:
        gateway = self._view.registry.meters[meter].gateway
        return Sender(meter, self._states.setdefault(meter, MeterState(gateway)))

    def relay(self, name: str, meters: Iterable[str]) -> Sender:
        relay = Sender(name, MeterState(""))
        relay.json_topic, relay.relayed = b"", {each.encode(): self.sender(each) for each in meters}
        return relay

    def take(self, sender: Sender, message: Publish, commit: Commit) -> Reason | Decoding | None:
        """Add to the commit. Returns why the message gave nothing, if it was at fault, or a
        Decoding if it is long: step through that, and give it to `finish`."""
        if message.topic != sender.json_topic:
            return self._route(sender, message, commit)
        try:
            time_us, data = json_reading.to_body(message.payload)
        except InvalidError as error:
            return self._refuse(sender, message, commit, error.cause, str(error))
        self._add(sender, time_us, data, commit)
        return None

    def _add(self, sender: Sender, time_us: int, data: bytes, commit: Commit) -> None:
        state, now = sender.state, self.now_us
        if flag := self._flag(state.history, time_us, data, now):
            data = body.with_status(data, flag)
            self._stats.flagged.by_cause[flag] += 1
            logs.warning("reading flagged", cause=flag, meter=sender.meter)
            self._write_down(sender, commit, "reading flagged", flag)
        commit.entries.append(entry := (sender.gateway, sender.meter, time_us, data))
        from_us, to_us = sender.outdone
        if not (from_us <= time_us < to_us and data.startswith(sender.layout)) and not flag:
            sender.layout, sender.outdone = data[: data.index(b"|") + 1], outdone_by(time_us)
            commit.marks.append(entry)
        elif sender.gateway in self._sampled:
            commit.sampled.append(entry)
        first, state.seen_us = not state.seen_us, now
        if flag or not 0 <= now - state.saved_us < _SAVE_EVERY_US:
            _save(sender.meter, state, commit)
            if first:
                commit.notes.append(
                    Note(sender.gateway, "calibration", "meter added", sender.meter)
                )

    def _write_down(self, sender: Sender, commit: Commit, event: str, cause: str) -> None:
        """In the gateway's own logs, and not more often than a person would read it."""
        if 0 <= self.now_us - self._noted_us.get((sender.meter, cause), 0) < _SAVE_EVERY_US:
            return
        self._noted_us[sender.meter, cause] = self.now_us
        detail = f"{sender.meter}: {cause}"
        if sender.gateway:
            commit.notes.append(Note(sender.gateway, "system", event, detail))
        if cause == "serial_changed":
            detail = f"{sender.meter} is now {sender.state.history.serial}"
            commit.notes.append(Note(sender.gateway, "calibration", "meter swapped", detail))
        elif cause in FLAGS:
            commit.notes.append(Note(sender.gateway, "calibration", event, detail))

    def last_seen_us(self, meter: str) -> int | None:
        here, there = self._states.get(meter), self.elsewhere.get(meter)
        return max(here.seen_us if here else 0, there.seen_us if there else 0) or None

    def seen_here(self) -> Iterator[tuple[str, int]]:
        return ((name, state.seen_us) for name, state in self._states.items() if state.claim)

    def adopt(self, claimed: Mapping[str, MeterState]) -> None:
        """In place, since open connections hold them. Under an old claim, ours is the newer."""
        for meter, new in claimed.items():
            if (state := self._states[meter]).claim != new.claim:
                for field in MeterState.__struct_fields__:
                    setattr(state, field, getattr(new, field))

    def _route(self, sender: Sender, message: Publish, commit: Commit) -> Reason | Decoding | None:
        levels = message.topic.split(b"/")
        named = levels[1] if len(levels) > 1 and levels[0] == b"meters" else None
        if sender.relayed is not None:
            if named in sender.relayed:
                return self.take(sender.relayed[named], message, commit)
            # A bridge reports its own state.
            if levels[0] == b"$SYS":
                return None
            detail = "a relay publishes under meters/<id>/, for the meters that it was given"
        else:
            detail = f"this meter publishes on meters/{sender.meter}/readings, /sml or /p1"
        if sender.relayed is not None or named not in (None, sender.meter.encode()):
            # The payload claims to be another household's, so it is not kept under this one.
            self._reject(sender, message, commit, "foreign_topic", detail, b"")
            return Reason.NOT_AUTHORIZED
        if named and len(levels) == 3 and levels[2] in streams.KINDS:
            if not message.payload:
                return self._refuse(sender, message, commit, "no_values", "the message is empty")
            decoding = Decoding(levels[2].decode(), message, sender.state, self._zone(sender.meter))
            return self.finish(sender, decoding, commit) if decoding.step() else decoding
        if (known := self._view.registry.meters.get(sender.meter)) and known.reader:
            return self._from_reader(sender, known.reader, message, commit)
        self._refuse(sender, message, commit, "unknown_topic", detail)
        return Reason.BAD_TOPIC

    def _from_reader(
        self, sender: Sender, reader: firmware.Reader, message: Publish, commit: Commit
    ) -> Reason | None:
        topic, zone = message.topic.decode(), self._zone(sender.meter)
        try:
            telegram = firmware.decode(reader, topic, message.payload, zone, self.now_us)
        except InvalidError as error:
            return self._refuse(sender, message, commit, error.cause, str(error))
        if telegram is None:
            self._stats.ignored.value += 1
            self._note_once("topic ignored", sender.meter, topic[:200])
        else:
            self._add_telegram(sender, telegram, commit)
        return None

    def finish(self, sender: Sender, decoding: Decoding, commit: Commit) -> Reason | None:
        message, decoded = decoding.message, decoding.decoded
        if sender.relayed is not None:
            if (meter := sender.relayed.get(message.topic.split(b"/")[1])) is None:
                return Reason.NOT_AUTHORIZED
            sender = meter
        fresh, changed = decoding.finish()
        self._stats.duplicated.value += len(decoded.telegrams) - len(fresh)
        for telegram in fresh:
            self._add_telegram(sender, telegram, commit)
        for problem in decoded.problems:
            self._reject(sender, message, commit, problem.cause, problem.detail, problem.data)
        if changed:
            _save(sender.meter, sender.state, commit)
        faulty = decoded.problems and not decoded.telegrams and not decoded.rest
        return Reason.BAD_PAYLOAD if faulty else None

    def _add_telegram(self, sender: Sender, telegram: Telegram, commit: Commit) -> None:
        for warning in telegram.warnings:
            self._note_once("value left out or corrected", sender.meter, warning)
        reading = telegram.reading
        time_us = self._stamp() if reading.time_us is None else reading.time_us
        self._add(sender, time_us, body.pack(reading), commit)

    def save_all(self, commit: Commit) -> None:
        for meter, state in self._states.items():
            if state.seen_us != state.saved_us:
                _save(meter, state, commit)

    def silent_meters(self) -> list[str]:
        """Those that have sent before, and are not revoked."""
        limit_us = now_us() - int(self._view.site.config.gateway.silent_after_s * 1e6)
        meters = self._view.registry.meters
        quiet = [name for name, state in self._states.items() if 0 < state.seen_us < limit_us]
        if self.elsewhere:
            quiet += [name for name, each in self.elsewhere.items() if 0 < each.seen_us < limit_us]
            quiet = [n for n in dict.fromkeys(quiet) if (self.last_seen_us(n) or 0) < limit_us]
        return [name for name in quiet if name in meters and not meters[name].cert.revoked]

    def _note_once(self, event: str, meter: str, detail: str) -> None:
        """Devices repeat the same flaw in every message."""
        if (key := hash((meter, detail))) not in self._warned:
            if len(self._warned) >= _MAX_WARNED:
                self._warned.clear()
            self._warned.add(key)
            logs.warning(event, meter=meter, detail=detail)

    def _zone(self, meter: str) -> tzinfo:
        known = self._view.registry.meters.get(meter)
        return load_zone((known and known.timezone) or self._view.site.config.gateway.timezone)

    def _stamp(self) -> int:
        """Rising, so that frames that arrive together stay distinct, unless the clock was set."""
        now = now_us()
        self._stamp_us = self._stamp_us + 1 if 0 <= self._stamp_us - now < 10**6 else now
        return self._stamp_us

    def _refuse(
        self, sender: Sender, message: Publish, commit: Commit, cause: str, detail: str
    ) -> Reason:
        self._reject(sender, message, commit, cause, detail, message.payload)
        return Reason.BAD_PAYLOAD

    def _reject(
        self, sender: Sender, message: Publish, commit: Commit, cause: str, detail: str, data: bytes
    ) -> None:
        topic, detail = message.topic.decode()[:200], detail[:300]
        self._stats.refused.by_cause[cause] += 1
        logs.warning("quarantined", cause=cause, meter=sender.meter, topic=topic, detail=detail)
        self._write_down(sender, commit, "input refused", cause)
        kept = data[:KEPT_PAYLOAD_BYTES]
        rejected = Rejected(now_us(), sender.gateway, sender.meter, topic, cause, detail, kept)
        commit.rejected.append(rejected)


def _save(meter: str, state: MeterState, commit: Commit) -> None:
    # A copy: digests of later frames must not reach the disk before those frames do.
    state.saved_us = state.seen_us
    commit.states[meter] = replace(state)
