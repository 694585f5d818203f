"""The fixed data structure of old wired meters (EN 1434-3): two counters, and no records.

It is put into the terms of the variable structure, so that all else is shared.
"""

from typing import NamedTuple

from vsmgw.formats.mbus.link import Address
from vsmgw.formats.mbus.records import Record, Records, Slot
from vsmgw.formats.result import InvalidError

_SIZE_BYTES = 16
# Bits of the status byte.
_IS_BINARY = 0x01
_IS_STORED = 0x02
_FAULT_BITS = 0x1C
# As the second counter's unit: it is the first one's value at a past date.
_PAST_VALUE = 0x3E
# The media up to 8 are numbered as device types are. Higher ones have their high bytes first.
_LAST_PLAIN_MEDIUM = 8
_BINARY_CODING = 0x04
_BCD_CODING = 0x0C
_UNKNOWN_VIF = b"\x6f"


def _decades(first_unit: int, vif: int) -> dict[int, bytes]:
    """Nine units, each ten times the one before, as a VIF with corrections of its scale."""
    by_thousand = b"\xfd"
    vifs = {}
    for step in range(9):
        thousands, rest = divmod(step + 2, 3)
        vifs[first_unit + step] = (
            bytes([vif | 0x80]) + by_thousand * thousands + bytes([0x74 + rest])
        )
    return vifs


_VIFS = {
    **_decades(0x02, 0x03),  # From Wh.
    **_decades(0x0B, 0x0B),  # From kJ.
    **_decades(0x14, 0x2B),  # From W.
    **_decades(0x1D, 0x33),  # From kJ/h.
    **_decades(0x26, 0x10),  # From ml.
    **_decades(0x2F, 0x38),  # From ml/h.
    0x39: b"\x6e",
    0x3F: b"\xfd\x3a",
}


class Fixed(NamedTuple):
    """A fixed structure's content."""

    address: Address
    status: int
    records: Records


def parse(body: bytes) -> Fixed:
    """Raises InvalidError."""
    if len(body) != _SIZE_BYTES:
        raise InvalidError("malformed", f"a fixed data structure has {_SIZE_BYTES} bytes")
    status = body[5]
    medium = (body[6] >> 6) | ((body[7] >> 6) << 2)
    if medium > _LAST_PLAIN_MEDIUM:
        raise InvalidError("unsupported", "the message has its high bytes first")
    coding = _BINARY_CODING if status & _IS_BINARY else _BCD_CODING
    storage = 1 if status & _IS_STORED else 0
    unit = body[6] & 0x3F
    first = Record(Slot(storage=storage), _VIFS.get(unit, _UNKNOWN_VIF), "", coding, body[8:12])
    if body[7] & 0x3F == _PAST_VALUE:
        storage += 1
    else:
        unit = body[7] & 0x3F
    second = Record(Slot(storage=storage), _VIFS.get(unit, _UNKNOWN_VIF), "", coding, body[12:])
    address = Address(bytes(2) + body[:4] + bytes([0, medium]))
    return Fixed(address, status & _FAULT_BITS, Records([first, second]))
