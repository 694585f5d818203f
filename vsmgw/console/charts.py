"""Lays out charts over time. Places are in percent of the plot, so a chart fits any width.

`templates/chart.html` draws them. Values become floats only here, for their places.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import NamedTuple

from vsmgw.console import wording
from vsmgw.metering import periods
from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US, Length, Period
from vsmgw.metering.series import EXACT
from vsmgw.metering.times import to_datetime

_VALUE_STEPS = 4
_MAX_TIME_TICKS = 8
# A label nearer to the plot's edge would be cut off.
_LABEL_MARGIN_PERCENT = 3
_BAR_SHARE = 0.85
_FLAT_BAR_PERCENT = 0.6


class Point(NamedTuple):
    """One value of a line."""

    time_us: int
    value: Decimal


class Tick(NamedTuple):
    """A label on the time axis."""

    x: float
    label: str


class Line(NamedTuple):
    """An SVG path, and its class in the style sheet."""

    style: str
    path: str


class Box(NamedTuple):
    """A bar, or a band over the whole height. `title` shows when it is pointed at."""

    style: str
    title: str
    x: float
    width: float
    y: float = 0
    height: float = 100


class Mark(NamedTuple):
    """An upright line at a time."""

    style: str
    title: str
    x: float


class _TickStep(NamedTuple):
    """A tick at every so many periods of one length."""

    length: Length
    about_us: int
    every: Sequence[int]
    pattern: str


_TICK_STEPS = (
    _TickStep("1m", MINUTE_US, (1, 2, 5, 10, 15, 30), "%H:%M"),
    _TickStep("hour", HOUR_US, (1, 2, 3, 6, 12), "%H:%M"),
    _TickStep("day", DAY_US, (1, 2, 4, 7, 14), "%-d %b"),
    _TickStep("month", 30 * DAY_US, (1, 2, 3, 6), "%b %Y"),
    _TickStep("year", 365 * DAY_US, (1, 2, 5, 10, 100, 2000), "%Y"),
)


class TimeAxis:
    """Places times from left to right."""

    def __init__(self, period: Period, zone: tzinfo) -> None:
        self.period = period
        self._zone = zone
        self._length_us = max(period.end_us - period.start_us, 1)

    def x(self, time_us: int) -> float:
        share = (time_us - self.period.start_us) / self._length_us
        return round(100 * min(max(share, 0), 1), 3)

    def band(self, style: str, title: str, period: Period) -> Box:
        left = self.x(period.start_us)
        return Box(style, title, left, round(self.x(period.end_us) - left, 3))

    @property
    def ticks(self) -> list[Tick]:
        step, every = self._tick_step()
        ticks = []
        for index, time_us in enumerate(self._starts(step.length)):
            moment = to_datetime(time_us).astimezone(self._zone)
            position = {"1m": moment.minute, "hour": moment.hour}.get(step.length, index)
            x = self.x(time_us)
            if position % every or not _LABEL_MARGIN_PERCENT <= x <= 100 - _LABEL_MARGIN_PERCENT:
                continue
            is_new_day = step.about_us < DAY_US and (moment.hour, moment.minute) == (0, 0)
            ticks.append(Tick(x, moment.strftime("%-d %b" if is_new_day else step.pattern)))
        return ticks

    def _tick_step(self) -> tuple[_TickStep, int]:
        return next(
            (step, every)
            for step in _TICK_STEPS
            for every in step.every
            if self._length_us <= _MAX_TIME_TICKS * every * step.about_us
        )

    def _starts(self, length: Length) -> Iterator[int]:
        time_us = periods.around(self.period.start_us, length, self._zone).start_us
        while time_us < self.period.end_us:
            yield time_us
            time_us = periods.around(time_us, length, self._zone).end_us


class ValueAxis:
    """Places values from bottom to top, between round numbers."""

    def __init__(self, values: Iterable[Decimal], smallest_step: Decimal = Decimal(0)) -> None:
        ordered = sorted(values) or [Decimal(0)]
        spread = EXACT.subtract(ordered[-1], ordered[0])
        self._step = max(_round_step(spread), smallest_step)
        self._low = int(EXACT.divide(ordered[0], self._step).to_integral_value(ROUND_FLOOR))
        high = int(EXACT.divide(ordered[-1], self._step).to_integral_value(ROUND_CEILING))
        self._high = max(high, self._low + 1)

    def y(self, value: Decimal) -> float:
        steps_from_top = EXACT.subtract(self._high, EXACT.divide(value, self._step))
        return round(100 * float(steps_from_top) / (self._high - self._low), 2)

    @property
    def labels(self) -> list[str]:
        """From the top, evenly spaced."""
        steps = range(self._high, self._low - 1, -1)
        return [wording.number(EXACT.multiply(step, self._step)) for step in steps]


def _round_step(spread: Decimal) -> Decimal:
    if not spread:
        return Decimal(1)
    rough = spread / _VALUE_STEPS
    candidates = (Decimal(digit).scaleb(rough.adjusted()) for digit in (1, 2, 5, 10))
    return next(step for step in candidates if step >= rough).normalize()


@dataclass
class Chart:
    """All that is drawn in one plot. `description` stands for it where it cannot be seen."""

    description: str
    unit: str
    times: TimeAxis
    values: ValueAxis
    boxes: list[Box] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)

    def add_line(self, style: str, points: Sequence[Point]) -> None:
        """A single point becomes a dot."""
        places = [f"{self.times.x(time_us)} {self.values.y(value)}" for time_us, value in points]
        if len(set(places)) == 1:
            self.lines.append(Line(f"{style} dot", f"M{places[0]}h0"))
        else:
            self.lines.append(Line(style, "M" + "L".join(places)))

    def add_band(self, style: str, title: str, period: Period) -> None:
        self.boxes.append(self.times.band(style, title, period))

    def add_mark(self, style: str, title: str, time_us: int) -> None:
        self.marks.append(Mark(style, title, self.times.x(time_us)))

    def add_bar(self, style: str, title: str, period: Period, value: Decimal) -> None:
        top, bottom = sorted((self.values.y(value), self.values.y(Decimal(0))))
        band = self.times.band(style, title, period)
        # A bar of nothing still shows, since zero is not unknown.
        height = max(round(bottom - top, 2), _FLAT_BAR_PERCENT)
        width = round(band.width * _BAR_SHARE, 3)
        self.boxes.append(band._replace(y=round(bottom - height, 2), height=height, width=width))

    @property
    def has_bars(self) -> bool:
        return any(box.style.startswith("bar") for box in self.boxes)

    @property
    def styles(self) -> set[str]:
        """A legend names only what is there."""
        return {box.style for box in self.boxes} | {mark.style for mark in self.marks}
