"""A meter's device is swapped for another, and its history goes on under the same id.

The fitter notes the old device's *closing* values and the new one's *opening* values. The use
across the swap is then known: from the last reading up to the closing value, and from the opening
value up to the first new reading. `used_between` gives that for two readings. `joined` does it for
a whole line, by raising the new device's values so that they go on from the old one's.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from decimal import Decimal
from operator import attrgetter

import msgspec

from vsmgw.metering import channels, series
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.interpolation import Sample
from vsmgw.metering.reading import Value
from vsmgw.metering.series import EXACT, Point


class Swap(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """What the fitter noted. Its fields' names are stored keys."""

    # A reading at this very time is the new device's.
    at_us: int
    # By OBIS code, in units without a prefix: the old device's last values, the new one's first.
    closing: dict[str, Value]
    opening: dict[str, Value]
    old_serial: str | None = None
    new_serial: str | None = None


def counter_in(values: Mapping[str, Value], code: str) -> Value | None:
    """As in a reading, a total may be the sum of its registers, or be on channel 1."""
    return series.counter(channels.with_channel_zero(values, channels.stand_in(values)), code)


def noted(swap: Swap, code: str, unit: str | None) -> tuple[Decimal, Decimal] | None:
    """A counter's closing and opening value. None unless both were noted in this unit."""
    closing = counter_in(swap.closing, code)
    opening = counter_in(swap.opening, code)
    if closing is None or opening is None or closing.unit != unit or opening.unit != unit:
        return None
    return closing.value, opening.value


def between(swaps: Sequence[Swap], earlier_us: int, later_us: int) -> list[Swap]:
    """Those that lie between two readings with these times."""
    return [swap for swap in swaps if earlier_us < swap.at_us <= later_us]


def used_between(
    swaps: Sequence[Swap], code: str, unit: str | None, earlier: Sample, later: Sample
) -> Decimal | None:
    """The use from one reading to a later one. None if a value is not noted, or a count falls."""
    rises = []
    value = earlier.value
    for swap in between(swaps, earlier.time_us, later.time_us):
        values = noted(swap, code, unit)
        if values is None:
            return None
        closing, opening = values
        rises.append(EXACT.subtract(closing, value))
        value = opening
    rises.append(EXACT.subtract(later.value, value))
    return series.total(rises) if min(rises) >= 0 else None


def joined(line: Sequence[Point], code: str, swaps: Sequence[Swap]) -> list[Point]:
    """A line as it was read, as if its first device had gone on counting. Check it afterwards.

    Only the differences of its values mean anything. Where the use across a swap is unknown, the
    line restarts. If the fitter's time is a little off, the points on its wrong side become an
    excursion, which the check leaves out.
    """
    result = list(line)
    firsts = {bisect_left(line, swap.at_us, key=attrgetter("time_us")) for swap in swaps}
    for first in sorted(firsts - {0, len(line)}):
        earlier = line[first - 1]
        later = line[first]
        used = used_between(swaps, code, later.unit, _sample(earlier), _sample(later))
        if used is None:
            result[first] = result[first]._replace(follows_restart=True)
        else:
            _join_at(result, first, used)
    return result


def _sample(point: Point) -> Sample:
    return Sample(point.time_us, point.value)


def _join_at(line: list[Point], first: int, used: Decimal) -> None:
    """Makes the step to the point at `first` an ordinary one of this size."""
    earlier = line[first - 1]
    later = line[first]
    raised_by = EXACT.subtract(EXACT.add(earlier.value, used), later.value)
    near_from_us = earlier.time_us - CONTEXT_US
    near_to_us = later.time_us + CONTEXT_US
    serials = {point.serial for point in line if near_from_us <= point.time_us <= near_to_us}
    for index, point in enumerate(line):
        if point.serial in serials:
            point = point._replace(serial=earlier.serial)
        if index >= first:
            point = point._replace(value=EXACT.add(point.value, raised_by))
            if point.time_us <= near_to_us:
                # The intake has taken the swap for a restart, if it was entered late.
                point = point._replace(follows_restart=False)
        line[index] = point
