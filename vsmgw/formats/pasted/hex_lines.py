"""Lines of hex, alone or in a log. Each comes out as bare digits with a line end.

The hard part is to tell data from the other digits in a log. The time at a line's start is taken
off first. In what remains, a *run* is hex that is written in one way throughout.

A line's longest run is surely data if it is long. What stands around it then becomes the *layout*.
A short run counts only in a line of that layout, since `Uptime: 12` looks just like `Data: 12`.
"""

import re
from typing import NamedTuple

from vsmgw.formats.pasted import logs
from vsmgw.formats.pasted.form import LineForm
from vsmgw.formats.pasted.receiver_lines import RECEIVER_LINE

# More than a MAC address or a time in milliseconds has.
_MIN_SURE_DIGITS = 16

_BYTE = rb"(?:0x)?[0-9a-f]{1,2}(?![0-9a-z])"
_WORD = rb"(?:0x)?[0-9a-f]++(?![g-z])"
_MARK = rb"(?:,[ ]?|[:;.\t|-])"
_RUN = re.compile(
    rb"""(?:\\x[0-9a-f]{2}[ ]?)++
    # Not the end of a word or a time, nor a value of a P1 telegram.
    | (?<![0-9a-z]) (?<![0-9)]\() (?!(?<=\d[:.])\d++[ ]) (?:
        # A number in front of the hex must not take its first byte.
        %(byte)s (%(mark)s) %(byte)s (?!(?!\1)(?:[ ]|%(mark)s)%(byte)s) (?:\1 %(byte)s)*+
        | %(word)s (?:(?:[ ]++|_) %(word)s (?!(?:%(mark)s %(byte)s){3}))*+
        # Up to a damaged digit, so that the decoder reports the frame.
        | [0-9a-f]{24,}+
    )"""
    % {b"byte": _BYTE, b"word": _WORD, b"mark": _MARK},
    re.VERBOSE | re.IGNORECASE,
)
# Counters and the like, beside hex that is grouped otherwise than they are.
_BETWEEN_NUMBERS = re.compile(
    rb"""(?:\d++[ ]++)*? (?P<word>\w{16,}+) (?:[ ]++\d{1,10}+)*+
    | (?:\d{3,}+[ ]++|[0-9a-fA-F]{4,8}+[ ]{2,}+)++
      (?P<bytes>(?:0x)?\w\w?(?:[ ]++(?:0x)?\w\w?){3,}+)""",
    re.VERBOSE,
)
_NOT_DIGIT = re.compile(rb"(?:0[xX]|[^0-9a-fA-F])++")
_HAS_WORD = re.compile(rb"[0-9A-Za-z]")
# A remark, a count of the bytes, or a line end made visible.
_TRAILER = re.compile(rb"[ \t](?:#|//).*+| \(\d{1,5}(?: bytes)?\)\Z|(?:\^M|\\r|\\n){1,3}\$?\Z")
# No prefix looks like this, so such a line is passed on before its end, which may never come.
_BARE_START = re.compile(
    rb"[ \t]{0,16}(?:0x|\\x)?[0-9a-f]{2}([ ,:;-]{0,2}(?:0x|\\x)?)(?:[0-9a-f]{2}\1){31}", re.I
)
_BARE_START_BYTES = 256


class _Layout(NamedTuple):
    """What stands around the data in a line."""

    prefix: re.Pattern[bytes]
    # Only its words, since its numbers change.
    suffix: bytes

    def data_of(self, text: bytes) -> bytes | None:
        prefix = self.prefix.match(text)
        run = prefix and _RUN.match(text[prefix.end() :])
        if not run or _words(run.string[run.end() :]) != self.suffix:
            return None
        start, end = _without_numbers(run)
        return run.string[start:end]


class HexLines(LineForm):
    """Finds the hex in each line, and leaves out comments, titles and a log's other lines."""

    def __init__(self) -> None:
        super().__init__()
        self._layout: _Layout | None = None
        self._has_bare_colons = False
        self._has_leading_zeros = False
        # While a bare line is passed on: the characters that it may go on with.
        self._bare_chars: bytes | None = None

    def add_text(self, text: bytes) -> list[bytes]:
        if self._bare_chars is None:
            was_checked = len(self._open_line) >= _BARE_START_BYTES
            super().add_text(text)
            start = _BARE_START.match(self._open_line, 0, _BARE_START_BYTES)
            if was_checked or start is None:
                return []
            self._begin_bare_line(separator=bytes(start[1]))
            text = bytes(self._open_line)
            self._open_line.clear()
        rest = text.lstrip(self._bare_chars)
        if rest:
            self._bare_chars = b""
        piece = text[: len(text) - len(rest)]
        return [piece] if piece else []

    def _begin_bare_line(self, separator: bytes) -> None:
        self._bare_chars = b"0123456789abcdefABCDEFxX \t_" + separator
        self._layout = _Layout(logs.pattern_like(b""), b"")
        self._has_bare_colons = separator == b":"
        self._has_leading_zeros = True

    def end_line(self) -> list[bytes]:
        if self._bare_chars is None:
            return super().end_line()
        self._bare_chars = None
        return [b"\n"]

    def read_line(self, line: bytes) -> list[bytes]:
        if logs.is_comment(line) or (logs.is_only_time(line) and not self._has_bare_colons):
            return []
        if RECEIVER_LINE.search(line):
            # Its hex is not the frame as it was sent, and may be marked as broken.
            return []
        text = _TRAILER.sub(b"", logs.without_time(line)).strip()
        data = self._layout.data_of(text) if self._layout else None
        if data is None:
            data = self._data_in_other_layout(text)
        if not data:
            return []
        if len(data) >= _MIN_SURE_DIGITS:
            self._has_bare_colons = b":" in data and line.strip() == data
        return [self._digits(data) + b"\n"]

    def _data_in_other_layout(self, text: bytes) -> bytes:
        spans = map(_without_numbers, _RUN.finditer(text))
        # Of two that are as long, the later is less likely to be part of a prefix.
        start, end = max(spans, key=lambda span: (span[1] - span[0], span[0]), default=(0, 0))
        prefix = text[:start]
        data = text[start:end]
        suffix = _words(text[end:])
        if logs.is_sent(prefix):
            return b""
        if len(_NOT_DIGIT.sub(b"", data)) >= _MIN_SURE_DIGITS:
            if len(prefix) <= logs.MAX_PREFIX_BYTES:
                self._layout = _Layout(logs.pattern_like(prefix), suffix)
            return data
        if logs.RECEIVED in text:
            after = text.partition(logs.RECEIVED)[2].strip()
            return after if _RUN.fullmatch(after) else b""
        is_bare = not _HAS_WORD.search(prefix + text[end:])
        return data if is_bare and self._layout is None else b""

    def _digits(self, data: bytes) -> bytes:
        groups = [group for group in _NOT_DIGIT.split(data) if group]
        if not self._has_leading_zeros:
            self._has_leading_zeros = any(len(each) > 1 and each[:1] == b"0" for each in groups)
        if not self._has_leading_zeros and all(len(group) <= 2 for group in groups):
            # Arduino's print(byte, HEX) drops them.
            groups = [group.zfill(2) for group in groups]
        return b"".join(groups)


def _without_numbers(run: re.Match[bytes]) -> tuple[int, int]:
    """Where the run's hex begins and ends."""
    inner = _BETWEEN_NUMBERS.fullmatch(run.string, run.start(), run.end())
    if inner is None:
        return run.span()
    return inner.span("word" if inner["word"] else "bytes")


def _words(text: bytes) -> bytes:
    return b"".join(re.findall(rb"[A-Za-z]++", text))
