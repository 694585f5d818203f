"""One counter's consumption as bars, worked out as `vsmgw consumption` does."""

from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal
from typing import NamedTuple

from vsmgw.console import wording
from vsmgw.console.charts import Chart, TimeAxis, ValueAxis
from vsmgw.console.days import Days
from vsmgw.console.sources import Sources
from vsmgw.consumption.curve import Quality
from vsmgw.consumption.decoding import has_counters
from vsmgw.consumption.report import Report
from vsmgw.consumption.request import By, Request
from vsmgw.consumption.rows import Row
from vsmgw.errors import VsmgwError
from vsmgw.metering import media, series
from vsmgw.metering.periods import QUARTER_US, SECOND_US, Period
from vsmgw.site import prices
from vsmgw.site.backend import open_backend
from vsmgw.storage.scanner import Columns, Configured, Scanner

# A year of a meter that sends every second takes about one for each quarter-hour.
MAX_READINGS = 100_000
_BAR_NAMES: dict[By, str] = {"15m": "quarter-hour", "hour": "hour", "day": "day", "month": "month"}


class Usage(NamedTuple):
    """What a counter has counted in a range of days."""

    bar_name: str
    chart: Chart
    rows: list[Row]
    # The sum of what is known, with its unit.
    total: str
    is_complete: bool


class _RationedScanner:
    """Ends a report that would read more than a page may wait for."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._left = MAX_READINGS

    def page(self, meter: str, from_us: int, to_us: int, limit: int) -> Columns:
        return self._count(self._scanner.page(meter, from_us, to_us, limit))

    def probe(
        self,
        meter: str,
        from_us: int,
        to_us: int,
        *,
        next_from_us: Sequence[int],
        last_before_us: Sequence[int],
    ) -> Columns:
        columns = self._scanner.probe(
            meter, from_us, to_us, next_from_us=next_from_us, last_before_us=last_before_us
        )
        return self._count(columns)

    def configurations(self, gateway: str) -> list[Configured]:
        return self._scanner.configurations(gateway)

    def _count(self, columns: Columns) -> Columns:
        self._left -= len(columns.times_us)
        if self._left < 0:
            raise VsmgwError(
                "this range has too many readings: choose a shorter one, or run `vsmgw consumption`"
            )
        return columns


def _bar_length(days: Days, code: str) -> By:
    if days.length == 1 and media.is_electric(code):
        return "15m"
    if days.length <= 7:
        return "hour"
    return "day" if days.length <= 366 else "month"


def usage_of(sources: Sources, meter: str, code: str, days: Days, known: Period) -> Usage | None:
    """`known` is the part of the days that can have readings. Raises VsmgwError."""
    from_us = known.start_us - known.start_us % SECOND_US
    to_us = known.end_us - known.end_us % QUARTER_US
    if from_us >= to_us:
        return None
    by = _bar_length(days, code)
    request = Request(from_us, to_us, by, meters=(meter,), codes=(code,))
    request.check()
    (subject,) = request.subjects(sources.registry)
    site = sources.site
    with open_backend(site).reader() as reader, reader.scanner(has_counters) as scanner:
        report = Report(reader, _RationedScanner(scanner), site.config, prices.load(site), request)
        rows = list(report.rows(subject))
    counted = [row for row in rows if row.value is not None]
    if not counted:
        return None
    # The device before a swap may have counted in another unit.
    unit = counted[-1].unit
    rows = [row if row.unit == unit else _as_missing(row) for row in rows]
    total = series.total(row.value for row in rows if row.value is not None)
    chart = _chart(rows, unit, days.period(sources.zone), sources.zone)
    is_complete = all(row.quality < Quality.INCOMPLETE for row in rows)
    return Usage(_BAR_NAMES[by], chart, rows, wording.quantity(total, unit), is_complete)


def _as_missing(row: Row) -> Row:
    return row._replace(value=None, quality=Quality.MISSING)


def _chart(rows: Sequence[Row], unit: str | None, period: Period, zone: tzinfo) -> Chart:
    amounts = [wording.in_display_unit(row.value or Decimal(0), unit) for row in rows]
    chart = Chart(
        "Consumption, as `vsmgw consumption` lists it",
        wording.display_unit(unit),
        TimeAxis(period, zone),
        ValueAxis([Decimal(0), *amounts]),
    )
    for row, amount in zip(rows, amounts, strict=True):
        span = Period(row.from_us, row.to_us)
        start = wording.local_time(row.from_us, zone)
        quality = row.quality.name.lower()
        if row.value is None:
            chart.add_band("missing", f"From {start}: unknown", span)
        else:
            title = f"From {start}: {wording.quantity(row.value, unit)}, {quality}"
            chart.add_bar(f"bar {quality}", title, span, amount)
    return chart
