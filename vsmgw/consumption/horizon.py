"""Decides how far beyond its range a report reads one meter.

A few days are nearly always enough. One look-up of some single readings, up to three months away,
shows when they are not: a gap or a standstill reaches past them, or the counter had another scale.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from vsmgw.consumption.decoding import Column, Decoder
from vsmgw.metering import media
from vsmgw.metering.periods import DAY_US, Period
from vsmgw.metering.stretches import HABIT_US
from vsmgw.storage.scanner import Scanner

_NEAR_LOOKS_US = (12 * DAY_US, 36 * DAY_US)
_FAR_LOOK_US = 93 * DAY_US
# A meter that sends daily needs this long to show that it has a new level.
_SETTLING_US = 3 * DAY_US
# Half of the least change of scale.
_OFF_SCALE = 5


class _Seen(NamedTuple):
    """One counter in one of the readings that were looked up."""

    time_us: int
    level: float


def span_to_read(
    scanner: Scanner, meter: str, decoder: Decoder, asked: Period, usual: Period, most: Period
) -> Period:
    """At least `usual`, and beyond that no more than `most`."""
    looks_us = {
        *(asked.start_us - look_us for look_us in _NEAR_LOOKS_US),
        usual.start_us + DAY_US,
        *asked,
        usual.end_us,
        *(asked.end_us + look_us for look_us in (*_NEAR_LOOKS_US, _FAR_LOOK_US)),
    }
    oldest_us = max(asked.start_us - _FAR_LOOK_US, most.start_us)
    page = scanner.probe(
        meter,
        *most,
        next_from_us=[
            each for each in (oldest_us, usual.end_us) if most.start_us <= each < most.end_us
        ],
        last_before_us=sorted(each for each in looks_us if most.start_us < each <= most.end_us),
    )
    if not page.times_us:
        return usual
    by_column: dict[Column, list[_Seen]] = {}
    for run in decoder.runs(page):
        if not run.is_implausible:
            seen = map(_Seen, run.times_us, map(float, run.numbers))
            by_column.setdefault(run.column, []).extend(seen)
    needed_us = list(_across_gaps(page.times_us, usual))
    for column, values in by_column.items():
        needed_us += _across_standstills(values, asked, usual)
        if not media.resets_yearly(column.code):
            needed_us += _across_changes_of_scale(values, usual)
    needed_us = [min(max(each, most.start_us), most.end_us) for each in needed_us]
    return Period(min([usual.start_us, *needed_us]), max([usual.end_us, *needed_us]))


def _across_gaps(times_us: Sequence[int], usual: Period) -> Iterator[int]:
    """The nearest reading beyond a gap may show that the one on this side is wrong."""
    after = bisect_left(times_us, usual.end_us)
    if 0 < after < len(times_us) and times_us[after - 1] < usual.end_us - DAY_US:
        yield times_us[after] + _SETTLING_US
    after = bisect_left(times_us, usual.start_us + DAY_US)
    if 0 < after < len(times_us) and times_us[after - 1] < usual.start_us:
        yield times_us[after - 1] - _SETTLING_US


def _level_before(values: Sequence[_Seen], time_us: int) -> float | None:
    earlier = [each.level for each in values if each.time_us < time_us]
    return earlier[-1] if earlier else None


def _across_standstills(values: Sequence[_Seen], asked: Period, usual: Period) -> Iterator[int]:
    """Only its end tells what a standstill was, so one without an end needs no more readings."""
    closing = _level_before(values, asked.end_us)
    if closing and closing == _level_before(values, usual.end_us):
        later = [each for each in values if each.time_us >= usual.end_us and each.level != closing]
        if later:
            yield later[0].time_us + _SETTLING_US
    opening = _level_before(values, asked.start_us)
    is_standing = opening and opening == _level_before(values, usual.start_us + DAY_US)
    if is_standing and opening != values[-1].level:
        earlier = [
            each for each in values if each.time_us < asked.start_us and each.level != opening
        ]
        yield (earlier[-1] if earlier else values[0]).time_us - HABIT_US


def _across_changes_of_scale(values: Sequence[_Seen], usual: Period) -> Iterator[int]:
    """A later change matters only as the way back from an earlier one."""
    has_changed = False
    for earlier, later in pairwise(values):
        low, high = sorted((earlier.level, later.level))
        if 0 < _OFF_SCALE * low < high and (has_changed or earlier.time_us < usual.end_us):
            has_changed = True
            yield earlier.time_us - DAY_US
            yield later.time_us + DAY_US
