"""Finds the single frames in what a radio receiver gives: lines of text, or a USB stick's bytes."""

import re

from vsmgw.formats import radio

# A frame has at most 290 bytes, and rtl_433 prints its decoded values too.
MAX_LINE_BYTES = 16 << 10
_TEXT = re.compile(rb"[\t\r\n -~]*")


class RadioStream:
    """Tries both forms, until one of them has given a frame."""

    def __init__(self) -> None:
        self.unreadable_lines = 0
        self._may_be_lines = True
        self._may_be_bytes = True
        self._open_line = b""
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        return self._from_lines(data) + self._from_bytes(data, is_paused=False)

    def pause(self) -> list[bytes]:
        return self._from_bytes(b"", is_paused=True)

    def end(self) -> list[bytes]:
        frames = self.pause() + self._from_lines(b"\n")
        self._may_be_lines = True
        self._may_be_bytes = True
        self._open_line = b""
        self._rest = b""
        return frames

    def _from_lines(self, data: bytes) -> list[bytes]:
        if not self._may_be_lines:
            return []
        *lines, self._open_line = (self._open_line + data).replace(b"\r", b"\n").split(b"\n")
        self._open_line = self._open_line[: MAX_LINE_BYTES + 1]
        frames = []
        for line in lines:
            frame = radio.frame_in(line) if len(line) <= MAX_LINE_BYTES else None
            if frame and radio.radio_ids(frame):
                frames.append(frame)
                self._may_be_bytes = False
            elif line.strip() and not radio.is_of_other_device(line):
                # Nobody can tell whose it was.
                self.unreadable_lines += 1
        return frames

    def _from_bytes(self, data: bytes, *, is_paused: bool) -> list[bytes]:
        if not self._may_be_bytes:
            return []
        found, self._rest = radio.frames_in_bytes(self._rest + data, is_paused=is_paused)
        # Text can pass for a frame without CRCs.
        frames = [raw for raw in found if radio.radio_ids(raw) and not _TEXT.fullmatch(raw)]
        if frames:
            self._may_be_lines = False
            self.unreadable_lines = 0
        return frames
