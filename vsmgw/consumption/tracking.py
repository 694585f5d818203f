"""Follows one counter through its readings, and keeps the values that a report can need.

The gateway knows when a counter has restarted on a new level, but a stored reading does not say.
So its rule (`metering/baselines.py`) is applied again here, to the same values. Only the stored
status decides whether a value is used.

Periods begin on *marks*: the quarter-hours, and a few other times such as a tenant change. The
values on either side of each mark are kept, and those on either side of anything unusual.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import repeat
from math import inf

from vsmgw.consumption.decoding import Column, Run
from vsmgw.consumption.line import Line, steps
from vsmgw.metering import baselines, body, serials
from vsmgw.metering.baselines import Verdict
from vsmgw.metering.continuity import CONTEXT_US, NEARBY_STEPS, TAKEN_BACK_US
from vsmgw.metering.history import History
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.stretches import OUTSTANDING, RATE_SPREAD, Course

# The gateway sets readings that share one time a microsecond apart. Only the first was read then.
_SHARED_TIME_US = 1000


class Tracker:
    """Takes one counter's runs in the order of time, and builds its line."""

    def __init__(self, column: Column, marks_us: Sequence[int], max_power_w: float) -> None:
        self.line = Line()
        self._marks_us = marks_us
        (self._counter,) = baselines.counters_in(body.pack_layout([column]), max_power_w)
        self._history = History()
        self._serial: str | None = None
        self._last_us = 0
        self._has_restarted = False
        # The time and the level of the first flagged value of each run.
        self._flagged: list[tuple[int, float]] = []

    def finished(self) -> Line:
        """The line, without the values that a flagged one has shown to be too high."""
        too_high: set[int] = set()
        for time_us, level in self._flagged:
            too_high.update(_contradicted(self.line, time_us, level))
        if not too_high:
            return self.line
        return self.line.only(index for index in range(len(self.line)) if index not in too_high)

    def add(self, run: Run) -> None:
        # A sub-meter's last value comes again on the next page.
        known = bisect_right(run.times_us, self._last_us)
        if known:
            run = run._replace(times_us=run.times_us[known:], numbers=run.numbers[known:])
        if not run.times_us:
            return
        self._note_serial(run.serial)
        levels = list(map(float, run.numbers))
        shortest_us = min(steps([self._last_us, *run.times_us]))
        if run.is_implausible:
            self._add_implausible(run, levels)
        elif self._rises_calmly(levels, shortest_us):
            self._add_calm(run, levels, shortest_us)
        else:
            self._add_one_by_one(run, levels)
        self._last_us = run.times_us[-1]

    def _note_serial(self, serial: str | None) -> None:
        if serial is None:
            return
        if self._serial is None:
            self._serial = serial
        elif not serials.same(self._serial, serial):
            self._serial = serial
            self._history = History()

    def _rises_calmly(self, levels: list[float], shortest_us: int) -> bool:
        is_disturbed = self._history.levels or self._history.falls or self._has_restarted
        if is_disturbed or shortest_us < _SHARED_TIME_US:
            return False
        baseline, _ = self._history.counters.get(self._counter.column, (levels[0], 0))
        rises = steps([baseline, *levels])
        return min(rises) >= 0 and self._counter.can_rise(max(rises), shortest_us)

    def _add_calm(self, run: Run, levels: list[float], shortest_us: int) -> None:
        if self._counter.column not in self._history.counters:
            self._judge(levels[0], run.times_us[0])
        if levels[-1]:
            self._history.counters[self._counter.column] = (levels[-1], run.times_us[-1])
        line = self._line_of(run, levels)
        is_each_next_to_a_mark = 2 * shortest_us >= QUARTER_US
        if not is_each_next_to_a_mark:
            line = line.only(sorted(self._next_to_marks(run.times_us)))
        self.line.extend(line)

    def _add_implausible(self, run: Run, levels: list[float]) -> None:
        # They must not become the baseline that the good values are held against.
        if self._counter.column not in self._history.counters:
            return
        self._flagged.append((run.times_us[0], levels[0]))
        for time_us, level in zip(run.times_us, levels, strict=True):
            if self._judge(level, time_us) is Verdict.RESTARTED:
                self._has_restarted = True

    def _add_one_by_one(self, run: Run, levels: list[float]) -> None:
        line = self._line_of(run, levels)
        usable = []
        unusual_us = []
        before_us = self._last_us
        for index, time_us in enumerate(run.times_us):
            is_usual = self._follow(levels[index], time_us)
            if time_us - before_us >= _SHARED_TIME_US:
                usable.append(index)
                if self._has_restarted:
                    line.restarts_us.add(time_us)
                if self._has_restarted or not is_usual:
                    unusual_us.append(time_us)
                self._has_restarted = False
            before_us = time_us
        if not usable:
            return
        line = line.only(usable)
        kept = self._next_to_marks(line.times_us) | _next_to(line.times_us, unusual_us)
        self.line.extend(line.only(sorted(kept)))

    def _follow(self, level: float, time_us: int) -> bool:
        """Takes a value that the gateway believed. Returns whether it follows from those before."""
        verdict = self._judge(level, time_us)
        if verdict is Verdict.PLAUSIBLE:
            return True
        # A fall needs no note, since the line shows it.
        if verdict is not Verdict.DROPPED:
            self._has_restarted = True
        if verdict is not Verdict.RESTARTED:
            # The gateway had them in another order, or an operator has reset its baseline.
            self._history = History()
            self._judge(level, time_us)
        return False

    def _judge(self, level: float, time_us: int) -> Verdict:
        return baselines.judge(self._history, self._counter, level, time_us)

    def _line_of(self, run: Run, levels: list[float]) -> Line:
        return Line(list(run.times_us), list(run.numbers), levels, [self._serial] * len(levels))

    def _next_to_marks(self, times_us: Sequence[int]) -> set[int]:
        """With the first and the last, whose marks may lie outside."""
        first = bisect_left(self._marks_us, times_us[0])
        last = bisect_right(self._marks_us, times_us[-1])
        return _next_to(times_us, self._marks_us[first:last]) | {0, len(times_us) - 1}


def _contradicted(line: Line, time_us: int, level: float) -> range:
    """The values since a steep step, if a later one is back on the course from before it.

    That value is flagged for its fall. If the counter passes the false ones before the lower level
    is believed, the line itself shows no fall.
    """
    stop = bisect_left(line.times_us, time_us)
    if not stop or level >= line.levels[stop - 1]:
        return range(0)
    shows_fall = stop < len(line) and line.levels[stop] < line.levels[stop - 1]
    if shows_fall and line.times_us[stop] - line.times_us[stop - 1] <= CONTEXT_US:
        # It may be an excursion, which costs no energy.
        return range(0)
    first = bisect_left(line.times_us, line.times_us[stop - 1] - TAKEN_BACK_US)
    risen = bisect_left(line.levels, level, first, stop)
    if risen <= first + NEARBY_STEPS or line.times_us[risen] in line.restarts_us:
        return range(0)
    if line.serials[risen - 1] != line.serials[stop - 1]:
        return range(0)
    course = Course(line.times_us, line.levels)
    used = level - line.levels[risen - 1]
    least = line.levels[stop - 1] - line.levels[risen]
    most = RATE_SPREAD * course.mean_rate(first, risen - 1) * (time_us - line.times_us[risen - 1])
    if not 0 <= least <= used <= most:
        return range(0)
    others = (course.rate(index) for index in range(first + 1, stop) if index != risen)
    is_steep = course.rate(risen) > OUTSTANDING * max(others, default=inf)
    return range(risen, stop) if is_steep else range(0)


def _next_to(times_us: Sequence[int], marks_us: Sequence[int]) -> set[int]:
    """The indexes of the last time before each mark, and of the next."""
    after = set(map(bisect_left, repeat(times_us), marks_us))
    return after | {index - 1 for index in after if index > 0}
