"""What logs and terminals put around a line: times, colours and the name of the source."""

import re

_CLOCK = rb"(?:[01]?\d|2[0-3]):[0-5]\d:[0-6]\d(?:[.,]\d{1,9}+|:\d{3}(?!\w))?"
_ZONE = rb"(?:Z|[+-]\d\d:?\d\d| (?:[AP]M|UTC|GMT|[CEW]ES?T|BST)\b)?"
_WEEKDAY = rb"(?:[A-Z][a-z]{1,2},? )?"
_NUMERIC_DATE = rb"(?:20\d\d[-/.]\d\d[-/.]\d\d|\d\d?[./]\d\d?[./](?:20)?\d\d)"
# The month's name is in the user's language.
_NAMED_DATE = rb"(?:\d\d? )?[A-Za-z\x80-\xff]{3,6}\.? {1,2}\d\d?"
_DATE_AND_CLOCK = rb"%s(?:%s[T ,_-]{1,2}|%s )?%s%s" % (
    _WEEKDAY.replace(b")?", b"(?=%s|%s))?" % (_NUMERIC_DATE, _NAMED_DATE)),
    _NUMERIC_DATE,
    _NAMED_DATE,
    _CLOCK,
    _ZONE,
)
# Seconds since 1970 or since the start, and milliseconds since 1970.
_SECONDS = rb"1[5-9]\d{8}(?:\d{3})?(?=[\s,;:])|\d{1,10}\.\d{3,9}(?=[\s,;:])"
# Hex with colons looks like a clock, but goes on with a colon and a digit, or ends.
_TIME = re.compile(
    rb"""[ \t]*+(?:
        \[[ ]*+(?:%(time)s|\d{1,10}\.\d{1,9}|\d\d:\d\d)\]
        | "?%(time)s"?(?=[ \t,;|>\[]|:[ \t]|[:-]?>)
        | %(date)s(?:[T ]%(clock)s%(zone)s)?(?=[ \t,;]|\Z)
        | %(seconds)s
    )"""
    % {
        b"time": _DATE_AND_CLOCK.replace(b" ", b"\\ "),
        b"date": _NUMERIC_DATE,
        b"clock": _CLOCK,
        b"zone": _ZONE.replace(b" ", b"\\ "),
        b"seconds": _SECONDS,
    },
    re.VERBOSE,
)
_LONE_CLOCK = re.compile(_DATE_AND_CLOCK)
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
_VARYING = re.compile(rb"[\d\s]++")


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
    return _LONE_CLOCK.fullmatch(line.strip()) is not None


def is_comment(line: bytes) -> bool:
    return _COMMENT.match(line) is not None


def is_sent(prefix: bytes) -> bool:
    """Whether the prefix says that what follows went to the meter."""
    return _SENT.search(prefix) is not None


def source_of(prefix: bytes) -> bytes:
    """What the prefixes of all lines from one place in a program have in common."""
    return _VARYING.sub(b"", without_time(prefix))
