"""Condenses one round's latencies for the report: by percentile, and over time.

An experiment passes what these functions return to `Results.add_latency`. A latency is placed
at the time when its wait ended, in seconds since the load began.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from loadtests.bench.results import PERCENTILES, LatencyRound, Moment
from loadtests.load.checker import StoreTimes, store_times
from loadtests.load.latency import Latencies, Timeline
from loadtests.load.result import LoadResult
from loadtests.load.series import Series
from vsmgw.site import Site

_MAX_MOMENTS = 200
_STEP_S = 0.5
_STEPS_OF_A_BURST = 20
_SAMPLES_FOR_P99 = 100


def _resolved_percentiles(count: int) -> list[float]:
    """Those with a sample beyond them: 50 samples say nothing about p99. The median always."""
    return [each for each in PERCENTILES if each == 50 or round(count * (100 - each), 6) >= 100]


def _moment(time_s: float, p50_ms: float, p99_ms: float) -> Moment:
    return Moment(round(float(time_s), 2), round(float(p50_ms), 3), round(float(p99_ms), 3))


def _step_count(duration_s: float, samples: int) -> int:
    """A short burst gets finer steps, as far as its samples allow."""
    for_burst = min(_STEPS_OF_A_BURST, samples // _SAMPLES_FOR_P99)
    return min(max(1, int(duration_s / _STEP_S), for_burst), _MAX_MOMENTS)


def of_samples(ended_s: ArrayLike, latencies_ms: ArrayLike) -> LatencyRound:
    """From each single latency, and the time at which it ended."""
    times_s = np.asarray(ended_s, dtype=float)
    values_ms = np.asarray(latencies_ms, dtype=float)
    if not len(values_ms):
        return LatencyRound(0, [], [])
    # The tables' figures come from such a histogram too, so the two agree to the digit.
    histogram = Latencies()
    histogram.add(np.rint(values_ms * 1000).astype(int).tolist())
    found_ms = histogram.percentiles_ms(_resolved_percentiles(len(values_ms)))
    order = np.argsort(times_s)
    times_s = times_s[order]
    # Steps of one length, since a short last one would have too few samples for a p99.
    step_count = _step_count(times_s[-1] - times_s[0], len(times_s))
    starts_s = np.linspace(times_s[0], times_s[-1], step_count, endpoint=False)
    steps = np.searchsorted(starts_s, times_s, side="right")
    boundaries = np.flatnonzero(np.diff(steps)) + 1
    moments = [
        _moment(times[-1], *np.percentile(values, (50, 99), method="inverted_cdf"))
        for times, values in zip(
            np.split(times_s, boundaries), np.split(values_ms[order], boundaries), strict=True
        )
    ]
    return LatencyRound(len(values_ms), found_ms, moments)


def _merged(moments: Sequence[Moment]) -> list[Moment]:
    """In a long run, neighbours merge and keep their higher values, so that no spike is lost."""
    size = max(1, math.ceil(len(moments) / _MAX_MOMENTS))
    groups = (moments[first : first + size] for first in range(0, len(moments), size))
    return [_moment(*np.max(group, axis=0)) for group in groups]


def of_histogram(latencies: Latencies, timeline: Timeline, began_s: float) -> LatencyRound:
    """From a generator's records. `began_s` is the load's start in Unix time."""
    if not latencies:
        return LatencyRound(0, [], [])
    times_s, p50s_ms = timeline.series("p50_ms")
    _, p99s_ms = timeline.series("p99_ms")
    moments = [
        Moment(time_s - began_s, p50_ms, p99_ms)
        for time_s, p50_ms, p99_ms in zip(times_s, p50s_ms, p99s_ms, strict=True)
    ]
    found_ms = latencies.percentiles_ms(_resolved_percentiles(len(latencies)))
    return LatencyRound(len(latencies), found_ms, _merged(moments))


def to_ack(load: LoadResult) -> LatencyRound:
    """From when each reading was due until its ack. Empty for a load without a schedule."""
    return of_histogram(load.latencies, load.timeline, load.series.start_us / 1e6)


def to_store(site: Site, series: Series) -> LatencyRound:
    """From when each reading was due to the end of the concentrator's commit."""
    return of_store_times(store_times(site, series), series.start_us)


def of_store_times(times: StoreTimes, start_us: int) -> LatencyRound:
    due_us, stored_us = times
    return of_samples((stored_us - start_us) / 1e6, (stored_us - due_us) / 1000)
