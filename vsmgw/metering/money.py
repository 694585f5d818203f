"""Exact amounts of money. Nothing is rounded to cents until a total is shown."""

from collections.abc import Iterable
from decimal import ROUND_HALF_UP, Context, Decimal
from fractions import Fraction
from functools import reduce

from vsmgw.metering.reading import MAX_DIGITS

# A price has at most so many digits before the point, and after it.
PRICE_DIGITS = 9
# Wide enough that no product of a value with prices and factors is ever rounded.
EXACT = Context(prec=2 * MAX_DIGITS + 10 * PRICE_DIGITS)
# For a quotient that has no end, such as a day's share of a month, or a joule in kWh.
_QUOTIENT_DECIMALS = 12
_CENT = Decimal("0.01")


def is_price(number: Decimal) -> bool:
    """Whether it is finite, and has no more digits than a price may have."""
    if not number.is_finite() or number.adjusted() >= PRICE_DIGITS:
        return False
    return int(number.as_tuple().exponent) >= -PRICE_DIGITS


def total(amounts: Iterable[Decimal]) -> Decimal:
    return reduce(EXACT.add, amounts, Decimal(0))


def share(amount: Decimal, numerator: int, denominator: int) -> Decimal:
    """That fraction of the amount, to twelve decimals."""
    scaled = Fraction(amount) * numerator * 10**_QUOTIENT_DECIMALS / denominator
    return Decimal(round(scaled)).scaleb(-_QUOTIENT_DECIMALS, EXACT)


def rounded(amount: Decimal) -> Decimal:
    """To cents, as merchants do: a half goes away from zero."""
    cents = amount.quantize(_CENT, ROUND_HALF_UP, EXACT)
    return cents if cents else cents.copy_abs()


def text(amount: Decimal) -> str:
    """With all of its digits, but no exponent, no trailing zeros and no negative zero."""
    return format(amount.normalize(EXACT), "f") if amount else "0"
