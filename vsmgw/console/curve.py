"""One value of a meter over a period, from a bounded number of its readings.

The period is cut into slots, and only each slot's first and last reading are read. So the last of
one slot and the first of the next are neighbours in the store, and the time between them shows both
how often the meter sends and where it did not. A gap inside one slot does not show.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from vsmgw.console.charts import Point
from vsmgw.metering import body, serials
from vsmgw.metering.periods import Period
from vsmgw.metering.swaps import Swap
from vsmgw.storage.inspection import Slot, StoredReading

SLOTS = 336
# One lost reading doubles an interval, and a late one should not pass for that.
_GAP_INTERVALS = 1.75


class Curve(NamedTuple):
    """Lines of plausible values, and what interrupts them."""

    unit: str | None
    lines: list[list[Point]]
    gaps: list[Period]
    # The times of the readings that were met, and left out.
    flagged_us: list[int]


def slot_edges_us(period: Period) -> list[int]:
    length_us = period.end_us - period.start_us
    return [period.start_us + length_us * index // SLOTS for index in range(SLOTS + 1)]


def curve_of(
    slots: Sequence[Slot],
    code: str,
    expected: Period,
    silent_after_us: int,
    serial: str | None = None,
    swaps: Sequence[Swap] = (),
) -> Curve:
    """`expected` is the time in which readings could be there: not erased, and not to come.

    `serial` and `swaps` are the meter's in today's registry, and say which device counts when.
    """
    gaps = _gaps(slots, expected, silent_after_us)
    breaks_us = sorted([*(gap.end_us for gap in gaps), *(swap.at_us for swap in swaps)])
    unit = _latest_unit(slots, code)
    lines: list[list[Point]] = [[]]
    flagged_us = []
    for time_us, data in _readings(slots):
        while breaks_us and breaks_us[0] <= time_us:
            del breaks_us[0]
            lines.append([])
        reading = body.unpack(time_us, data)
        item = serials.values_of_expected(reading).get(code)
        is_expected = serials.is_expected(serial, swaps, reading.serial, time_us)
        if not is_expected or item is None or item.unit != unit:
            flagged_us.append(time_us)
            lines.append([])
        else:
            lines[-1].append(Point(time_us, item.value))
    return Curve(unit, [line for line in lines if line], gaps, flagged_us)


def _readings(slots: Iterable[Slot]) -> list[StoredReading]:
    return list(dict.fromkeys(reading for slot in slots for reading in slot))


def _latest_unit(slots: Sequence[Slot], code: str) -> str | None:
    """Values in another unit, as of the device before a swap, cannot share the axis."""
    if not slots:
        return None
    return body.unpack(*slots[-1].last).values[code].unit


def _gaps(slots: Sequence[Slot], expected: Period, silent_after_us: int) -> list[Period]:
    if not slots:
        return [expected] if expected.start_us < expected.end_us else []
    pauses = [Period(one.last.time_us, next_.first.time_us) for one, next_ in pairwise(slots)]
    lengths_us = [end_us - start_us for start_us, end_us in pauses]
    longest_us: float = silent_after_us
    if lengths_us:
        longest_us = min(_GAP_INTERVALS * median_low(lengths_us), silent_after_us)
    # Whether a shorter one shows would depend on where the edges of the slots happen to lie.
    slot_us = (expected.end_us - expected.start_us) / SLOTS
    longest_us = max(longest_us, slot_us)
    before = Period(expected.start_us, slots[0].first.time_us)
    after = Period(slots[-1].last.time_us, expected.end_us)
    return [each for each in (before, *pauses, after) if each.end_us - each.start_us > longest_us]
