"""Energy by quarter-hour, day or month, for a household's charts."""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from datetime import date, tzinfo
from decimal import Decimal
from itertools import pairwise
from typing import Any, Literal

from vsmgw.metering import continuity, periods, series
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.series import EXACT, EXPORTED, IMPORTED, Point, QuarterValue
from vsmgw.metering.times import format_time

Span = Literal["day", "month", "year"]
BARS: dict[Span, periods.Length] = {"day": "15m", "month": "day", "year": "month"}


def edges(span: Span, day: date, zone: tzinfo) -> list[int]:
    """Where the bars of the day, month or year that holds `day` begin, and where the last ends."""
    start_us, end_us = periods.around(periods.midnight(day, zone), span, zone)
    found = [start_us]
    while found[-1] < end_us:
        found.append(periods.around(found[-1], BARS[span], zone).end_us)
    return found


def _energy_by_bar(line: Sequence[Point], bounds: Sequence[int]) -> dict[int | None, Decimal]:
    """By the bar's index. Under None is the energy of gaps that reach across bars."""
    sums: dict[int | None, Decimal] = {}
    for earlier, later, energy in series.steps(line):
        if energy is not None:
            index = bisect_right(bounds, earlier.quarter_us) - 1
            key = index if later.quarter_us <= bounds[index + 1] else None
            sums[key] = EXACT.add(sums.get(key, 0), energy)
    return sums


def chart(
    values: Collection[QuarterValue], bounds: list[int], limits: PowerLimits
) -> dict[str, Any]:
    """A bar without readings is null. Energy in a gap across bars counts in the total alone."""
    bars: list[dict[str, str | None]] = [
        {"from": format_time(start), "to": format_time(end)} for start, end in pairwise(bounds)
    ]
    lines = series.points(values, (IMPORTED, EXPORTED))
    totals = {}
    for name, code in (("imported_wh", IMPORTED), ("exported_wh", EXPORTED)):
        sums = _energy_by_bar(continuity.checked(lines[code], limits), bounds)
        for index, bar in enumerate(bars):
            bar[name] = format(sums[index], "f") if index in sums else None
        totals[name] = format(series.total(sums.values()), "f") if sums else None
    return {**totals, "bars": bars}
