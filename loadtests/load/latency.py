"""Latencies in an HDR histogram, and over time."""

from collections.abc import Sequence

import msgspec
import numpy as np
from hdrh.histogram import HdrHistogram
from numpy.typing import ArrayLike

_MAX_US = 3600 * 10**6
# Three decimal digits need so many bits.
_SIGNIFICANT_BITS = 11
_MAX_POINTS = 1500
_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p99.9": 99.9, "max": 100}


class Latencies:
    """Any number of latencies, to three significant digits."""

    def __init__(self) -> None:
        self._histogram = HdrHistogram(1, _MAX_US, 3)

    def add(self, latencies_us: ArrayLike) -> None:
        values = np.clip(np.asarray(latencies_us, dtype=np.int64), 1, _MAX_US)
        # Rounded to what the histogram resolves, far fewer distinct values are left to record.
        _, bit_lengths = np.frexp(values)
        shift = np.maximum(bit_lengths - _SIGNIFICANT_BITS, 0)
        distinct, counts = np.unique(values >> shift << shift, return_counts=True)
        for value, count in zip(distinct, counts, strict=True):
            self._histogram.record_value(int(value), int(count))

    def __len__(self) -> int:
        return int(self._histogram.get_total_count())

    def percentiles_ms(self, percents: Sequence[float]) -> list[float]:
        found = self._histogram.get_percentile_to_value_dict(list(percents))
        return [found[percent] / 1000 for percent in percents]

    def count_within(self, limit_ms: float) -> int:
        """How many are no longer than this."""
        return sum(
            int(each.count_at_value_iterated_to)
            for each in self._histogram.get_recorded_iterator()
            if each.value_iterated_to <= 1000 * limit_ms
        )

    def summary_ms(self) -> dict[str, float]:
        if not self:
            return {}
        found = self._histogram.get_percentile_to_value_dict(list(_PERCENTILES.values()))
        return {name: found[percent] / 1000 for name, percent in _PERCENTILES.items()}


class Point(msgspec.Struct):
    time_s: float
    values: dict[str, float]


class Timeline:
    """Named values over time. In a long run, neighbours merge and keep their higher values."""

    def __init__(self) -> None:
        self._points: list[Point] = []
        self._width_s = 0.0

    def add(self, time_s: float, **values: float) -> None:
        last = self._points[-1] if self._points else None
        if last is None or time_s - last.time_s >= self._width_s:
            self._points.append(Point(time_s, values))
        else:
            for name, value in values.items():
                last.values[name] = max(value, last.values.get(name, value))
        if len(self._points) > _MAX_POINTS:
            self._halve(time_s)

    def _halve(self, now_s: float) -> None:
        points = self._points
        self._points = []
        self._width_s = 2 * (now_s - points[0].time_s) / _MAX_POINTS
        for point in points:
            self.add(point.time_s, **point.values)

    def series(self, name: str) -> tuple[list[float], list[float]]:
        """The times that have a value of this name, and those values."""
        points = [point for point in self._points if name in point.values]
        return [point.time_s for point in points], [point.values[name] for point in points]
