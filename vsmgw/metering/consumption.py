"""Energy by quarter-hour, day or month, for a household's charts."""

from bisect import bisect_right
from collections.abc import Iterable
from datetime import date, tzinfo
from decimal import Decimal
from itertools import pairwise
from typing import Any, Literal

from vsmgw.metering import periods, series
from vsmgw.metering.series import EXACT, EXPORTED, IMPORTED, Mark
from vsmgw.metering.times import format_time

Span = Literal["day", "month", "year"]
BARS: dict[Span, periods.Length] = {"day": "15m", "month": "day", "year": "month"}


def edges(span: Span, day: date, zone: tzinfo) -> list[int]:
    start_us, end_us = periods.around(periods.midnight(day, zone), span, zone)
    found = [start_us]
    while found[-1] < end_us:
        found.append(periods.around(found[-1], BARS[span], zone)[1])
    return found


def chart(marks: Iterable[Mark], bounds: list[int]) -> dict[str, Any]:
    """A bar without readings is null. Energy in a gap across bars counts in the total alone."""
    bars: list[dict[str, str | None]] = [
        {"from": format_time(start), "to": format_time(end)} for start, end in pairwise(bounds)
    ]
    totals, lines = {}, series.points(marks, (IMPORTED, EXPORTED))
    for name, line in zip(("imported_wh", "exported_wh"), lines.values(), strict=True):
        sums: dict[int | None, Decimal] = {}
        for one, other, energy in series.steps(line):
            if energy is not None:
                place = bisect_right(bounds, one.quarter_us) - 1
                key = place if other.quarter_us <= bounds[place + 1] else None
                sums[key] = EXACT.add(sums.get(key, 0), energy)
        for place, bar in enumerate(bars):
            bar[name] = format(sums[place], "f") if place in sums else None
        totals[name] = format(series.total(sums.values()), "f") if sums else None
    return {**totals, "bars": bars}
