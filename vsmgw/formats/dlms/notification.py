"""The data-notification, which is the APDU that a meter pushes.

0F  invoke id (4)  time (00, or 0C and 12 bytes)  one array or structure
"""

import re
from typing import NamedTuple

from vsmgw.formats.dlms import axdr
from vsmgw.formats.dlms.axdr import Cursor, Data

# Kaifa's meters and older Kamstrups put the tag of an octet string before the time.
HEADER = re.compile(rb"\x0f(.{4})(?:\x00|\x09?\x0c(.{12}))(?=[\x01\x02])", re.S)
MAX_HEADER_BYTES = 20

# Czech meters send an enum and an array of pairs. The first of each pair describes an attribute,
# and has no tag: the class (2), the OBIS code (6) and the attribute's number. That is not A-XDR.
_CZECH_BODY = re.compile(rb"\x02\x02\x16.\x01(?:[\x01-\x7f]|\x81.)\x02\x02\x00", re.S)
_CZECH_PROBE_BYTES = 10
_CZECH_COUNT_PLACE = 5
_PAIR = b"\x02\x02"


class Attribute(NamedTuple):
    """One attribute of a COSEM object, and its value."""

    class_id: int
    name: bytes
    number: int
    value: Data


class Notification(NamedTuple):
    """A pushed list. It has either a body, or attributes in the Czech form."""

    invoke_id: int
    clock: bytes | None
    body: list[Data]
    attributes: list[Attribute]


def read(cursor: Cursor) -> Notification:
    """Leaves the cursor at the notification's end. Raises InvalidError."""
    head = cursor.peek(MAX_HEADER_BYTES)
    header = HEADER.match(head)
    if header is None:
        raise axdr.malformed("does not begin with an invoke id, a time and a list")
    cursor.take(header.end())
    invoke_id = int.from_bytes(header[1])
    if _CZECH_BODY.match(cursor.peek(_CZECH_PROBE_BYTES)):
        cursor.take(_CZECH_COUNT_PLACE)
        attributes = [_czech_attribute(cursor) for _ in range(cursor.length())]
        return Notification(invoke_id, header[2], [], attributes)
    body = cursor.data()
    assert isinstance(body, list)  # The header has seen its tag.
    return Notification(invoke_id, header[2], body, [])


def read_whole(apdu: bytes) -> Notification:
    """Segments can be lost or mixed unnoticed, so the list must end just where the APDU does."""
    cursor = Cursor(apdu, 0, len(apdu))
    found = read(cursor)
    if cursor.at < len(apdu):
        raise axdr.malformed(f"has {len(apdu) - cursor.at} bytes behind its list")
    return found


def _czech_attribute(cursor: Cursor) -> Attribute:
    if cursor.take(len(_PAIR)) != _PAIR:
        raise axdr.malformed("has an entry that is not an attribute with its value")
    class_id = int.from_bytes(cursor.take(2))
    name = cursor.take(6)
    number = cursor.byte()
    return Attribute(class_id, name, number, cursor.data(depth=3))
