"""The transport layer (EN 13757-7): what a message holds, whose it is, and how it is protected."""

from enum import Enum, auto

import msgspec

from vsmgw.formats.mbus import afl, extended_link
from vsmgw.formats.mbus.cursor import Cursor
from vsmgw.formats.mbus.link import Address, Frame
from vsmgw.formats.result import InvalidError


class Content(Enum):
    """What follows the header."""

    RECORDS = auto()
    FIXED = auto()
    NOTHING = auto()
    ERROR = auto()
    ALARM = auto()


class _Size(Enum):
    NONE = auto()
    SHORT = auto()
    LONG = auto()


_LAYOUTS = {
    0x72: (Content.RECORDS, _Size.LONG),
    0x7A: (Content.RECORDS, _Size.SHORT),
    0x78: (Content.RECORDS, _Size.NONE),
    0x73: (Content.FIXED, _Size.NONE),
    0x8B: (Content.NOTHING, _Size.LONG),
    0x8A: (Content.NOTHING, _Size.SHORT),
    0x6F: (Content.ERROR, _Size.LONG),
    0x6E: (Content.ERROR, _Size.SHORT),
    0x70: (Content.ERROR, _Size.NONE),
    0x75: (Content.ALARM, _Size.LONG),
    0x74: (Content.ALARM, _Size.SHORT),
    0x71: (Content.ALARM, _Size.NONE),
}
DLMS_CI_FIELDS = bytes([*range(0x20), 0x60, 0x61, 0x7C, 0x7D])
_UNSUPPORTED = {
    **dict.fromkeys(range(0xA0, 0xB8), "is in its maker's own format"),
    **dict.fromkeys(b"\x79\x7b\x69\x6a\x6b", "is a compact frame, or the format of one"),
    **dict.fromkeys(b"\x76\x77", "has its high bytes first"),
}
# All that a meter's frame can begin with, but for DLMS.
CI_FIELDS = bytes([*_LAYOUTS, *_UNSUPPORTED]) + extended_link.CI_FIELDS + afl.CI_FIELD


class Header(msgspec.Struct, frozen=True):
    """A message's transport header, and the bytes after it."""

    content: Content
    body: bytes
    # Only a long header names the meter.
    address: Address | None = None
    # CI field, access number, status and configuration, as they were sent.
    fields: bytes = b""

    @property
    def access_number(self) -> bytes:
        return self.fields[1:2]

    @property
    def status(self) -> int:
        return int.from_bytes(self.fields[2:3])

    @property
    def configuration(self) -> int:
        return int.from_bytes(self.fields[3:5], "little")

    @property
    def security_mode(self) -> int:
        return (self.configuration >> 8) & 0x1F


def parse(message: bytes) -> Header:
    """Raises InvalidError."""
    if not message:
        return Header(Content.NOTHING, b"")
    ci = message[0]
    if ci in DLMS_CI_FIELDS:
        detail = "the frame carries DLMS: publish it on the topic that ends in /dlms"
        raise InvalidError("unsupported", detail)
    if ci not in _LAYOUTS:
        reason = _UNSUPPORTED.get(ci, "is of an unknown kind")
        raise InvalidError("unsupported", f"the message {reason} (CI field {ci:02X})")
    content, size = _LAYOUTS[ci]
    cursor = Cursor(message[1:], "transport header")
    if size is _Size.NONE:
        return Header(content, cursor.rest())
    address = None
    if size is _Size.LONG:
        id_bytes = cursor.take(4)
        maker = cursor.take(2)
        address = Address(maker + id_bytes + cursor.take(2))
    fields = message[:1] + cursor.take(4)
    return Header(content, cursor.rest(), address, fields)


def visible_ids(frame: Frame) -> tuple[str, ...]:
    """The link layer's id, and then the long header's if it shows without a key."""
    addresses = (frame.address, _visible_address(frame))
    return tuple(dict.fromkeys(address.id for address in addresses if address))


def _visible_address(frame: Frame) -> Address | None:
    try:
        extension = extended_link.parse(frame)
        if extension.counter_block:
            return None
        fragment = afl.parse(extension.payload)
        return parse(fragment.payload).address if fragment.is_first else None
    except InvalidError:
        return None
