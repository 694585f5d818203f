"""The numbers in data records: binary, BCD and floating point."""

import struct
from decimal import Decimal

from vsmgw.formats import floats
from vsmgw.formats.mbus.records import VARIABLE_LENGTH

_REAL = 0x05
_FIRST_BCD = 0x09
# The kinds of data of variable length, by the byte before it.
_POSITIVE_BCD = 0xC0
_NEGATIVE_BCD = 0xD0
_BINARY = 0xE0
_FLOAT32 = struct.Struct("<f")


def read(coding: int, data: bytes, *, is_signed: bool = True) -> Decimal:
    """Raises ValueError, with the reason, if the data is no number."""
    if not data:
        raise ValueError("it has no data")
    if coding == VARIABLE_LENGTH:
        return _variable(data[0], data[1:], is_signed=is_signed)
    if coding == _REAL:
        return _real(data)
    if coding >= _FIRST_BCD:
        return Decimal(_bcd(data))
    return Decimal(_binary(data, is_signed=is_signed))


def text_in(coding: int, data: bytes) -> str | None:
    """None if the data is no text. Text is sent with its last character first."""
    if coding != VARIABLE_LENGTH or data[0] >= _POSITIVE_BCD:
        return None
    return data[:0:-1].decode("latin-1")


def _variable(kind: int, data: bytes, *, is_signed: bool) -> Decimal:
    if kind < _POSITIVE_BCD:
        raise ValueError("it is text")
    if not data:
        raise ValueError("it has no data")
    if kind >= _BINARY:
        return Decimal(_binary(data, is_signed=is_signed))
    number = _bcd(data)
    return Decimal(-number if kind >= _NEGATIVE_BCD else number)


def _binary(data: bytes, *, is_signed: bool) -> int:
    number = int.from_bytes(data, "little", signed=is_signed)
    if number == -(1 << (8 * len(data) - 1)):
        raise ValueError("the meter marks it as invalid")
    return number


def _bcd(data: bytes) -> int:
    """A leading F is a minus sign. Any other letter is the meter's way to show an error."""
    digits = data[::-1].hex()
    if digits.isdecimal():
        return int(digits)
    if digits[0] == "f" and digits[1:].isdecimal():
        return -int(digits[1:])
    raise ValueError(f"the meter shows the error {digits.upper()}")


def _real(data: bytes) -> Decimal:
    number = floats.shortest_decimal(_FLOAT32, data)
    if not number.is_finite():
        raise ValueError("the meter marks it as invalid")
    return number
