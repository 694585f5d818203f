"""Joins frames to messages: segments to an APDU, and the APDUs of a block transfer to one.

HDLC does not number its segments, and the numbers of M-Bus segments and of blocks start anew with
each message. So one message's start would fit another's end. To keep them apart, anything broken
between two frames ends the message that was under way.
"""

from typing import NamedTuple

from vsmgw.formats.ciphering import MAX_MESSAGE_BYTES
from vsmgw.formats.dlms import blocks, frames
from vsmgw.formats.dlms.frames import Frame, Kind
from vsmgw.formats.result import InvalidError, Problem

# Enough for the longest message in segments of 128 bytes, the shortest that meters use.
MAX_FRAMES = 64


class Message(NamedTuple):
    """A whole APDU, and all the frames that it came in."""

    apdu: bytes
    frames: bytes
    # Whether checksums, and numbers if there are several frames, show that no bytes are missing.
    is_intact: bool = False


class Assembly:
    """Takes what the scanner has found, in its order, and gathers messages and problems."""

    def __init__(self) -> None:
        self._results: list[Message | Problem] = []
        # The segments of the APDU that is under way.
        self._segments: list[Frame] = []
        # The content of each block so far, with its frames.
        self._blocks: list[Message] = []
        self._frames_in_blocks = 0

    def add(self, item: Frame | Problem) -> None:
        if isinstance(item, Problem):
            self._give_up("truncated", "lacks its last frames")
            self._results.append(item)
            return
        if item.is_first and self._segments:
            self._give_up("truncated", "lacks its last frames")
        self._segments.append(item)
        if self._is_too_large():
            self._give_up("too_large", f"has over {MAX_MESSAGE_BYTES} bytes or {MAX_FRAMES} frames")
        elif item.is_last:
            self._end_apdu()

    def take_results(self) -> list[Message | Problem]:
        """What has been finished or given up since the last time."""
        results = self._results
        self._results = []
        return results

    def waiting_frames(self) -> bytes:
        """The frames of the message that is under way."""
        of_blocks = b"".join(block.frames for block in self._blocks)
        return of_blocks + b"".join(segment.data for segment in self._segments)

    def _is_too_large(self) -> bool:
        size = sum(len(block.apdu) for block in self._blocks)
        size += sum(len(segment.payload) for segment in self._segments)
        frame_count = self._frames_in_blocks + len(self._segments)
        return size > MAX_MESSAGE_BYTES or frame_count > MAX_FRAMES

    def _end_apdu(self) -> None:
        segments = self._segments
        apdu = frames.without_llc(b"".join(segment.payload for segment in segments))
        has_gap = any(each.number not in (None, place) for place, each in enumerate(segments))
        has_start = segments[0].is_first or apdu.startswith(frames.APDU_TAGS)
        if has_gap or not has_start:
            self._give_up("truncated", "lacks one of its frames")
            return
        first = segments[0]
        is_intact = first.kind is Kind.LINK and (len(segments) == 1 or first.number is not None)
        message = Message(apdu, b"".join(segment.data for segment in segments), is_intact)
        if apdu.startswith(frames.BLOCK):
            self._add_block(message)
            return
        self._segments = []
        self._give_up("truncated", "lacks its last blocks")
        self._results.append(message)

    def _add_block(self, message: Message) -> None:
        try:
            block = blocks.header_at(message.apdu, 0)
        except InvalidError:
            block = None
        if block is None or block.end != len(message.apdu):
            self._give_up("truncated", "has a block that is not as long as it says")
            return
        frame_count = len(self._segments)
        self._segments = []
        if block.number == 1:
            self._give_up("truncated", "lacks its last blocks")
        self._blocks.append(message._replace(apdu=message.apdu[block.content_start :]))
        self._frames_in_blocks += frame_count
        if block.number != len(self._blocks):
            self._give_up("truncated", "lacks one of its blocks")
        elif block.is_last:
            apdu = b"".join(each.apdu for each in self._blocks)
            is_intact = all(each.is_intact for each in self._blocks)
            self._results.append(Message(apdu, self.waiting_frames(), is_intact))
            self._forget()

    def _give_up(self, cause: str, fault: str) -> None:
        if waiting := self.waiting_frames():
            self._results.append(Problem(cause, f"a DLMS message {fault}", waiting))
        self._forget()

    def _forget(self) -> None:
        self._segments = []
        self._blocks = []
        self._frames_in_blocks = 0
