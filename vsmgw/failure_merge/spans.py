"""Stretches of time, and sets of them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from msgspec.structs import replace

from vsmgw.failurelog import Exposure

# Writers probe at different moments, so their times for one event differ by up to this.
SLACK = timedelta(seconds=2)
# A writer that runs adds to a file at least every ten minutes, so a live log lags by less.
LAG = timedelta(minutes=15)


class Span(NamedTuple):
    """A stretch of time."""

    start: datetime
    end: datetime

    @property
    def length(self) -> timedelta:
        return self.end - self.start

    def shifted(self, by: timedelta) -> "Span":
        return Span(self.start + by, self.end + by)


class Spans:
    """The union of some spans, in order. Gaps of up to `bridge` are closed."""

    def __init__(self, spans: Iterable[Span], bridge: timedelta = timedelta()) -> None:
        self.all: list[Span] = []
        for span in sorted(spans):
            last = self.all[-1] if self.all else None
            if last and span.start - last.end <= bridge:
                self.all[-1] = Span(last.start, max(last.end, span.end))
            else:
                self.all.append(span)
        self._starts = [span.start for span in self.all]
        self._ends = [span.end for span in self.all]

    def overlapping(self, window: Span) -> list[Span]:
        first = bisect_right(self._ends, window.start)
        return self.all[first : bisect_left(self._starts, window.end)]

    def first_after(self, moment: datetime) -> Span | None:
        """The first that ends after the moment."""
        index = bisect_right(self._ends, moment)
        return self.all[index] if index < len(self.all) else None

    def outside(self, window: Span) -> list[Span]:
        """The parts of the window that these leave free."""
        parts = []
        start = window.start
        for span in self.overlapping(window):
            parts.append(Span(start, span.start))
            start = span.end
        parts.append(Span(start, window.end))
        return [part for part in parts if part.start < part.end]


def joined_runs(exposures: Iterable[Exposure]) -> list[Exposure]:
    """Joins one service's stretches of one release that adjoin. What overlaps counts once."""
    runs: list[Exposure] = []
    for exposure in sorted(exposures, key=lambda exposure: exposure.start):
        last = runs[-1] if runs else None
        start = max(exposure.start, last.end) if last else exposure.start
        if exposure.end <= start:
            continue
        if last and last.end == start and last.version == exposure.version:
            runs[-1] = replace(last, end=exposure.end)
        else:
            runs.append(replace(exposure, start=start))
    return runs
