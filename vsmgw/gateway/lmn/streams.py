"""A meter's stream of raw telegrams, which may be cut into messages anywhere."""

import msgspec

from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.result import Decoded, Telegram
from vsmgw.gateway.lmn import resends
from vsmgw.mqtt.session import Publish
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


class Decoding:
    """One message, decoded in steps. The meter's state changes only in `finish`."""

    def __init__(
        self, meter_format: Format, message: Publish, state: MeterState, meter: MeterContext
    ) -> None:
        self.message = message
        self.decoded = Decoded(rest=state.rests.get(meter_format.topic, b""))
        self._format = meter_format
        self._state = state
        self._meter = meter
        self._begins_inside_frame = bool(self.decoded.rest)
        self._is_resent_message = resends.is_resent_message(state, message)
        self._is_resend = self._is_resent_message or resends.is_resent_piece(state, message)
        # A resend is not decoded at all.
        self._done_bytes = len(message.payload) if self._is_resend else 0

    def step(self) -> bool:
        """Returns whether the message is decoded to its end."""
        payload = self.message.payload
        chunk = payload[self._done_bytes : self._done_bytes + STEP_BYTES]
        if chunk:
            whole = self.decoded
            part = self._format.decoder.decode(whole.rest + chunk, self._meter)
            whole.telegrams += part.telegrams
            whole.problems += part.problems[: MAX_PROBLEMS - len(whole.problems)]
            whole.rest = part.rest
            self._done_bytes += len(chunk)
        return self._done_bytes >= len(payload)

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
            if telegram.reading.time_us is None:
                return resends.can_be_resent(self.message)
        return False

    def _keep_rest(self) -> None:
        rests = self._state.rests
        if self.decoded.rest:
            rests[self._format.topic] = self.decoded.rest
        else:
            rests.pop(self._format.topic, None)
