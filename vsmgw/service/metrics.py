"""Plain counters for the hot path. prometheus-client loads and renders them on the first scrape."""

import time
from bisect import bisect_left
from collections import Counter as Tally
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

from vsmgw import __version__

_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 900, 86400)
_RECENT_SAMPLES = 1024


class Counter:
    """A count that callers raise by adding to `value`. `text` is its help text."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.text = text
        self.value = 0


class CauseCounter:
    """A count for each value of the label `cause`."""

    def __init__(self, name: str, text: str, causes: Iterable[str]) -> None:
        self.name = name
        self.text = text
        # Known causes start at zero, or a rate would miss their first event.
        self.by_cause = Tally(dict.fromkeys(causes, 0))


class Histogram:
    """Durations in fixed buckets. It also keeps the latest ones, for a recent median."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.text = text
        self.counts = [0] * (len(_BOUNDS_S) + 1)
        self.sum_s = 0.0
        self._recent: deque[tuple[float, float]] = deque(maxlen=_RECENT_SAMPLES)

    def observe(self, seconds: float, times: int = 1) -> None:
        seconds = max(seconds, 0.0)
        self.counts[bisect_left(_BOUNDS_S, seconds)] += times
        self.sum_s += seconds * times
        self._recent.append((time.monotonic(), seconds))

    def recent_median_s(self, window_s: float) -> float | None:
        since = time.monotonic() - window_s
        samples = sorted(seconds for at, seconds in self._recent if at >= since)
        return samples[len(samples) // 2] if samples else None


class Info:
    """A constant 1 named `name`_info, whose labels a query joins to the process's other series."""

    def __init__(self, name: str, text: str, **labels: str) -> None:
        self.name = name
        self.text = text
        self.labels = labels


Instrument = Counter | CauseCounter | Histogram | Info
# By name: the help text, and the value if there is one now.
Gauges = Mapping[str, tuple[str, float | None]]


def render(instruments: Iterable[Instrument], gauges: Gauges) -> bytes:
    from prometheus_client import CollectorRegistry, ProcessCollector, core, generate_latest

    def families() -> Iterator[Any]:
        yield core.InfoMetricFamily("vsmgw_build", "The running version", {"version": __version__})
        for each in instruments:
            if isinstance(each, Counter):
                yield core.CounterMetricFamily(each.name, each.text, each.value)
            elif isinstance(each, Info):
                yield core.InfoMetricFamily(each.name, each.text, each.labels)
            elif isinstance(each, CauseCounter):
                family = core.CounterMetricFamily(each.name, each.text, labels=["cause"])
                for cause, count in sorted(dict(each.by_cause).items()):
                    family.add_metric([cause], count)
                yield family
            else:
                labels = [*(str(float(bound)) for bound in _BOUNDS_S), "+Inf"]
                buckets = list(zip(labels, accumulate(list(each.counts)), strict=True))
                yield core.HistogramMetricFamily(each.name, each.text, buckets, each.sum_s)
        for name, (text, value) in gauges.items():
            yield core.GaugeMetricFamily(name, text, value)

    class Collector:
        collect = staticmethod(families)

    registry = CollectorRegistry()
    registry.register(Collector())
    ProcessCollector(registry=registry)
    return generate_latest(registry)
