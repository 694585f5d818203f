"""Finds the frames in a stream of bytes.

A radio frame has no mark at its start or end, so every place that may be a start is tried. One
that needs more bytes does not stop the search: if a good frame is found further on, the earlier
start was false or its frame broke off. So no length field is trusted before its frame is.

A frame without CRCs is the weak case. It must be whole (unchecked.py), border on another frame or
on an end of the data, and have no other frame begin inside it.
"""

from collections.abc import Iterator
from enum import Enum, auto

from vsmgw.formats.mbus import crc, gaps, link, starts, unchecked
from vsmgw.formats.mbus.link import Frame
from vsmgw.formats.result import Problem

MAX_FRAME_BYTES = crc.size_a(255)


class _Verdict(Enum):
    NO_FRAME = auto()
    # It may be one, once more bytes have come.
    UNFINISHED = auto()
    # It is one, unless the next bytes finish a frame that begins inside it.
    UNCONFIRMED = auto()


class Scanner:
    """One pass over some bytes. `rest` is what they end with that may yet become a frame."""

    def __init__(self, data: bytes, *, is_paused: bool) -> None:
        self._data = data
        self._is_paused = is_paused
        # The end of the last frame.
        self._done = 0
        self.rest = b""

    def __iter__(self) -> Iterator[Frame | Problem]:
        data = self._data
        unfinished: int | None = None
        at = 0
        while match := starts.ANY.search(data, at):
            start = match.start()
            found = self._frame_at(start)
            if isinstance(found, Frame):
                yield from gaps.problems_in(data[self._done : start])
                yield found
                self._done = start + len(found.raw)
                at = self._done
                unfinished = None
                continue
            if found is not _Verdict.NO_FRAME and unfinished is None:
                unfinished = start
            if found is _Verdict.UNCONFIRMED:
                break
            at = start + 1
        yield from self._finish(unfinished)

    def _finish(self, unfinished: int | None) -> Iterator[Problem]:
        data = self._data
        if unfinished is not None:
            self.rest = data[unfinished:]
            yield from gaps.problems_in(data[self._done : unfinished])
            return
        at = gaps.harmless_end(data, self._done)
        if at > self._done and data[at - 1] == gaps.ACKNOWLEDGEMENT:
            # It may also be a radio frame's length.
            at -= 1
        tail = starts.UNDECIDED.search(data, max(at, len(data) - starts.UNDECIDED_BYTES))
        self.rest = tail[0] if tail else b""
        if not gaps.is_harmless(data[self._done : len(data) - len(self.rest)]):
            # With the tail, which is far more often a broken frame's end than the next one's start.
            yield from gaps.problems_in(data[self._done :])

    def checked_frame_at(self, start: int) -> Frame | None:
        data = self._data
        if starts.WIRED.match(data, start):
            return link.wired(data[start : start + link.wired_size(data[start + 1])])
        size = data[start] + 1
        if starts.first_block_holds(data, start):
            frame = link.format_a(data[start : start + crc.size_a(data[start])])
            if frame:
                return frame
        if start == self._done or self._is_likely_radio(start):
            return link.format_b(data[start : start + size])
        return None

    def whole_frame_at(self, start: int) -> Frame | None:
        """A meter's frame without CRCs, whose structure is right."""
        frame = self._unchecked_at(start)
        if frame is None or not frame.is_from_meter:
            return None
        has_border = start == self._done or self._is_border(start + len(frame.raw))
        return frame if has_border and unchecked.is_whole(frame) else None

    def _opaque_frame_at(self, start: int) -> Frame | None:
        """One without CRCs whose structure is unknown. Only its two borders speak for it."""
        frame = self._unchecked_at(start) if start == self._done else None
        if frame is None or not self._is_border(start + len(frame.raw)):
            return None
        is_opaque = unchecked.is_opaque(frame) and not starts.first_block_holds(self._data, start)
        return frame if is_opaque else None

    def _unchecked_at(self, start: int) -> Frame | None:
        data = self._data
        end = start + data[start] + 1
        if end > len(data) or not starts.has_regular_address(data, start):
            return None
        if starts.WIRED.match(data, start) or self._is_format_a(start):
            return None
        return link.unchecked(data[start:end])

    def _is_border(self, at: int) -> bool:
        return at == len(self._data) or starts.LIKELY.match(self._data, at) is not None

    def _frame_at(self, start: int) -> Frame | _Verdict:
        if frame := self.checked_frame_at(start):
            hides_another = self._ends_in_header if frame.address else self._hides_wired
            return _Verdict.NO_FRAME if hides_another(start, frame) else frame
        frame = self.whole_frame_at(start) or self._opaque_frame_at(start)
        if frame is None:
            return _Verdict.UNFINISHED if self._is_unfinished(start) else _Verdict.NO_FRAME
        end = start + len(frame.raw)
        if self._hides_frame(start, end):
            return _Verdict.NO_FRAME
        has_seen_enough = self._is_paused or len(self._data) >= end + MAX_FRAME_BYTES
        return frame if has_seen_enough or self._has_frame_at(end) else _Verdict.UNCONFIRMED

    def _has_frame_at(self, at: int) -> bool:
        if not starts.LIKELY.match(self._data, at):
            return False
        return bool(self.checked_frame_at(at) or self.whole_frame_at(at))

    def _hides_frame(self, start: int, end: int) -> bool:
        """Whether another frame begins inside this one, or at least a sure start of one."""
        data = self._data
        sender = data[start + 2 : start + link.RADIO_HEADER_BYTES]
        for at in range(start + 1, end):
            if not starts.LIKELY.match(data, at):
                continue
            if starts.WIRED.match(data, at) or starts.first_block_holds(data, at):
                return True
            if data.startswith(sender, at + 2) or self._has_frame_at(at):
                return True
        return False

    def _hides_wired(self, start: int, frame: Frame) -> bool:
        """A frame that broke off can find its checksum, of just one byte, in a later one."""
        inner = starts.WIRED.finditer(self._data, start + 4, start + len(frame.raw) + 3)
        return any(self.checked_frame_at(match.start()) for match in inner)

    def _ends_in_header(self, start: int, frame: Frame) -> bool:
        """Whether the frame's last twelve bytes are really the next frame's first.

        In format A, a frame begins with a block of ten bytes and its CRC, and its last block can
        be just as long. If that one is lost, the next frame's first block fills the gap, and every
        CRC holds. It is such a block if it names the same sender, or a sound frame begins with it.
        """
        at = start + len(frame.raw) - crc.FIRST_BLOCK_BYTES - crc.CRC_BYTES
        if not starts.LIKELY.match(self._data, at) or not starts.first_block_holds(self._data, at):
            return False
        return self._data.startswith(frame.sender, at + 2) or bool(self.checked_frame_at(at))

    def _is_likely_radio(self, start: int) -> bool:
        data = self._data
        return starts.has_known_payload(data, start) and starts.has_regular_address(data, start)

    def _is_format_a(self, start: int) -> bool:
        """Whether a frame, sound or not, has the CRCs of format A.

        It must then not be read as one without CRCs, where they would pass for data. Damage seldom
        hits both of the first two blocks, so the CRC of either one is proof enough.
        """
        data = self._data
        if starts.second_block_holds(data, start):
            return True
        return starts.first_block_holds(data, start) and not self._lacks_second_crc(start)

    def _lacks_second_crc(self, start: int) -> bool:
        """Whether a frame whose first CRC holds, and whose second does not, has none at all.

        One in 65,536 frames without CRCs has just those two bytes where format A has its first.
        They are taken for chance if the first of them is a CI field, the frame is long enough to
        show a second CRC, and the line pauses just where a frame without CRCs would end.
        """
        data = self._data
        has_second_block = data[start] >= crc.FIRST_BLOCK_BYTES + crc.BLOCK_BYTES_A + 4
        ends_without_crcs = self._is_paused and start + data[start] + 1 == len(data)
        return has_second_block and ends_without_crcs and starts.has_known_payload(data, start)

    def _is_unfinished(self, start: int) -> bool:
        data = self._data
        available = len(data) - start
        if available >= MAX_FRAME_BYTES:
            return False
        size = starts.announced_size(data, start)
        if size is None and start == self._done and starts.has_known_payload(data, start):
            size = data[start] + 1
        return size is not None and available < size
