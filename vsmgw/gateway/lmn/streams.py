"""A meter's raw telegrams: a stream that is cut into messages anywhere, or frames with a stamp."""

from abc import ABC, abstractmethod

import msgspec

from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.result import Decoded, Telegram
from vsmgw.gateway.lmn import resends
from vsmgw.mqtt.session import Publish
from vsmgw.mqtt.stamps import Stamp
from vsmgw.storage.journal import MeterState

MAX_PROBLEMS = 20
# Decoding this much takes a few milliseconds, after which other meters get their turn.
STEP_BYTES = 4096


class Outcome(msgspec.Struct, gc=False):
    """What is left of a message once its resends are taken out."""

    new_telegrams: list[Telegram]
    duplicates: int
    # What to know a resend of this message by.
    digests: bytes


class Decoding(ABC):
    """One message, decoded in steps. The meter's state changes only in `finish`."""

    stamp: Stamp | None = None

    def __init__(
        self, meter_format: Format, message: Publish, state: MeterState, meter: MeterContext
    ) -> None:
        self.message = message
        self.decoded = Decoded()
        self._format = meter_format
        self._state = state
        self._meter = meter
        self._done_bytes = 0
        # A resend is not decoded at all.
        self._is_resend = False
        self._begins_inside_frame = False

    def step(self) -> bool:
        """Returns whether the message is decoded to its end."""
        if self._is_resend:
            return True
        payload = self.message.payload
        chunk = payload[self._done_bytes : self._done_bytes + STEP_BYTES]
        self._done_bytes += len(chunk)
        self._add(self._format.decoder.decode(self.decoded.rest + chunk, self._meter))
        if self._done_bytes < len(payload):
            return False
        if self.decoded.rest:
            self._add(self._decode_end(self.decoded.rest))
        return True

    def _add(self, part: Decoded) -> None:
        self.decoded.extend(part)
        del self.decoded.problems[MAX_PROBLEMS:]
        if self._meter.ignores_clock:
            for telegram in part.telegrams:
                telegram.reading.time_us = None

    def changes_only_digests(self) -> bool:
        """Whether it is whole, sound frames, of which a meter's state keeps nothing else."""
        decoded = self.decoded
        if self._begins_inside_frame or decoded.rest or decoded.problems or self.message.retained:
            return False
        return not any(telegram.identity for telegram in decoded.telegrams)

    @abstractmethod
    def _decode_end(self, rest: bytes) -> Decoded:
        """What becomes of a frame that is unfinished at the message's end."""

    @abstractmethod
    def finish(self) -> Outcome: ...


class StampedDecoding(Decoding):
    """A message of whole frames, whose client has said when it read them."""

    def __init__(
        self,
        meter_format: Format,
        message: Publish,
        state: MeterState,
        meter: MeterContext,
        stamp: Stamp,
    ) -> None:
        super().__init__(meter_format, message, state, meter)
        self.stamp = stamp
        self._digest = resends.stamp_digest(stamp, message)
        self._is_resend = self._digest in state.digests

    def _decode_end(self, rest: bytes) -> Decoded:
        return self._format.decoder.decode_last(rest, self._meter)

    def finish(self) -> Outcome:
        if self._is_resend:
            return Outcome([], 1, b"")
        # One that gave nothing may come again from the quarantine, once its key is known.
        digests = self._digest if self.decoded.telegrams else b""
        return Outcome(self.decoded.telegrams, 0, digests)


class StreamDecoding(Decoding):
    """A piece of a stream, which goes on from the meter's unfinished frame."""

    def __init__(
        self, meter_format: Format, message: Publish, state: MeterState, meter: MeterContext
    ) -> None:
        super().__init__(meter_format, message, state, meter)
        self.decoded.rest = state.rests.get(meter_format.topic, b"")
        self._begins_inside_frame = bool(self.decoded.rest)
        self._is_resent_message = resends.is_resent_message(state, message)
        self._is_resend = self._is_resent_message or resends.is_resent_piece(state, message)

    def _decode_end(self, rest: bytes) -> Decoded:
        return self._format.decoder.decode_at_pause(rest, self._meter)

    def finish(self) -> Outcome:
        """Leaves the unfinished frame in the meter's state."""
        if self._is_resend:
            duplicates = 1 if self._is_resent_message else 0
            return Outcome([], duplicates, b"")
        telegrams = self.decoded.telegrams
        frames_are_unique = self._format.decoder.frames_are_unique
        new_telegrams = telegrams
        digests = b""
        if frames_are_unique:
            new_telegrams, digests = self._without_known_frames()
        if self._begins_inside_frame or self.decoded.rest:
            digests += resends.piece_digest(self.message)
        elif not frames_are_unique and self._could_be_stored_twice():
            digests += resends.message_digest(self.message)
        if digests:
            self._keep_rest()
        return Outcome(new_telegrams, len(telegrams) - len(new_telegrams), digests)

    def _without_known_frames(self) -> tuple[list[Telegram], bytes]:
        """The new telegrams, and the digests of those among them that have no time."""
        new_telegrams = []
        digests = b""
        for telegram in self.decoded.telegrams:
            if telegram.reading.time_us is None:
                digest = resends.digest_of(telegram.frame)
                if digest in self._state.digests or digest in digests:
                    continue
                digests += digest
            new_telegrams.append(telegram)
        return new_telegrams, digests

    def _could_be_stored_twice(self) -> bool:
        for telegram in self.decoded.telegrams:
            # With a counter it would not be stored again, but would pass for a replay.
            if telegram.reading.time_us is None or telegram.counter is not None:
                return resends.can_be_resent(self.message)
        return False

    def _keep_rest(self) -> None:
        rests = self._state.rests
        if self.decoded.rest:
            rests[self._format.topic] = self.decoded.rest
        else:
            rests.pop(self._format.topic, None)
