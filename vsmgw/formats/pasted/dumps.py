"""Dumps by xxd, hexdump, od and Wireshark: an offset, the bytes, and perhaps the same as text."""

import re

from vsmgw.formats.pasted import logs
from vsmgw.formats.pasted.form import LineForm

_ROW = re.compile(
    rb"""[ \t]*+(?:0x)?(?P<offset>[0-9a-f]{4,8}+)(?P<colon>:?)
    (?:[ \t]{1,3}+(?P<digits>
        (?:[0-9a-f]{2}[ ]){8}(?:[ ][0-9a-f]{2}(?![^ ])){1,8}+  # With a wider gap in the middle.
        | (?:[0-9a-f]{2})++(?:[ ](?:[0-9a-f]{2})++)*+
    )(?![^ \t])|[ ]*+\Z)""",
    re.VERBOSE | re.IGNORECASE,
)
# Only od and plain hexdump write offsets of this width.
_OD_DIGITS = 7
_MAX_REPEATED_BYTES = 1 << 16


class Dump(LineForm):
    """A dump, from its offset zero on. Its offsets and its text would pass for hex digits."""

    def __init__(self) -> None:
        super().__init__()
        self._last_row = b""
        self._position = 0
        self._radix = 16
        self._is_repeating = False

    def read_line(self, line: bytes) -> list[bytes]:
        line = logs.without_time(line)
        if line.strip() == b"*":
            self._is_repeating = True
            return []
        row = _ROW.match(line)
        if row is None:
            return []
        offset = row["offset"]
        digits = row["digits"] or b""
        data = bytes.fromhex(digits.decode())
        is_od = len(offset) == _OD_DIGITS and not row["colon"]
        has_words = is_od and len(digits.partition(b" ")[0]) == 4 and len(data) % 2 == 0
        if has_words:
            data = bytes(data[at ^ 1] for at in range(len(data)))
        if not offset.strip(b"0"):
            self._position = 0
            self._radix = 8 if is_od and not has_words else 16
        elif not self._last_row:
            return []
        piece = self._repeated_rows(offset) + data
        self._position += len(piece)
        self._last_row = data
        return [piece] if piece else []

    def _repeated_rows(self, offset: bytes) -> bytes:
        """A star stands for as many copies of the last row as it takes to reach `offset`."""
        is_repeating = self._is_repeating
        self._is_repeating = False
        if not is_repeating or not self._last_row:
            return b""
        try:
            missing = int(offset, self._radix) - self._position
        except ValueError:
            return b""
        return self._last_row * (min(missing, _MAX_REPEATED_BYTES) // len(self._last_row))
