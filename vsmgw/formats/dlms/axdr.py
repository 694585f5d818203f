"""A-XDR, the encoding of COSEM's data: a tag, and then a value of that type.

| Types                                | Read as |
|--------------------------------------|---------|
| array, structure                     | list    |
| integers, enum, boolean              | int     |
| float32, float64                     | Decimal |
| octet strings, text, date-time       | bytes   |
| null, bit string, BCD, date and time | None    |
"""

import struct
from decimal import Decimal
from typing import TypeAlias

from vsmgw.formats import floats
from vsmgw.formats.result import InvalidError

# Real lists go four deep.
MAX_NESTING = 8

Data: TypeAlias = "list[Data] | int | Decimal | bytes | None"

_LISTS = (0x01, 0x02)
_STRINGS = (0x09, 0x0A, 0x0C)
_BIT_STRING = 0x04
_DATE_TIME = 0x19
_DATE_TIME_BYTES = 12
# By tag: the size, and whether it has a sign.
_INTEGERS = {
    0x03: (1, False),
    0x05: (4, True),
    0x06: (4, False),
    0x0F: (1, True),
    0x10: (2, True),
    0x11: (1, False),
    0x12: (2, False),
    0x14: (8, True),
    0x15: (8, False),
    0x16: (1, False),
}
_FLOATS = {0x17: struct.Struct(">f"), 0x18: struct.Struct(">d")}
# By tag, the sizes of the types that no reading needs.
_UNUSED = {0x00: 0, 0x0D: 1, 0x1A: 5, 0x1B: 4}


class CutShortError(InvalidError):
    """The bytes end before the data does."""

    def __init__(self) -> None:
        super().__init__("truncated", "a DLMS message ends before its data does")


def malformed(fault: str) -> InvalidError:
    return InvalidError("malformed", f"a DLMS message {fault}")


class Cursor:
    """Reads one thing after the other, between two places. Raises InvalidError."""

    def __init__(self, data: bytes, start: int, end: int) -> None:
        self.at = start
        self._data = data
        self._end = min(end, len(data))

    def peek(self, count: int) -> bytes:
        """The next bytes, or as many as there are."""
        return self._data[self.at : min(self.at + count, self._end)]

    def take(self, count: int) -> bytes:
        start = self.at
        if start + count > self._end:
            raise CutShortError
        self.at = start + count
        return self._data[start : self.at]

    def byte(self) -> int:
        at = self.at
        if at >= self._end:
            raise CutShortError
        self.at = at + 1
        return self._data[at]

    def length(self) -> int:
        first = self.byte()
        if first < 0x80:
            return first
        if first not in (0x81, 0x82):
            raise malformed(f"has a length that begins with {first:02X}")
        return int.from_bytes(self.take(first - 0x80))

    def data(self, depth: int = 0) -> Data:
        tag = self.byte()
        if tag in _INTEGERS:
            size, is_signed = _INTEGERS[tag]
            return int.from_bytes(self.take(size), signed=is_signed)
        if tag in _STRINGS:
            return self.take(self.length())
        if tag in _LISTS:
            if depth == MAX_NESTING:
                raise InvalidError("too_large", f"a DLMS list nests more than {MAX_NESTING} deep")
            return [self.data(depth + 1) for _ in range(self.length())]
        if tag == _DATE_TIME:
            return self.take(_DATE_TIME_BYTES)
        if tag in _FLOATS:
            form = _FLOATS[tag]
            return floats.shortest_decimal(form, self.take(form.size))
        if tag == _BIT_STRING:
            self.take((self.length() + 7) // 8)
        elif tag in _UNUSED:
            self.take(_UNUSED[tag])
        else:
            raise malformed(f"has data of the unknown type {tag:02X}")
        return None
