"""The lines of P1 telegrams in a log, or with their control characters made visible."""

import re

from vsmgw.formats import ciphering
from vsmgw.formats.pasted import logs
from vsmgw.formats.pasted.form import LineForm
from vsmgw.formats.pasted.literals import unescape

# The maker's letters and the baud rate. A path in the prefix goes on in lower case.
_HEADER = re.compile(rb"(?<![A-Za-z/])/[A-Za-z]{3}[^a-z/\s]")
_DATA_LINE = re.compile(
    rb"[\x02\x03!(/]|\^[BCM]|\\r|[0-9A-Z][0-9A-Z:.*&-]{1,31}\(|\s*+\Z|\$\Z|<CR>|\xe2\x90"
)
_PROSE = re.compile(rb"(?=.*[a-z])[^()]++")
# As cat -v, rsyslog, terminal programs and Unicode's control pictures show them.
_VISIBLE = re.compile(rb"\^([@-_])|#(0[0-3][0-7])|[<\[](CR|LF|STX|ETX)[>\]]|\xe2\x90([\x80-\x9f])")
# An envelope's first two bytes, as escapes or as cat -v, rsyslog and less show them.
VISIBLE_ENVELOPE = re.compile(
    rb"(?:\\(?:x|u00)db|\\333|M-\[|<DB>|\xdb|\xef\xbf\xbd)(?:\\(?:x|u00)08|\\010|\\b|\^H|#010)",
    re.I,
)
_NAMED = {b"CR": 0x0D, b"LF": 0x0A, b"STX": 0x02, b"ETX": 0x03}
_ESCAPED_LINE_END = re.compile(rb"\\[rn]")
VISIBLE_LINE_END = re.compile(rb"(?:\^M|\$|\\r|\\n|#015|(?:CR|LF)[>\]]|\xe2\x90[\x8a\x8d])[\r\n]")


class P1Lines(LineForm):
    """A telegram's header shows what prefix its lines have. Lines with another are left out."""

    def __init__(self) -> None:
        super().__init__()
        self._prefix: re.Pattern[bytes] | None = None
        self._quote = b""
        self._has_envelope = False

    def read_line(self, line: bytes) -> list[bytes]:
        # An envelope is no prefix. Without it, its tag would never be verified.
        if ciphering.MARK in line or VISIBLE_ENVELOPE.search(line):
            self._has_envelope = True
        if self._has_envelope or logs.is_comment(line):
            return []
        line = b"" if logs.is_only_time(line) else logs.without_time(line)
        header = _HEADER.search(line, 0, logs.MAX_PREFIX_BYTES)
        if header and not _DATA_LINE.match(line[: header.start()].strip() or b"?"):
            self._learn(line[: header.start()])
        if self._prefix is None:
            return []
        if self._prefix.pattern and (prefix := self._prefix.match(line)):
            line = line[prefix.end() :]
            if not _DATA_LINE.match(line) and _PROSE.fullmatch(line):
                return []
        elif not _DATA_LINE.match(line):
            # A message of several lines has its prefix only once, so a data line may lack it.
            return []
        return [self._restore(line)]

    def _learn(self, prefix: bytes) -> None:
        self._prefix = logs.pattern_like(prefix)
        self._quote = prefix[-1:] if prefix.endswith((b"'", b'"')) else b""

    def _restore(self, line: bytes) -> bytes:
        if self._quote and self._quote in line:
            line = unescape(line.rpartition(self._quote)[0])
        elif _ESCAPED_LINE_END.search(line):
            line = unescape(line)
        # The dollar is the line's end as cat -A shows it.
        line = _VISIBLE.sub(_control_character, line.removesuffix(b"$"))
        return line if line.endswith(b"\n") else line.removesuffix(b"\r") + b"\r\n"


def _control_character(visible: re.Match[bytes]) -> bytes:
    caret, octal, name, picture = visible.groups()
    if octal:
        return bytes([int(octal, 8)])
    if name:
        return bytes([_NAMED[name]])
    return bytes([(caret or picture)[0] & 0x1F])
