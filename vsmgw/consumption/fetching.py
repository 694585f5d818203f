"""Reads the readings of one meter that a report needs, page by page.

Of a meter that sends often, a report needs only the readings on either side of its *marks*: the
times at which a period begins or a rate changes. So such a meter is *probed*: only those readings
are fetched, and one of each quarter-hour. That hides no break, since a counter that leaves its
course is flagged for a quarter of an hour at least. Where the probes show anything unusual, every
reading of those days is fetched after all.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

from vsmgw.consumption.line import steps
from vsmgw.metering import body
from vsmgw.metering.periods import DAY_US, MINUTE_US, QUARTER_US
from vsmgw.storage.scanner import Columns, Scanner

# Enough to tell how often a meter sends, and in which layouts.
_FIRST_PAGE = 200
_PAGE = 20_000
_PROBED_AT_ONCE_US = 7 * DAY_US
# A probe costs about as much as reading so many readings in a row.
_READINGS_PER_PROBE = 2.5
# A P1 port shows each value of a sub-meter for at least this long.
_SUB_METER_US = 5 * MINUTE_US
# A pause of so many intervals may be a frozen clock, whose readings lie a microsecond apart.
_PAUSE_INTERVALS = 3


class _Habit(NamedTuple):
    """How a meter that is worth probing sends."""

    layout: bytes
    interval_us: float
    probe_every_us: int


def pages(
    scanner: Scanner, meter: str, marks_us: Sequence[int], from_us: int, to_us: int
) -> Iterator[Columns]:
    """In the order of time, and none is empty."""
    first = scanner.page(meter, from_us, to_us, _FIRST_PAGE)
    if first.times_us:
        yield first
    if len(first.times_us) < _FIRST_PAGE:
        return
    from_us = first.times_us[-1] + 1
    habit = _habit(first)
    if habit is None:
        yield from _every_reading(scanner, meter, from_us, to_us)
        return
    for start_us in range(from_us, to_us, _PROBED_AT_ONCE_US):
        end_us = min(start_us + _PROBED_AT_ONCE_US, to_us)
        own_marks_us = marks_us[bisect_left(marks_us, start_us) : bisect_left(marks_us, end_us)]
        grid_us = range(start_us + -start_us % habit.probe_every_us, end_us, habit.probe_every_us)
        page = scanner.probe(
            meter,
            start_us,
            end_us,
            next_from_us=sorted({start_us, *grid_us, *own_marks_us}),
            last_before_us=[*own_marks_us, end_us],
        )
        if not page.times_us:
            continue
        if _is_usual(page, habit) and not _pauses_at(own_marks_us, page.times_us, habit):
            yield page
        else:
            yield from _every_reading(scanner, meter, start_us, end_us)


def _every_reading(scanner: Scanner, meter: str, from_us: int, to_us: int) -> Iterator[Columns]:
    while True:
        page = scanner.page(meter, from_us, to_us, _PAGE)
        if page.times_us:
            yield page
        if len(page.times_us) < _PAGE:
            return
        from_us = page.times_us[-1] + 1


def _habit(sample: Columns) -> _Habit | None:
    """None if the meter sends too seldom for probes to pay, or in several layouts."""
    if len(set(sample.layouts)) > 1:
        return None
    has_own_times = body.has_value_times(b"".join(sample.rests))
    probe_every_us = _SUB_METER_US if has_own_times else QUARTER_US
    interval_us = median(steps(sample.times_us))
    if _READINGS_PER_PROBE * interval_us > probe_every_us:
        return None
    return _Habit(sample.layouts[0], interval_us, probe_every_us)


def _is_usual(page: Columns, habit: _Habit) -> bool:
    """Whether it has one layout, no flag and one device."""
    if set(page.layouts) != {habit.layout} or body.has_status(b"".join(page.rests)):
        return False
    ends = (rest.partition(b"|")[2] for rest in (page.rests[0], page.rests[-1]))
    first, last = body.unpack_extras(ends)
    return (first.serial, first.sub_serials) == (last.serial, last.sub_serials)


def _pauses_at(marks_us: Sequence[int], times_us: Sequence[int], habit: _Habit) -> bool:
    longest_us = max(_PAUSE_INTERVALS * habit.interval_us, MINUTE_US)
    for mark_us in marks_us:
        after = bisect_left(times_us, mark_us)
        if 0 < after < len(times_us) and times_us[after] - times_us[after - 1] > longest_us:
            return True
    return False
