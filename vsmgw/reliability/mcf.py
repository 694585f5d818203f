"""The mean cumulative function: how many failures a host has had, on average, by each up-time.

Each host has its own clock, which runs while it is up. At each failure, Nelson's estimate rises by
one over the number of hosts that were observed for at least that long. It needs no model: a
straight line is a constant rate.

Lawless and Nadeau's variance comes from how far the hosts differ, so it holds when some are worse
than others. But it is 0 for one host, and often far too small for a few. So the band is the widest
of three: the exact one for Poisson counts, the same with their variance, and Student's.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, stdtrit

from vsmgw.reliability.data import Floats
from vsmgw.reliability.fleet import Fleet
from vsmgw.reliability.json_values import Json

_MOST_POINTS = 200
# Up-times that differ by less than this share differ only by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class MeanCumulative:
    """Failures per host by its up-time: at 0, at failures, and at the longest up-time."""

    times: Floats
    mean: Floats
    low: Floats
    high: Floats
    # Lawless and Nadeau's.
    variance: Floats
    # How many were observed for at least that long.
    hosts: NDArray[np.intp]

    def __repr__(self) -> str:
        return f"<MeanCumulative: {self.mean[-1]:.4g} failures a host by {self.times[-1]:.4g}>"

    def to_json(self) -> Json:
        columns = ("times", "mean", "low", "high", "hosts")
        return {name: getattr(self, name).tolist() for name in columns}


class _Histories(NamedTuple):
    """All failures in the order of their hosts' own clocks, and where each clock stops."""

    times: Floats
    host_numbers: NDArray[np.intp]
    ends: Floats

    def observed_at(self, times: Floats) -> NDArray[np.intp]:
        return len(self.ends) - np.searchsorted(np.sort(self.ends), times * (1 - _ROUNDING))

    def failures_by(self, times: Floats) -> NDArray[np.intp]:
        return np.searchsorted(self.times, times * (1 + _ROUNDING), side="right")


def mean_cumulative(fleet: Fleet, confidence: float) -> MeanCumulative | None:
    """None if no host was up. The failures of a host that never was are left out."""
    if fleet.up_time <= 0:
        return None
    histories = _histories(fleet)
    times = _points(histories)
    steps = 1 / histories.observed_at(histories.times)
    counts = histories.failures_by(times)
    mean = _running_sum(steps)[counts]
    variance = _lawless_nadeau(histories, steps, counts)
    hosts = histories.observed_at(times)

    tail = (1 - confidence) / 2
    poisson_variance = _running_sum(steps**2)[counts]
    low, high = _gamma_band(mean, poisson_variance, 1 / hosts, tail)
    total = len(histories.ends)
    if total > 1:
        unbiased = variance * total / (total - 1)
        skewed = _gamma_band(mean, np.maximum(unbiased, poisson_variance), 1 / hosts, tail)
        reach = stdtrit(total - 1, 1 - tail) * np.sqrt(unbiased)
        low = np.min([low, skewed[0], mean - reach], axis=0).clip(0)
        high = np.max([high, skewed[1], mean + reach], axis=0)
    # No time, no failure to expect.
    high[(times == 0) & (mean == 0)] = 0
    return MeanCumulative(times, mean, low, high, variance, hosts)


def _histories(fleet: Fleet) -> _Histories:
    runs = defaultdict(list)
    for run in fleet.up_times:
        if run.end > run.start:
            runs[run.host].append((run.start, run.end))
    moments = defaultdict(list)
    for outage in fleet.outages:
        moments[outage.host].append(outage.start)
    own_times = []
    ends = []
    for host, rows in runs.items():
        bounds = np.array(sorted(rows))
        clock = _running_sum(bounds[:, 1] - bounds[:, 0])
        # The clock reads the same at the end of a run and at the start of the next.
        readings = np.repeat(clock, 2)[1:-1]
        own_times.append(np.interp(moments[host], bounds.ravel(), readings))
        ends.append(clock[-1])
    times = np.concatenate(own_times)
    host_numbers = np.repeat(np.arange(len(ends)), [len(each) for each in own_times])
    order = np.argsort(times)
    return _Histories(times[order], host_numbers[order], np.array(ends))


def _points(histories: _Histories) -> Floats:
    """Every failure, or of too many, points spread evenly over the failures and over time."""
    times = np.unique(histories.times)
    end = histories.ends.max()
    if len(times) > _MOST_POINTS - 2:
        shares = np.linspace(0, 1, _MOST_POINTS // 2 - 1)
        times = np.append(np.quantile(times, shares, method="nearest"), shares * end)
    return np.unique(np.append(times, [0.0, end]))


def _lawless_nadeau(histories: _Histories, steps: Floats, counts: NDArray[np.intp]) -> Floats:
    """After each count of failures: the squares of what each host added beyond its share."""
    shares = _running_sum(steps**2)
    last_seen = histories.failures_by(histories.ends)
    added = np.zeros(len(histories.ends))
    variance = []
    done = 0
    for count in counts:
        np.add.at(added, histories.host_numbers[done:count], steps[done:count])
        excess = added - shares[np.minimum(count, last_seen)]
        variance.append(excess @ excess)
        done = count
    return np.array(variance)


def _gamma_band(mean: Floats, variance: Floats, step: Floats, tail: float) -> tuple[Floats, Floats]:
    """Fay and Feuer's interval for a weighted count. With equal weights it is the exact one."""

    def quantile(mean: Floats, variance: Floats, share: float) -> Floats:
        return np.asarray(variance / mean * gammaincinv(mean**2 / variance, share))

    low = np.zeros(len(mean))
    has_failed = mean > 0
    low[has_failed] = quantile(mean[has_failed], variance[has_failed], tail)
    return low, quantile(mean + step, variance + step**2, 1 - tail)


def _running_sum(values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(values))
