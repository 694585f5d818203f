"""What was observed: failure times or counts per interval, and for how long."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vsmgw.errors import InputError
from vsmgw.reliability import common_cause
from vsmgw.reliability.fleet import Fleet, Outage
from vsmgw.reliability.timedeltas import in_one_unit, seconds_in

Floats = NDArray[np.float64]
Length: TypeAlias = float | timedelta | np.timedelta64
Lengths: TypeAlias = ArrayLike | Sequence[timedelta]

# Twice the size that the speed study covers.
MAX_FAILURES = 2_000_000
# Every interval is a term of the likelihood at each step of a search.
MAX_INTERVALS = 20_000
# Squares and ratios of times in this range stay well inside a float.
_SHORTEST = 1e-30
_LONGEST = 1e30


@dataclass(frozen=True, eq=False, repr=False)
class FailureData:
    """Failures observed from time 0 to `end`. Make one with a `from_…` method.

    Without `counts`, `times` are the failure times. With them, `times` are the ends of
    consecutive intervals, of which the first starts at 0 and the last ends at `end`.
    `unit`, `source` and `notes` only label the output.

    Times may be given as timedeltas of Python, numpy or pandas. They are converted to `unit`, or to
    hours if there is none. Bare numbers beside them need a `unit`.
    """

    times: Floats
    counts: Floats | None
    end: float
    repairs: Floats = field(default_factory=lambda: np.empty(0))
    unit: str = ""
    source: str = ""
    notes: tuple[str, ...] = ()
    # For a failure log: the components that it covers, such as "gateway".
    components: tuple[str, ...] = ()
    # The same failures by host and release, where the record names those.
    fleet: Fleet | None = None
    # The log's other components. Each is judged on its own, since unlike parts are not pooled.
    others: tuple["FailureData", ...] = ()
    # The failures that lost or altered data, also those that a filter left out.
    harm: tuple[Outage, ...] = ()
    # The log's components that failed and have no up-time, and so no data.
    never_up: tuple[str, ...] = ()
    # Whether the clock ran on during repairs, as it does in a table of dates.
    includes_down_time: bool = False
    # How many outages were not over at the end. Their lengths so far are among `repairs`.
    open_outages: int = 0
    # For a failure log: where its writers disagreed, and what was made of it.
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        failures = "1 failure" if self.n == 1 else f"{self.n:,} failures"
        length = f"{self.end:.6g} {self.unit}".rstrip()
        form = "" if self.counts is None else ", as counts"
        return f"<FailureData: {failures} in {length}{form}>"

    @classmethod
    def from_fleet(cls, fleet: Fleet) -> "FailureData":
        """A fleet's failures on one clock: the up-time summed over its hosts.

        While three hosts are up, that clock runs three times as fast as the calendar. Outages with
        a common cause are one failure, whose repair time is the down-time of all its hosts.
        """
        events = common_cause.events(fleet)
        times = fleet.up_time_until(np.array([event[0].start for event in events]))
        repairs = [time for time in map(common_cause.down_time, events) if time is not None]
        if fleet.has_times:
            data = cls.from_times(times, fleet.up_time, repairs=repairs, unit=fleet.unit)
        else:
            ends, counts = _counts_by_period(fleet)
            data = cls.from_counts(ends, counts, repairs=repairs, unit=fleet.unit)
        return replace(data, fleet=fleet)

    @classmethod
    def from_times(
        cls, times: Lengths, end: Length | None = None, *, repairs: Lengths = (), unit: str = ""
    ) -> "FailureData":
        """Failure times in rising order; ties are fine. By default the last one is the end."""
        given = {"failure time": times, "end": end, "repair time": repairs}
        (times, stop, repairs), unit = in_one_unit(given, unit)
        at = _rising(times, "failure time")
        _check_size(len(at), MAX_FAILURES, "failures")
        last = float(at[-1]) if len(at) else 0.0
        return cls(at, None, _end(stop, last, last), _amounts(repairs, "repair time"), unit)

    @classmethod
    def from_gaps(
        cls, gaps: Lengths, end: Length | None = None, *, repairs: Lengths = (), unit: str = ""
    ) -> "FailureData":
        """Times between failures."""
        given = {"gap": gaps, "end": end, "repair time": repairs}
        (gaps, stop, repairs), unit = in_one_unit(given, unit)
        times = np.cumsum(_amounts(gaps, "gap"))
        if stop is not None and len(times) and math.isclose(stop, times[-1], rel_tol=1e-12):
            stop = None  # The sum's rounding must not put the last failure after the end.
        return cls.from_times(times, stop, repairs=repairs, unit=unit)

    @classmethod
    def from_counts(
        cls,
        ends: Lengths,
        counts: ArrayLike,
        end: Length | None = None,
        *,
        repairs: Lengths = (),
        unit: str = "",
    ) -> "FailureData":
        """Failures in the intervals up to each of `ends`. Up to a later `end` there were none."""
        given = {"interval end": ends, "end": end, "repair time": repairs}
        (ends, stop, repairs), unit = in_one_unit(given, unit)
        if seconds_in(counts, "count") is not None:
            raise InputError("each count must be a number")
        at = _rising(ends, "interval end")
        found = _amounts(counts, "count")
        if len(at) != len(found) or not len(at):
            raise InputError(f"there are {len(at)} intervals and {len(found)} counts")
        if np.any(found % 1):
            raise InputError(f"count {np.argmax(found % 1 > 0) + 1} is not a whole number")
        empty = np.diff(at) == 0
        if empty.any():
            raise InputError(f"interval {np.argmax(empty) + 2} has no length")
        _check_size(len(at), MAX_INTERVALS, "intervals")
        _check_size(found.sum(), MAX_FAILURES, "failures")
        last_failure = float(at[found > 0].max(initial=0))
        stop = _end(stop, last_failure, default=float(at[-1]))
        # The last interval is cut short at the end, or one without failures leads up to it.
        before = at < stop
        found = np.append(found[before], found[~before].sum())
        return cls(np.append(at[before], stop), found, stop, _amounts(repairs, "repair time"), unit)

    @property
    def n(self) -> int:
        """The number of failures."""
        return len(self.times) if self.counts is None else int(self.counts.sum())

    @property
    def at_zero(self) -> int:
        """How many failures lie at time 0 exactly."""
        zero = self.times == 0
        return int(zero.sum() if self.counts is None else self.counts[zero].sum())

    @property
    def starts(self) -> Floats:
        """Where each gap or interval begins."""
        return np.append(0.0, self.times)[:-1]

    @property
    def cumulative(self) -> Floats:
        """The failures up to each of `times`."""
        return np.arange(1.0, self.n + 1) if self.counts is None else np.cumsum(self.counts)

    def first(self, rows: int) -> "FailureData":
        """What was known after so many failures or intervals."""
        counts = None if self.counts is None else self.counts[:rows]
        return FailureData(self.times[:rows], counts, float(self.times[rows - 1]), unit=self.unit)


def _counts_by_period(fleet: Fleet) -> tuple[Floats, Floats]:
    """The summed up-time by the end of each period, and the period's failures.

    A period ends where no run is going on, since only there the counts so far are known.
    """
    starts, ends = np.array(sorted((run.start, run.end) for run in fleet.up_times)).T
    reach = np.maximum.accumulate(ends)
    period_ends = np.unique(reach[np.append(starts[1:] >= reach[:-1], True)])
    periods = np.searchsorted(period_ends[:-1], [outage.start for outage in fleet.outages])
    counts = np.bincount(periods, minlength=len(period_ends))
    return fleet.up_time_until(period_ends), counts.astype(np.float64)


def _amounts(values: Lengths, what: str) -> Floats:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"each {what} must be a number") from None
    if array.ndim != 1:
        raise InputError(f"give each {what} in one flat sequence")
    bad = ~(np.isfinite(array) & (array >= 0))
    if bad.any():
        index = int(np.argmax(bad))
        raise InputError(f"{what} {index + 1} is {array[index]:g}, but must be 0 or more")
    return array


def _rising(values: Lengths, what: str) -> Floats:
    array = _amounts(values, what)
    falls = np.diff(array) < 0
    if falls.any():
        raise InputError(f"{what} {np.argmax(falls) + 2} lies before the one that precedes it")
    return array


def _check_size(size: float, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{size:,.0f} {what} are more than the limit of {limit:,}")


def _end(end: float | None, last_failure: float, default: float) -> float:
    if end is None and default == 0:
        raise InputError("no time was observed: give the end of observation")
    end = default if end is None else float(end)
    if end < last_failure:
        raise InputError(f"the end, {end:.12g}, is before the last failure at {last_failure:.12g}")
    if not _SHORTEST <= end <= _LONGEST:
        raise InputError(f"the end of observation, {end:g}, must lie between 1e-30 and 1e30")
    return end
