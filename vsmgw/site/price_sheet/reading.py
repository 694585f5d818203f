"""Finds a file's columns, and gives each quarter-hour its price."""

import re
from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.metering.periods import QUARTER_US, Period
from vsmgw.metering.times import format_time
from vsmgw.sheets import Record, Sheet, fold, read_sheet
from vsmgw.site.price_sheet import amounts, stamps, times
from vsmgw.site.price_sheet.options import Options

# Over five years.
MAX_QUARTERS = 200_000
_START_HEADINGS = (
    *("start", "from", "begin", "start time", "start date", "timestamp", "datetime", "date time"),
    *("time utc", "start utc", "timestamp utc", "datetime utc", "valid from", "starts at"),
    *("MTU", "delivery start", "delivery period", "period", "interval", "hour"),
    *("Zeit", "Uhrzeit", "Zeitpunkt", "Zeitstempel", "Zeitraum", "von", "Beginn", "Anfang"),
    *("Datum von", "Zeit von", "Startzeit"),
)
_END_HEADINGS = (
    *("to", "until", "end time", "end date", "end utc", "valid to", "delivery end"),
    *("bis", "Ende", "Datum bis", "Zeit bis", "Endzeit"),
)
_TIME_COLUMNS = {
    "time": _START_HEADINGS,
    "end": _END_HEADINGS,
    "date": ("day", "delivery day", "delivery date", "Datum", "Tag", "Liefertag"),
    "zone": ("time zone", "Zeitzone", "Zeitzone von"),
    "end zone": ("Zeitzone bis",),
    "currency": ("Währung",),
}
_PRICE_WORD = re.compile("price|preis|pris|prijs|prix", re.IGNORECASE)


class PriceSheet(NamedTuple):
    """What a file says."""

    currency: str
    # For one kWh, by the start of their quarter-hour.
    prices: dict[int, Decimal]
    # The heading of their column.
    column: str


def _price_heading(others: Sequence[str], asked: str | None) -> str:
    """`others` are the headings that say nothing of time."""
    if asked is not None:
        exact = [heading for heading in others if fold(heading) == fold(asked)]
        found = exact or [heading for heading in others if fold(asked) in fold(heading)]
    else:
        named = [each for each in others if amounts.names_unit(each) or _PRICE_WORD.search(each)]
        found = named or list(others)
    if not others:
        raise InputError("the header has no column for the price")
    if len(found) != 1:
        choices = "; ".join(f"{heading!r:.60}" for heading in (found or others)[:20])
        raise InputError(f"say with --column which has the prices: {choices}")
    return found[0]


def _sheet(path: Path, options: Options) -> Sheet:
    """The price's heading can be anything, so a first look finds the header by the others."""
    try:
        first_look = read_sheet(path, _TIME_COLUMNS, [], sheet=options.sheet)
    except InputError as error:
        problem, is_headless, _ = str(error).partition("must name the columns")
        if is_headless:
            raise InputError(f"{problem}must name a column time, and one for the price") from None
        raise
    try:
        if not first_look.headings.keys() & {"time", "date"}:
            raise InputError("the header has no column time, for when each price begins")
        heading = _price_heading(first_look.unknown_headings, options.column)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # No other heading is taken for it under this name.
    sheet = read_sheet(path, {**_TIME_COLUMNS, heading: ()}, [heading], sheet=options.sheet)
    for record in sheet.records:
        record.cells["price"] = record[heading]
    sheet.headings["price"] = heading
    return sheet


def _check_rows(records: Sequence[Record], currency: str) -> None:
    for record in records:
        if record.is_too_wide:
            raise InputError(
                f"row {record.number} has more cells than the header: "
                "a decimal comma needs semicolons between the cells, or quotation marks"
            )
        if record["currency"].text.upper() not in ("", currency):
            found = record["currency"].text
            raise InputError(f"row {record.number} is in {found:.20}, and not in {currency}")


def _zone(sheet: Sheet, options: Options) -> tzinfo:
    headings = f"{sheet.headings.get('time', '')} {sheet.headings.get('date', '')}"
    return options.zone or stamps.zone_in_heading(headings) or options.site_zone


def _by_quarter(
    records: Sequence[Record], spans: Sequence[Period | None], prices: Sequence[Decimal | None]
) -> dict[int, Decimal]:
    found: dict[int, Decimal] = {}
    for record, span, price in zip(records, spans, prices, strict=True):
        if price is None:
            continue
        if span is None:
            raise InputError(f"row {record.number}: the clocks skip its time: give --timezone")
        for quarter_us in range(*span, QUARTER_US):
            if found.setdefault(quarter_us, price) != price:
                raise InputError(
                    f"row {record.number}: another row has another price "
                    f"for {format_time(quarter_us)}"
                )
        if len(found) > MAX_QUARTERS:
            raise InputError(f"it has more than the limit of {MAX_QUARTERS:,} quarter-hours")
    if not found:
        raise InputError("no row has a price")
    return found


def read(path: Path, options: Options) -> PriceSheet:
    """Raises InputError. A row without a price leaves a gap."""
    sheet = _sheet(path, options)
    heading = sheet.headings["price"]
    try:
        unit = amounts.unit_of(heading, options)
        _check_rows(sheet.records, unit.currency)
        spans = times.spans_of(sheet.records, _zone(sheet, options), options)
        prices = amounts.prices_of(sheet.records, unit, options)
        return PriceSheet(unit.currency, _by_quarter(sheet.records, spans, prices), heading)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
