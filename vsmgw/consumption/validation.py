"""Applies the rules of `metering/continuity.py` to a line, wherever they could find something."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from vsmgw.consumption import remarks
from vsmgw.consumption.decoding import Column
from vsmgw.consumption.line import Line, first_from, steps
from vsmgw.consumption.remarks import Remark
from vsmgw.metering import continuity, stretches
from vsmgw.metering.continuity import CONTEXT_US, NEARBY_STEPS, TAKEN_BACK_US, PowerLimits
from vsmgw.metering.series import Point
from vsmgw.metering.times import MAX_US


class Validated(NamedTuple):
    """A line without its strays."""

    line: Line
    # The times of the values that follow a break.
    breaks_us: set[int]
    remarks: list[Remark]


def without_placeholders(line: Line) -> Line:
    """An import that stands at zero is a reader that has not heard its meter, as in lines.py."""
    if line.levels.count(0) < 2:
        return line
    standing: set[int] = set()
    for index, (earlier, later) in enumerate(pairwise(line.levels)):
        if not earlier and not later:
            standing.update((index, index + 1))
    return line.only(index for index in range(len(line)) if index not in standing)


def validated(
    column: Column, line: Line, site_limits: PowerLimits, confirmed_us: int = MAX_US
) -> Validated:
    """What `continuity.checked` makes of the line, less any scale that is not confirmed."""
    limits = site_limits.of_counter(*column)
    line, breaks_us = _with_checked_steps(column, line, limits)
    course = _course(line, breaks_us)
    verdict = stretches.judged(course, limits.lasting_w, confirmed_us)
    found = list(_remarks_on(verdict, line.times_us))
    if verdict.left_out:
        marked_us = [line.times_us[index] for index in verdict.breaks]
        line = line.only(index for index in range(len(line)) if index not in verdict.left_out)
        # A break before a value that is left out passes to the next one.
        passed_on_us = {first_from(line.times_us, time_us) for time_us in marked_us}
        breaks_us = {time_us for time_us in line.times_us[1:] if time_us in passed_on_us}
        course = _course(line, breaks_us)
    found += remarks.on_large_step(course, limits)
    return Validated(line, breaks_us, found)


def _course(line: Line, breaks_us: set[int]) -> stretches.Course:
    breaks = frozenset(bisect_left(line.times_us, time_us) for time_us in breaks_us)
    swaps = frozenset(index for index in breaks if _is_swap(*line.serials[index - 1 : index + 1]))
    return stretches.Course(line.times_us, line.levels, breaks, swaps)


def _remarks_on(verdict: stretches.Verdict, times_us: list[int]) -> Iterator[Remark]:
    for stuck in verdict.stuck:
        yield Remark(times_us[stuck.first], times_us[stuck.caught_up], remarks.STUCK)
    for stretch in verdict.rescaled:
        text = remarks.RESCALED if stretch.has_returned else remarks.UNCONFIRMED
        end_us = times_us[min(stretch.stop, len(times_us) - 1)]
        yield Remark(times_us[stretch.first - 1], end_us, text)


def _is_swap(earlier: str | None, later: str | None) -> bool:
    return None not in (earlier, later) and earlier != later


def _with_checked_steps(column: Column, line: Line, limits: PowerLimits) -> tuple[Line, set[int]]:
    strays_us: set[int] = set()
    breaks_us: set[int] = set()
    for indexes in _doubtful_parts(line, limits):
        points = [_point(column, line, index) for index in indexes]
        kept = continuity.with_checked_steps(points, limits)
        strays_us |= {point.time_us for point in points} - {point.time_us for point in kept}
        for earlier, later in pairwise(kept):
            if earlier.stretch != later.stretch:
                breaks_us.add(later.time_us)
    if strays_us:
        line = line.only(i for i, time_us in enumerate(line.times_us) if time_us not in strays_us)
    return line, breaks_us


def _point(column: Column, line: Line, index: int) -> Point:
    time_us = line.times_us[index]
    follows_restart = time_us in line.restarts_us
    value = line.value(index)
    return Point(time_us, time_us, value, column.unit, line.serials[index], follows_restart)


def _doubtful_steps(line: Line, limits: PowerLimits) -> list[int]:
    """The indexes of the values that may follow a break."""
    found = {bisect_left(line.times_us, time_us) for time_us in line.restarts_us}
    rises = steps(line.levels)
    most = limits.unquestioned_rise
    if rises and not 0 <= min(rises) <= max(rises) <= most:
        found.update(index for index, rise in enumerate(rises, 1) if not 0 <= rise <= most)
    if len(set(line.serials)) > 1:
        pairs = enumerate(pairwise(line.serials), 1)
        found.update(index for index, (earlier, later) in pairs if earlier != later)
    return sorted(found - {0})


def _doubtful_parts(line: Line, limits: PowerLimits) -> Iterator[range]:
    """The doubtful steps, with all that their fate depends on. The parts do not overlap."""
    times_us = line.times_us
    back_us = CONTEXT_US + TAKEN_BACK_US
    margin = NEARBY_STEPS + 2
    part = range(0)
    for index in _doubtful_steps(line, limits):
        start = max(bisect_left(times_us, times_us[index - 1] - back_us) - margin, 0)
        stop = min(bisect_right(times_us, times_us[index] + CONTEXT_US) + margin, len(line))
        if part and start <= part.stop:
            start = part.start
        elif part:
            yield part
        part = range(start, stop)
    if part:
        yield part
