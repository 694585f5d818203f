"""What was used in each quarter-hour, hour, day or month, for a household's charts."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Sequence
from datetime import date, tzinfo
from decimal import Decimal
from itertools import pairwise
from operator import attrgetter
from typing import Any, Literal

from vsmgw.metering import continuity, media, periods, series, swaps
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.lines import lines_of
from vsmgw.metering.periods import HOUR_US, QUARTER_US
from vsmgw.metering.series import EXACT, EXPORTED, IMPORTED, Point, QuarterValue
from vsmgw.metering.swaps import Swap
from vsmgw.metering.tenancies import ALL_TIME, Tenancy
from vsmgw.metering.times import MAX_US, format_time

Span = Literal["day", "month", "year"]
BARS: dict[Span, periods.Length] = {"day": "15m", "month": "day", "year": "month"}
# A meter that sends once a day has its nearest values this far outside of a chart.
MARGIN_US = 26 * HOUR_US


def has_chart(code: str) -> bool:
    return series.is_counter(code) or media.is_sub_meter(code)


def edges(span: Span, day: date, zone: tzinfo) -> list[int]:
    """Where the bars of the day, month or year that holds `day` begin, and where the last ends."""
    start_us, end_us = periods.around(periods.midnight(day, zone), span, zone)
    found = [start_us]
    while found[-1] < end_us:
        found.append(periods.around(found[-1], BARS[span], zone).end_us)
    return found


def hourly(quarter_edges: list[int]) -> list[int]:
    """The edges of a day's hours."""
    return [*quarter_edges[: -1 : HOUR_US // QUARTER_US], quarter_edges[-1]]


def suits_quarter_hours(values: Collection[QuarterValue], code: str) -> bool:
    """Only electricity does, and only if the meter sends its counters that often."""
    quarters = sorted({value.quarter_us for value in values})
    short_steps = [later for earlier, later in pairwise(quarters) if later - earlier < HOUR_US]
    return code == IMPORTED and 2 * len(short_steps) >= len(quarters) - 1


def _use_by_bar(line: Sequence[Point], bounds: Sequence[int]) -> dict[int | None, Decimal]:
    """By the bar's index. Under None is the use in gaps that reach across bars."""
    sums: dict[int | None, Decimal] = {}
    for earlier, later, used in series.steps(line):
        if used is not None and bounds[0] <= earlier.quarter_us and later.quarter_us <= bounds[-1]:
            index = bisect_right(bounds, earlier.quarter_us) - 1
            key = index if later.quarter_us <= bounds[index + 1] else None
            sums[key] = EXACT.add(sums.get(key, 0), used)
    return sums


def _gaps(line: Sequence[Point], bounds: Sequence[int]) -> list[dict[str, str]]:
    """The steps that reach across the edge of a bar, and whose use is known."""
    return [
        {
            "from": format_time(earlier.quarter_us),
            "to": format_time(later.quarter_us),
            "used": format(used, "f"),
        }
        for earlier, later, used in series.steps(line)
        if used is not None
        and bisect_right(bounds, earlier.quarter_us) != bisect_right(bounds, later.quarter_us - 1)
    ]


def _is_exact(line: Sequence[Point], start_us: int, end_us: int, *, is_running: bool) -> bool:
    """Whether all the use is known, from readings on both edges. A running time has no end yet."""
    first = bisect_left(line, start_us, key=attrgetter("quarter_us"))
    last = bisect_right(line, end_us, key=attrgetter("quarter_us")) - 1
    if first >= last or line[first].stretch != line[last].stretch:
        return False
    has_start = line[first].quarter_us == start_us and line[first].punctual
    has_end = line[last].quarter_us == end_us and line[last].punctual
    return has_start and (has_end or is_running)


def chart(
    values: Collection[QuarterValue],
    bounds: list[int],
    limits: PowerLimits,
    code: str = IMPORTED,
    entered_swaps: Sequence[Swap] = (),
    tenancy: Tenancy = ALL_TIME,
    now_us: int = MAX_US,
) -> dict[str, Any]:
    """A bar without readings is null. The use in a gap across bars counts in the total alone.

    `used` is that of the counter `code`.
    """
    bars: list[dict[str, str | bool | None]] = [
        {"from": format_time(start), "to": format_time(end)} for start, end in pairwise(bounds)
    ]
    as_read = lines_of(values, (IMPORTED, EXPORTED, code), swaps.times_us(entered_swaps))
    lines = {
        each: continuity.checked(
            swaps.joined(line, each, entered_swaps, limits), limits.of_line(each, line)
        )
        for each, line in as_read.items()
    }
    totals = {}
    for name, each in (("imported_wh", IMPORTED), ("exported_wh", EXPORTED), ("used", code)):
        sums = _use_by_bar(lines[each], bounds)
        for index, bar in enumerate(bars):
            bar[name] = format(sums[index], "f") if index in sums else None
        totals[name] = format(series.total(sums.values()), "f") if sums else None
    line = lines[code]

    def is_exact(start_us: int, end_us: int) -> bool:
        start_us = max(start_us, tenancy.from_us)
        end_us = min(end_us, tenancy.to_us)
        return _is_exact(line, start_us, end_us, is_running=end_us > now_us)

    for bar, (start_us, end_us) in zip(bars, pairwise(bounds), strict=True):
        bar["exact"] = is_exact(start_us, end_us)
    return {
        **totals,
        "exact": is_exact(bounds[0], bounds[-1]),
        "obis": code,
        "unit": line[0].unit if line else None,
        "bars": bars,
        "gaps": _gaps(line, bounds),
    }
