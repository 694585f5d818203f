"""Floating-point numbers as the decimals that a meter means by them."""

import struct
from contextlib import suppress
from decimal import Decimal

# So many digits tell any two numbers of 64 bits apart.
_MAX_DIGITS = 17


def shortest_decimal(form: struct.Struct, sent: bytes) -> Decimal:
    """The decimal with the fewest digits that would be sent as these bytes. It may be no number."""
    (number,) = form.unpack(sent)
    for digits in range(1, _MAX_DIGITS):
        text = f"{number:.{digits}g}"
        # Rounding the largest numbers up takes them out of the range.
        with suppress(OverflowError):
            if form.pack(float(text)) == sent:
                return Decimal(text)
    return Decimal(repr(number))
