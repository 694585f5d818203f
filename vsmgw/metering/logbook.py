"""A gateway's three logs. Each line of the calibration log seals all those before it."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Literal

import msgspec

Book = Literal["system", "consumer", "calibration"]
# The calibration log has no limit.
KEPT_LINES = 1000


class Note(msgspec.Struct, gc=False):
    """A line that has yet to be written. A line of the system log never holds a measured value."""

    gateway: str
    book: Book
    event: str
    detail: str


class Line(msgspec.Struct, omit_defaults=True):
    number: int
    time: str
    event: str
    detail: str
    hash: str | None = None


def around_seal(gateway: str, time: str, event: str, detail: str) -> tuple[bytes, bytes]:
    """The bytes that `seal` hashes, before and after the previous seal and the line's number.

    With them, a database can seal a line that it numbers itself.
    """
    head = msgspec.json.encode(("vsmgw-log-1", gateway))[:-1] + b',"'
    return head, b"," + msgspec.json.encode((time, event, detail))[1:]


def seal(gateway: str, previous: str, line: Line) -> str:
    fields = ("vsmgw-log-1", gateway, previous, line.number, line.time, line.event, line.detail)
    return sha256(msgspec.json.encode(fields)).hexdigest()


def first_break(gateway: str, lines: Sequence[Line]) -> int | None:
    """The number of the first line that was changed, added or taken out."""
    previous = ""
    for number, line in enumerate(lines, 1):
        expected = seal(gateway, previous, line)
        if line.number != number or line.hash != expected:
            return number
        previous = expected
    return None
