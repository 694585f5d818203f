"""Lines of hex, alone or in a log. Each comes out as bare digits with a line end.

The hard part is to tell data from the other digits in a log. The time at a line's start is taken
off first. Of what remains, the data is the first of these that fits:

1. All of it, if it is nothing but hex. A counter or an offset in front is left out.
2. The hex at its end, behind a label. A few bytes count only if their label is that of the last
   long line, since `Uptime: 12` looks just like `Received: 12`.
3. Its longest run of hex, if that is long enough for a frame.
"""

import re

from vsmgw.formats.pasted import logs
from vsmgw.formats.pasted.form import LineForm
from vsmgw.formats.pasted.receiver_lines import RECEIVER_LINE

# More than a MAC address has.
_MIN_SURE_BYTES = 8

_GROUP = re.compile(rb"(?:0[xX]|\\x)?([0-9a-fA-F]+?)(?=0[xX]|[^0-9a-fA-F]|\Z)")
_ONLY_HEX = re.compile(rb"(?:0[xX]|\\x|[0-9a-fA-F \t,:;._|-])++")
_OPENING = b" \t\"'`[{(<"
_CLOSING = b" \t\"'`]})>,;|$"
# A remark, a count of the bytes, or a line end made visible.
_TRAILER = re.compile(rb"[ \t](?:#|//).*+| \(\d{1,5}(?: bytes)?\)\Z|(?:\^M|\\r|\\n){1,3}\$?\Z")
# It has a mark behind it that the bytes do not have between them, or else is wider than they are.
_COUNTER = re.compile(
    rb"""(?:\d{1,10}|[0-9a-fA-F]{4,8})(?:
        (?P<mark>[\t;|,]|:[ \t])(?!.*?(?P=mark))
        | (?<=\w{3})[ ]++(?=(?:0[xX])?\w\w(?:[ ,:]{1,2}(?:0[xX])?\w\w)++\Z)
    ) | \d{1,10}\]""",
    re.VERBOSE,
)
# These two are matched against the reversed line, because they are anchored at its end.
_LAST_BYTES = re.compile(
    rb"[0-9a-f]{1,2}(?:x0|x\\)?(?:( ,|[ ,:.-]|(?<=x\\))[0-9a-f]{1,2}(?:x0|x\\)?(?![g-z])"
    rb"(?:\1[0-9a-f]{1,2}(?:x0|x\\)?(?=[^0-9a-z]|\Z|(?<=x\\)))*)?(?=[\s>=\[{(<\"';|]|:[^0-9a-f])",
    re.IGNORECASE,
)
_LAST_WORD = re.compile(rb"(?:[0-9a-f]{2})++(?:x0)?(?=[\s>=:,;|\"'])", re.IGNORECASE)
# What stands in brackets is a value of a P1 telegram.
_LONG_RUN = re.compile(
    rb"(?<![(0-9a-f])(?:[0-9a-f][0-9a-f_]{23,}+"
    rb"|[0-9a-f]{2}([ :.-])(?:[0-9a-f]{2}\1){10,}[0-9a-f]{2})",
    re.IGNORECASE,
)
# No prefix looks like this, so such a line is passed on before its end, which may never come.
_BARE_START = re.compile(rb"[ \t]{0,16}(?:0x|\\x)?[0-9a-f]{2}(.{0,4}?)(?:[0-9a-f]{2}\1){31}", re.I)
_BARE_START_BYTES = 256


class HexLines(LineForm):
    """Finds the hex in each line, and leaves out comments, titles and a log's other lines."""

    def __init__(self) -> None:
        super().__init__()
        # Of the last line that was surely data.
        self._source: bytes | None = None
        self._has_bare_colons = False
        self._has_leading_zeros = False
        # While a bare line is passed on: the characters that it may go on with.
        self._bare_chars: bytes | None = None

    def add_text(self, text: bytes) -> list[bytes]:
        if self._bare_chars is None:
            was_checked = len(self._open_line) >= _BARE_START_BYTES
            super().add_text(text)
            if was_checked or not self._begins_bare_line():
                return []
            text = bytes(self._open_line)
            self._open_line.clear()
        rest = text.lstrip(self._bare_chars)
        if rest:
            self._bare_chars = b""
        piece = text[: len(text) - len(rest)]
        return [piece] if piece else []

    def _begins_bare_line(self) -> bool:
        start = _BARE_START.match(self._open_line, 0, _BARE_START_BYTES)
        if start is None or (start[1] and not _ONLY_HEX.fullmatch(start[1])) or b"." in start[1]:
            return False
        self._bare_chars = b"0123456789abcdefABCDEF _" + start[1]
        self._source = b""
        self._has_bare_colons = start[1] == b":"
        self._has_leading_zeros = True
        return True

    def end_line(self) -> list[bytes]:
        if self._bare_chars is None:
            return super().end_line()
        self._bare_chars = None
        return [b"\n"]

    def read_line(self, line: bytes) -> list[bytes]:
        if RECEIVER_LINE.search(line):
            # Its hex is not the frame as it was sent, and may be marked as broken.
            return []
        if logs.is_comment(line) or (logs.is_only_time(line) and not self._has_bare_colons):
            return []
        text = _TRAILER.sub(b"", logs.without_time(line)).rstrip(_CLOSING)
        label, data = _split(text)
        digits = self._digits(data)
        if not digits or logs.is_sent(label):
            return []
        source = logs.source_of(label)
        if len(digits) >= 2 * _MIN_SURE_BYTES:
            self._source = source
            self._has_bare_colons = line.startswith(data) and b":" in data
        elif source not in (self._source, b"") and not label.rstrip().endswith(b"<<<"):
            return []
        return [digits + b"\n"]

    def _digits(self, data: bytes) -> bytes:
        groups = _GROUP.findall(data)
        if any(len(group) > 1 and group.startswith(b"0") for group in groups):
            self._has_leading_zeros = True
        if not self._has_leading_zeros and all(len(group) <= 2 for group in groups):
            # Arduino's print(byte, HEX) drops them.
            groups = [group.zfill(2) for group in groups]
        return b"".join(groups)


def _split(text: bytes) -> tuple[bytes, bytes]:
    """The label and the hex of a line that has no time."""
    bare = text.lstrip(_OPENING)
    if counter := _COUNTER.match(bare):
        bare = bare[counter.end() :]
    if _ONLY_HEX.fullmatch(bare):
        return b"", bare
    backwards = text[::-1]
    ends = (pattern.match(backwards) for pattern in (_LAST_BYTES, _LAST_WORD))
    size = max((end.end() for end in ends if end), default=0)
    at = len(text) - size
    longest = max(_LONG_RUN.finditer(text, 0, at), key=lambda run: len(run[0]), default=None)
    if longest and len(longest[0]) > size:
        return text[: longest.start()], longest[0]
    return text[:at], text[at:]
