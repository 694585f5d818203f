"""What the scanner finds in a stream, whichever link layer a meter uses."""

from collections.abc import Sequence
from enum import Enum, auto

import msgspec

# The LLC header of a response, and of a command.
LLC_HEADERS = (b"\xe6\xe7\x00", b"\xe6\xe6\x00")
LLC_BYTES = 3

# The first bytes of the APDUs that a meter pushes.
NOTIFICATION = b"\x0f"
ENVELOPE = b"\xdb"
BLOCK = b"\xe0"
APDU_TAGS = (NOTIFICATION, ENVELOPE, BLOCK)


class Kind(Enum):
    """How a frame's end is known."""

    LINK = auto()  # HDLC or M-Bus, with a checksum.
    ENVELOPE = auto()
    BLOCK = auto()
    NOTIFICATION = auto()  # Only by reading all of it.


class Frame(msgspec.Struct, kw_only=True, gc=False):
    """A whole frame: an APDU, or a segment of one."""

    kind: Kind
    start: int
    end: int
    # What to keep of it, and what it carries.
    data: bytes
    payload: bytes
    # Where the APDUs begin that a bare frame holds. They are no messages by themselves.
    own_places: Sequence[int] = ()
    # Whether chance would hardly make it. Only then can it prove a frame around it false.
    is_evident: bool = True
    is_first: bool = True
    is_last: bool = True
    # Only M-Bus numbers its segments.
    number: int | None = None


class Fragment(msgspec.Struct, kw_only=True, gc=False):
    """What begins like a frame, and is broken or not yet whole."""

    start: int
    # Where it should end. That is beyond the data for as long as it is unfinished.
    end: int
    own_places: Sequence[int] = ()
    is_evident: bool = False
    cause: str = "truncated"
    detail: str = "a DLMS frame breaks off before its end"


def unfinished_header(data: bytes, start: int) -> Fragment:
    return Fragment(start=start, end=len(data) + 1)


def without_llc(payload: bytes) -> bytes:
    return payload[LLC_BYTES:] if payload.startswith(LLC_HEADERS) else payload
