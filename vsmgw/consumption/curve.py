"""What a counter has counted up to any time, and so in any period.

The *count* is the counter's value, less the steps that were no use: its breaks, and the steps from
one device to the next. A period's use is the difference of the counts at its ends. Neighbouring
periods take the same count at the time that they share, so the parts always sum to the whole.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Sequence
from decimal import Decimal
from enum import IntEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

from vsmgw.consumption.line import Line, nearest, steps
from vsmgw.consumption.remarks import Remark
from vsmgw.metering import series
from vsmgw.metering.interpolation import Sample, part_way
from vsmgw.metering.series import EXACT

# For a moment, a household may draw this many times its highest rate between two readings.
_PEAK_FACTOR = 3
_ZERO = Decimal(0)


class Quality(IntEnum):
    """From the best to the worst. The names are public, in lower case."""

    MEASURED = 0
    INTERPOLATED = 1
    INCOMPLETE = 2
    MISSING = 3


class Use(NamedTuple):
    """What was counted in a period. If it is incomplete, `value` is the part that is known."""

    value: Decimal | None
    quality: Quality
    lacks_start: bool = False
    lacks_end: bool = False
    # The time of the first value after its first break.
    break_us: int | None = None


class _Position(NamedTuple):
    """A count. It lies on the value with the index `place`, or between that and the next."""

    place: int
    counted: Decimal
    is_between: bool = False

    @property
    def half_steps(self) -> int:
        return 2 * self.place + 1 if self.is_between else 2 * self.place


class Curve:
    """A validated line. `breaks` and `swaps` are the indexes of the values that follow one.

    The use across a break is unknown, and that across a swap is zero. Nothing is told of the time
    before `known_from_us`.
    """

    def __init__(
        self,
        line: Line,
        breaks: Collection[int],
        swaps: Collection[int],
        gap_limit_us: int,
        known_from_us: int,
        remarks: Sequence[Remark] = (),
    ) -> None:
        self.remarks = remarks
        self._line = line
        self._gap_limit_us = gap_limit_us
        self._known_from_us = known_from_us
        self._breaks = sorted(breaks)
        self._cut_set = {*breaks, *swaps}
        self._cuts = sorted(self._cut_set)
        cut_steps = (EXACT.subtract(line.value(cut), line.value(cut - 1)) for cut in self._cuts)
        self._skipped = list(accumulate(cut_steps, EXACT.add, initial=_ZERO))
        self._last_asked: tuple[int, _Position | None] | None = None

    def has_values(self, start_us: int, end_us: int) -> bool:
        times_us = self._line.times_us
        return bisect_left(times_us, start_us) < bisect_left(times_us, end_us)

    def use(self, start_us: int, end_us: int) -> Use:
        if end_us <= self._known_from_us:
            return Use(None, Quality.MISSING, lacks_start=True, lacks_end=True)
        if start_us < self._known_from_us:
            rest = self.use(self._known_from_us, end_us)
            return rest._replace(quality=max(rest.quality, Quality.INCOMPLETE), lacks_start=True)
        start = self._position(start_us)
        end = self._position(end_us)
        first = start or self._on(bisect_left(self._line.times_us, start_us))
        last = end or self._on(bisect_right(self._line.times_us, end_us) - 1)
        if first is None or last is None:
            return Use(None, Quality.MISSING, start is None, end is None)
        value = EXACT.subtract(last.counted, first.counted)
        breaks = _between(self._breaks, first.place, last.place)
        if start and end and not breaks:
            is_estimate = start.is_between or end.is_between
            return Use(value, Quality.INTERPOLATED if is_estimate else Quality.MEASURED)
        break_us = self._line.times_us[breaks[0]] if breaks else None
        cuts = _between(self._cuts, first.place, last.place)
        if last.half_steps - first.half_steps <= 2 * len(cuts):
            return Use(None, Quality.MISSING, start is None, end is None, break_us)
        return Use(value, Quality.INCOMPLETE, start is None, end is None, break_us)

    def amounts(self, edges_us: Sequence[int]) -> list[Decimal | None]:
        """The known use from each edge to the next. It is quicker than `use` for each."""
        positions = [
            self._find(at_us) if at_us >= self._known_from_us else None for at_us in edges_us
        ]
        return [
            EXACT.subtract(end.counted, start.counted) if start and end else self.use(*period).value
            for period, (start, end) in zip(pairwise(edges_us), pairwise(positions), strict=True)
        ]

    def counter_at(self, time_us: int) -> Sample | None:
        """What the counter showed, and when: a measured value has the time of its reading."""
        position = self._position(time_us)
        if position is None:
            return None
        if position.is_between:
            return Sample(time_us, self._interpolated(time_us, position.place + 1))
        return self._sample(position.place)

    def last_before(self, time_us: int) -> Sample | None:
        after = bisect_left(self._line.times_us, time_us)
        return self._sample(after - 1) if after else None

    def _sample(self, index: int) -> Sample:
        return Sample(self._line.times_us[index], self._line.value(index))

    def is_estimated_at(self, time_us: int) -> bool:
        position = self._position(time_us)
        return position is not None and position.is_between

    def error(self, start_us: int, end_us: int) -> float:
        """How far interpolation at its ends may have moved a complete period's use."""
        start = self._position(start_us)
        end = self._position(end_us)
        assert start is not None
        assert end is not None
        peak_rate = _PEAK_FACTOR * self._highest_rate(start.place, end.place + 1)
        start_below, start_above = self._leeway(start, start_us, peak_rate)
        end_below, end_above = self._leeway(end, end_us, peak_rate)
        return max(start_below + end_above, start_above + end_below)

    def _highest_rate(self, first: int, last: int) -> float:
        rises = steps(self._line.levels[first : last + 1])
        spans_us = steps(self._line.times_us[first : last + 1])
        rates = (
            rise / span_us
            for index, (rise, span_us) in enumerate(zip(rises, spans_us, strict=True), first + 1)
            if index not in self._cut_set
        )
        return max(rates, default=0)

    def _leeway(self, position: _Position, time_us: int, peak_rate: float) -> tuple[float, float]:
        """How far the true value may lie below the estimate, and how far above."""
        if not position.is_between:
            return 0, 0
        index = position.place
        rise = self._line.levels[index + 1] - self._line.levels[index]
        before_us = time_us - self._line.times_us[index]
        after_us = self._line.times_us[index + 1] - time_us
        estimate = rise * before_us / (before_us + after_us)
        least = max(rise - peak_rate * after_us, 0)
        most = min(peak_rate * before_us, rise)
        return estimate - least, most - estimate

    def _position(self, time_us: int) -> _Position | None:
        """None if it is unknown."""
        # One period's end is the next one's start.
        if self._last_asked is None or self._last_asked[0] != time_us:
            self._last_asked = (time_us, self._find(time_us))
        return self._last_asked[1]

    def _find(self, time_us: int) -> _Position | None:
        times_us = self._line.times_us
        punctual = nearest(times_us, time_us)
        if punctual is not None:
            return self._on(punctual)
        after = bisect_left(times_us, time_us)
        if not 0 < after < len(times_us) or after in self._cut_set:
            return None
        if times_us[after] - times_us[after - 1] > self._gap_limit_us:
            return None
        count = self._count(after - 1, self._interpolated(time_us, after))
        return _Position(after - 1, count, is_between=True)

    def _interpolated(self, time_us: int, after: int) -> Decimal:
        """Register by register, so that a total stays the exact sum of its registers."""
        line = self._line
        passed_us = time_us - line.times_us[after - 1]
        span_us = line.times_us[after] - line.times_us[after - 1]
        if not line.has_same_parts(after - 1, after):
            return part_way(line.value(after - 1), line.value(after), passed_us, span_us)
        pairs = zip(line.parts(after - 1), line.parts(after), strict=True)
        return series.total(
            part_way(earlier, later, passed_us, span_us) for earlier, later in pairs
        )

    def _on(self, index: int) -> _Position | None:
        if not 0 <= index < len(self._line):
            return None
        return _Position(index, self._count(index, self._line.value(index)))

    def _count(self, index: int, value: Decimal) -> Decimal:
        if not self._cuts:
            return value
        return EXACT.subtract(value, self._skipped[bisect_right(self._cuts, index)])


def _between(indexes: list[int], first: int, last: int) -> list[int]:
    """Those of the steps from the value at `first` to that at `last`."""
    if not indexes:
        return indexes
    return indexes[bisect_right(indexes, first) : bisect_right(indexes, last)]


# Of a counter without any value.
NO_CURVE = Curve(Line(), (), (), gap_limit_us=0, known_from_us=0)
