"""What a binary decoder remembers from line to line, for as long as one call lasts.

The frames of an unfinished message are taken apart once, and stay in the `Session`. An unfinished
frame has to be scanned again with each line, which `Feed` keeps within a budget. So a call takes
time in proportion to its bytes, however short their lines are.
"""

from abc import ABC, abstractmethod

from vsmgw.formats.result import Decoded

# How much a call may scan again: this much, and a share for each byte that it is given.
_FREE_RESCAN_BYTES = 1024
_RESCANS_PER_BYTE = 1


class Session(ABC):
    """Decodes the successive pieces of one meter's bytes."""

    @abstractmethod
    def decode(self, data: bytes, *, is_paused: bool) -> Decoded:
        """Its `rest` is only the unfinished frame, which comes back in front of the next piece."""

    def held_frames(self) -> bytes:
        """The whole frames of unfinished messages. A new session goes on from them."""
        return b""


class Feed:
    """Gives pieces to a session. Beyond the budget, it joins them, without their pauses."""

    def __init__(self, session: Session) -> None:
        self.decoded = Decoded()
        self._session = session
        self._waiting = bytearray()
        self._is_paused = False
        self._is_due = False
        self._budget_bytes = _FREE_RESCAN_BYTES

    def add(self, data: bytes, *, is_paused: bool) -> None:
        self._waiting += data
        self._is_paused = is_paused
        self._is_due = True
        self._budget_bytes += _RESCANS_PER_BYTE * len(data)
        if len(self.decoded.rest) <= self._budget_bytes:
            self._budget_bytes -= len(self.decoded.rest)
            self._decode_waiting()

    def finish(self) -> Decoded:
        """All that the pieces gave. Its `rest` is all that the next call needs."""
        if self._is_due:
            self._decode_waiting()
        self.decoded.rest = self._session.held_frames() + self.decoded.rest
        return self.decoded

    def _decode_waiting(self) -> None:
        data = self.decoded.rest + self._waiting
        self.decoded.extend(self._session.decode(data, is_paused=self._is_paused))
        self._waiting.clear()
        self._is_due = False
