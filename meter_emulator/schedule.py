"""Which times a run reports on, and when each reading is due."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from meter_emulator.model import FIRST_US
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time, now_us

SECOND_US = 1_000_000
QUARTER_HOUR_US = 900 * SECOND_US
_DAY_US = 86_400 * SECOND_US


@dataclass(frozen=True)
class Schedule:
    """Times are the meters' own. They pass `speed` times faster than the clock's."""

    start_us: int
    interval_us: int
    speed: float = 1
    count: int | None = None
    duration_us: int | None = None
    quarter_hours: bool = True

    @property
    def has_fractions(self) -> bool:
        """Whether its times have fractions of a second."""
        return bool(self.interval_us % SECOND_US or self.start_us % SECOND_US)

    def times(self) -> Iterator[int]:
        times = self._endless()
        if self.duration_us is not None:
            end_us = self.start_us + self.duration_us
            times = itertools.takewhile(lambda time_us: time_us < end_us, times)
        return itertools.islice(times, self.count)

    def _endless(self) -> Iterator[int]:
        for time_us in itertools.count(self.start_us, self.interval_us):
            yield time_us
            if self.quarter_hours:
                quarter_us = (time_us // QUARTER_HOUR_US + 1) * QUARTER_HOUR_US
                yield from range(quarter_us, time_us + self.interval_us, QUARTER_HOUR_US)

    def delay_s(self, time_us: int) -> float:
        """How long after the run's beginning its pace reaches that time."""
        return (time_us - self.start_us) / self.speed / SECOND_US

    def due_in_s(self, time_us: int, elapsed_s: float, *, follows_clock: bool) -> float:
        """How long a run that began `elapsed_s` ago must still wait with that time's report."""
        due_in_s = self.delay_s(time_us) - elapsed_s
        if follows_clock:
            # A run that catches up with the clock goes on in real time.
            return max(due_in_s, (time_us - now_us()) / SECOND_US)
        return due_in_s


def plan(
    now_us: int,
    interval_us: int,
    *,
    speed: float = 1,
    start_us: int | None = None,
    count: int | None = None,
    duration_us: int | None = None,
    quarter_hours: bool = True,
) -> Schedule:
    """A real-time run starts now. A faster one starts so that it ends now, or else a day ago."""
    if start_us is None and speed <= 1:
        start_us = now_us - now_us % SECOND_US
    elif start_us is None:
        step_us = min(interval_us, QUARTER_HOUR_US) if quarter_hours else interval_us
        spans_us = []
        if duration_us:
            spans_us.append(duration_us)
        if count:
            spans_us.append(count * step_us)
        start_us = now_us - min(spans_us, default=_DAY_US)
        # On the interval's grid, runs that overlap repeat readings and do not interleave them.
        start_us -= start_us % step_us
    if start_us > now_us:
        raise InputError(f"the start {format_time(start_us)} lies in the future")
    if start_us < FIRST_US:
        raise InputError("the run would start before 2020-01-02, when the households begin")
    return Schedule(start_us, interval_us, speed, count, duration_us, quarter_hours)
