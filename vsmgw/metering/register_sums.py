"""The total of a device that sends only tariff registers, before it has sent all of them.

A sum that lacks a register is no total. But what the first registers have counted is all of the
use if a *newcomer* cannot have counted meanwhile: it begins at zero, or they have kept running,
since only one register runs at a time.
"""

from collections.abc import Sequence
from decimal import Decimal

from vsmgw.metering.periods import MINUTE_US

# Covers a meter that sends once an hour. Another tariff's time is longer.
_LONGEST_STANDSTILL_US = 75 * MINUTE_US


def certain_sums(
    times_us: Sequence[int], sums: Sequence[Decimal] | Sequence[float], *, newcomers_are_zero: bool
) -> range:
    """Of the sums before any newcomer's first value, the indexes of those that show all use."""
    first = 0
    if not newcomers_are_zero:
        risen = 0
        for index in range(1, len(sums)):
            if times_us[index] - times_us[risen] > _LONGEST_STANDSTILL_US:
                first = index
            if sums[index] > sums[index - 1]:
                risen = index
    certain = range(first, len(sums))
    # A lone one has no use to show.
    return certain if len(certain) > 1 else range(0)
