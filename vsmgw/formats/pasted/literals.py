r"""Quoted strings with escapes, as Python and ESPHome print them: b'\x1b\x1b', "!0A17\r\n"."""

import re

from vsmgw.formats.pasted import logs
from vsmgw.formats.pasted.form import PAUSE, LineForm

_LITERAL = re.compile(
    rb"""(?<![\w\\])(?P<bytes>b?)(?P<quoted>'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
)
_ESCAPE = re.compile(rb"""\\(?:(?:x|u00)([0-9a-fA-F]{2})|([0-3][0-7]{2})|([abefnrtv0\\'"/]))""")
_VARYING = re.compile(rb"[\d\s]++")
_CONTROLS = dict(zip(b"abefnrtv0", b"\a\b\x1b\f\n\r\t\v\0", strict=True))


def unescape(text: bytes) -> bytes:
    """A backslash that begins no escape stays, as the one in a P1 header."""
    return _ESCAPE.sub(_escaped_byte, text)


def _escaped_byte(escape: re.Match[bytes]) -> bytes:
    in_hex, in_octal, letter = escape.groups()
    if in_hex:
        return bytes([int(in_hex, 16)])
    if in_octal:
        return bytes([int(in_octal, 8)])
    return bytes([_CONTROLS.get(letter[0], letter[0])])


class Literals(LineForm):
    """Each string is a piece of the stream. A log also quotes names, and those are left out."""

    def __init__(self) -> None:
        super().__init__()
        # Of the last line whose string was surely data.
        self._source: bytes | None = None

    def read_line(self, line: bytes) -> list[bytes]:
        line = logs.without_time(line)
        literals = list(_LITERAL.finditer(line))
        if not literals or logs.is_comment(line):
            return []
        prefix = line[: literals[0].start()]
        if logs.is_sent(prefix):
            return []
        source = _VARYING.sub(b"", prefix)
        data = [each for each in literals if each["bytes"] or _ESCAPE.search(each["quoted"])]
        if data:
            self._source = source
        elif source == self._source or logs.RECEIVED in prefix:
            data = literals[:1]
        piece = b"".join(unescape(each["quoted"][1:-1]) for each in data)
        return [piece, PAUSE] if piece else []
