"""Estimates a counter at a boundary that lies between two readings."""

from decimal import Context, Decimal
from typing import NamedTuple

from vsmgw.metering import media
from vsmgw.metering.periods import HOUR_US, MINUTE_US
from vsmgw.metering.series import EXACT

# How far apart two readings may be by default. Electricity meters send their counters at least
# once an hour, and the others once a day.
ELECTRIC_GAP_US = 75 * MINUTE_US
OTHER_GAP_US = 26 * HOUR_US
# A span has at most 20 digits. With as many more, rounding a quotient twice is rounding it once.
_WIDE = Context(prec=EXACT.prec + 21)
_ZERO = Decimal(0)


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
    passed_us = time_us - before.time_us
    return part_way(before.value, after.value, passed_us, after.time_us - before.time_us)


def part_way(earlier: Decimal, later: Decimal, passed_us: int, span_us: int) -> Decimal:
    """`value_at`, for two values that are `span_us` apart. A half goes to the even rise."""
    rise = _WIDE.subtract(later, earlier)
    risen = _WIDE.divide(_WIDE.multiply(rise, passed_us), span_us)
    # Adding zero gives a rise like 2E+3 its whole units.
    return _WIDE.add(earlier, _WIDE.quantize(risen, _WIDE.add(rise, _ZERO)))
