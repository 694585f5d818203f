"""What logs and terminals put around a line: times, colours and the name of the source."""

import re

MAX_PREFIX_BYTES = 256
# ESPHome's mark for what it received.
RECEIVED = b"<<<"

_CLOCK = rb"(?:[01]?\d|2[0-3]):[0-5]\d:[0-6]\d(?:\.\d{1,9}+|[,:]\d{3}(?=[ \t\]]))?"
_ZONE = rb"(?:Z|[+-]\d\d:?\d\d|[ ](?:[AP]M|UTC|GMT|[CEW]ES?T|BST)\b)?"
_NUMERIC_DATE = rb"(?:20\d\d[-/.]\d\d[-/.]\d\d|\d\d?[./]\d\d?[./](?:20)?\d\d)"
# The month's name is in the user's language.
_NAMED_DATE = rb"(?:\d\d?[ ])?[A-Za-z\x80-\xff]{3,6}\.?[ ]{1,2}\d\d?"
_WEEKDAY = rb"(?:[A-Z][a-z]{1,2},?[ ])?"
_DATE = rb"%s(?:%s[T ,;_-]{1,2}|%s[ ])" % (_WEEKDAY, _NUMERIC_DATE, _NAMED_DATE)
_DATE_AND_CLOCK = rb"(?:%s)?%s%s" % (_DATE, _CLOCK, _ZONE)
_TIME = re.compile(
    rb"""[ \t]*+(?:
        \[[ ]*+(?:%(time)s|\d{1,10}\.\d{1,9}|\d\d:\d\d)\]
        # Hex with colons looks like a clock, but goes on with a colon and a byte, or ends.
        | "?%(time)s"?(?:(?=[ \t,;|>\[]|:[ \t]|[:-]>)|:(?=\w\w[ ]\w))
        # Seconds or milliseconds since 1970, and seconds since the start.
        | (?:1[5-9]\d{8}(?:\d{3})?|\d{1,10}\.\d{3,9})(?=[\s,;:])
    )"""
    % {b"time": _DATE_AND_CLOCK},
    re.VERBOSE,
)
_ONLY_TIME = re.compile(rb"%s|%s" % (_DATE_AND_CLOCK, _NUMERIC_DATE))
# A log that passed through another has two times.
_MAX_TIMES = 3

# Colours, also as a pager or a web page shows them; and a byte order mark in a joined file.
_INVISIBLE = re.compile(
    rb"(?:\x1b|\^\[|\\033|\\e|#033|\xe2\x90\x9b)\[[0-9;]{0,16}[mK]|\xef\xbb\xbf|\xe2\x80\x8b"
)
_NO_BREAK_SPACE = b"\xc2\xa0"
_COMMENT = re.compile(rb"[ \t]*+(?:#(?!0\d\d)|//|;|--)")
# ESPHome's mark for what it sent to the meter, and the usual words for that.
_SENT = re.compile(rb": >>>|\b(?:TX|[Tt]x|SEND|[Ss]ending|[Ss]ent|[Ww]rite)\b")
_PREFIX_PART = re.compile(rb"(\d++)|(\s++)|.", re.DOTALL)


def clean(line: bytes) -> bytes:
    """Without what a terminal does not show."""
    return _INVISIBLE.sub(b"", line).replace(_NO_BREAK_SPACE, b" ")


def without_time(line: bytes) -> bytes:
    """Without the date and time at its start."""
    for _ in range(_MAX_TIMES):
        time = _TIME.match(line)
        if time is None:
            break
        line = line[time.end() :]
    return line


def is_only_time(line: bytes) -> bool:
    """Three bytes of hex with colons can be that too."""
    return _ONLY_TIME.fullmatch(line.strip()) is not None


def is_comment(line: bytes) -> bool:
    return _COMMENT.match(line) is not None


def is_sent(prefix: bytes) -> bool:
    """Whether the prefix says that what follows went to the meter."""
    return _SENT.search(prefix) is not None


def pattern_like(prefix: bytes) -> re.Pattern[bytes]:
    """Matches the prefixes of all lines that come from the same place in a program."""
    return re.compile(_PREFIX_PART.sub(_pattern_of, prefix))


def _pattern_of(part: re.Match[bytes]) -> bytes:
    """Numbers change from line to line, and an empty line may have lost its last space."""
    digits, space = part.groups()
    if digits:
        return rb"\d++"
    return rb"(?:\s++|\Z)" if space else re.escape(part[0])
