"""The authentication and fragmentation layer (AFL, EN 13757-7) of one frame."""

import msgspec

from vsmgw.formats.mbus.cursor import Cursor
from vsmgw.formats.result import InvalidError

CI_FIELD = b"\x90"

# The bits of the fragmentation control field.
_MORE_FRAGMENTS = 0x4000
_HAS_CONTROL = 0x2000
_HAS_LENGTH = 0x1000
_HAS_COUNTER = 0x0800
_HAS_MAC = 0x0400
_HAS_KEY_INFORMATION = 0x0200


class Afl(msgspec.Struct, frozen=True, kw_only=True):
    """A fragment, or a whole message. Each field is as it was sent, and empty if it was not."""

    payload: bytes
    # Fragments count from 1. A message in one frame has 0.
    number: int = 0
    has_more: bool = False
    control: bytes = b""
    key_information: bytes = b""
    counter: bytes = b""
    mac: bytes = b""
    length: bytes = b""

    @property
    def is_first(self) -> bool:
        return self.number <= 1

    @property
    def mac_type(self) -> int:
        """0 if it announces no MAC."""
        return int.from_bytes(self.control) & 0x0F

    @property
    def authenticated_bytes(self) -> bytes:
        return self.control + self.key_information + self.counter + self.length + self.payload


def parse(data: bytes) -> Afl:
    """Data without an AFL is a message in one frame. Raises InvalidError."""
    if not data.startswith(CI_FIELD):
        return Afl(payload=data)
    outer = Cursor(data[1:], "fragmentation layer")
    fields = outer.take(outer.number(1))
    cursor = Cursor(fields, "fragmentation layer")
    flags = cursor.number(2)
    control = cursor.take(1 if flags & _HAS_CONTROL else 0)
    key_information = cursor.take(2 if flags & _HAS_KEY_INFORMATION else 0)
    counter = cursor.take(4 if flags & _HAS_COUNTER else 0)
    length_bytes = 2 if flags & _HAS_LENGTH else 0
    # Only the first fragment says how long the MAC is, so it gets what the others leave.
    mac_bytes = max(len(cursor.rest()) - length_bytes, 1)
    mac = cursor.take(mac_bytes if flags & _HAS_MAC else 0)
    length = cursor.take(length_bytes)
    if cursor.rest():
        raise InvalidError("malformed", "the fragmentation layer is longer than its fields")
    return Afl(
        payload=outer.rest(),
        number=flags & 0xFF,
        has_more=bool(flags & _MORE_FRAGMENTS),
        control=control,
        key_information=key_information,
        counter=counter,
        mac=mac,
        length=length,
    )


def join(fragments: list[Afl]) -> Afl:
    """The whole message. Raises InvalidError."""
    payload = b"".join([fragment.payload for fragment in fragments])
    whole = msgspec.structs.replace(fragments[0], payload=payload, mac=fragments[-1].mac)
    announced = int.from_bytes(whole.length, "little")
    if whole.length and announced != len(payload):
        detail = f"the message has {len(payload)} bytes, but announces {announced}"
        raise InvalidError("malformed", detail)
    return whole
