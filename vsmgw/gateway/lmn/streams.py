"""A meter's stream of raw telegrams: frames split over messages, and frames that come again."""

from collections.abc import Callable
from datetime import tzinfo
from hashlib import blake2b
from importlib import import_module

from vsmgw.formats.result import Decoded, Telegram
from vsmgw.mqtt.session import Publish
from vsmgw.storage.journal import MeterState

KINDS = (b"sml", b"p1")
# More than any client has in flight by default.
REMEMBERED_FRAMES = 256
MAX_PROBLEMS = 20
# Decoding this much takes a few milliseconds, after which other meters get their turn.
STEP_BYTES = 4096
_DIGEST_BYTES = 8


def _digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=_DIGEST_BYTES).digest()


def _holds(digests: bytes | bytearray, digest: bytes) -> bool:
    return digests.find(digest) % _DIGEST_BYTES == 0


class Decoding:
    """One message, decoded in steps. The meter's state changes only in `finish`."""

    def __init__(self, kind: str, message: Publish, state: MeterState, zone: tzinfo) -> None:
        self.message, self._kind, self._state, self._zone = message, kind, state, zone
        self._decode: Callable[[bytes, tzinfo], Decoded]
        self._decode = import_module(f"vsmgw.formats.{kind}").decode
        self._piece = _digest(message.ack + message.payload)
        self.decoded = Decoded(rest=state.rests.get(kind, b""))
        self._continues = bool(self.decoded.rest)
        # A piece of a frame that is fed twice would spoil that frame.
        self._repeated = message.resent and _holds(state.digests, self._piece)
        self._at = len(message.payload) if self._repeated else 0

    def step(self) -> bool:
        """Returns whether the message is decoded."""
        whole, payload = self.decoded, self.message.payload
        if chunk := payload[self._at : self._at + STEP_BYTES]:
            part = self._decode(whole.rest + chunk, self._zone)
            whole.telegrams += part.telegrams
            whole.problems += part.problems[: MAX_PROBLEMS - len(whole.problems)]
            whole.rest, self._at = part.rest, self._at + len(chunk)
        return self._at >= len(payload)

    def finish(self) -> tuple[list[Telegram], bool]:
        """The telegrams that are new, and whether the state has changed."""
        state, decoded, fresh = self._state, self.decoded, []
        digests = bytearray(state.digests)
        for telegram in decoded.telegrams:
            if telegram.reading.time_us is None and self._kind == "sml":
                if _holds(digests, digest := _digest(telegram.frame)):
                    continue
                digests += digest
            fresh.append(telegram)
        if (self._continues or decoded.rest) and not self._repeated:
            digests += self._piece
        if changed := len(digests) > len(state.digests):
            kept = _DIGEST_BYTES * max(REMEMBERED_FRAMES, len(decoded.telegrams) + 1)
            state.digests = bytes(digests[-kept:])
            state.rests = {k: v for k, v in {**state.rests, self._kind: decoded.rest}.items() if v}
        return fresh, changed
