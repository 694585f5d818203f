"""Estimates a counter at a boundary that lies between two readings."""

from decimal import Decimal
from typing import NamedTuple

from vsmgw.metering import media
from vsmgw.metering.periods import HOUR_US, MINUTE_US
from vsmgw.metering.series import EXACT

# How far apart two readings may be by default. Electricity meters send their counters at least
# once an hour, and the others once a day.
ELECTRIC_GAP_US = 75 * MINUTE_US
OTHER_GAP_US = 26 * HOUR_US


class Sample(NamedTuple):
    """A counter's value, and when it was read."""

    time_us: int
    value: Decimal


def gap_limit_us(code: str) -> int:
    """A sub-meter counts as another medium, whatever it measures."""
    return ELECTRIC_GAP_US if media.is_electric(code) else OTHER_GAP_US


def value_at(time_us: int, before: Sample, after: Sample) -> Decimal:
    """The value on the straight line between them, with no more decimals than they have.

    Use is the difference of two such values, so the parts of a period always sum to the whole.
    """
    rise = EXACT.subtract(after.value, before.value)
    exponent = min(int(rise.as_tuple().exponent), 0)
    whole_rise = int(rise.scaleb(-exponent, EXACT))
    last_digits = _rounded(whole_rise * (time_us - before.time_us), after.time_us - before.time_us)
    return EXACT.add(before.value, Decimal(last_digits).scaleb(exponent, EXACT))


def _rounded(numerator: int, denominator: int) -> int:
    """A half goes to the even number. `Fraction` does the same, but takes ten times as long."""
    quotient, remainder = divmod(numerator, denominator)
    if 2 * remainder == denominator:
        return quotient + quotient % 2
    return quotient + 1 if 2 * remainder > denominator else quotient
