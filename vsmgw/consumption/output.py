"""Writes a report's rows as CSV or JSON. Numbers keep all of their digits."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC, tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import BinaryIO

import msgspec

from vsmgw.consumption.rows import COLUMNS, Row
from vsmgw.metering import money
from vsmgw.metering.spreadsheet import as_text
from vsmgw.metering.times import to_datetime

Cell = str | int | None

# Each meter has the same times. A year of quarter-hours fits.
_REMEMBERED_TIMES = 40_000
_NUMBERS = [COLUMNS.index(name) for name in ("value", "price", "cost", "standing_charge")]
_USERS_TEXTS = [COLUMNS.index(name) for name in ("label", "register", "note")]
_as_text = lru_cache(1024)(as_text)


@lru_cache(_REMEMBERED_TIMES)
def _times(time_us: int, zone: tzinfo) -> tuple[str, str]:
    """In UTC and on the wall clock. Whole seconds keep a column in one format."""
    moment = to_datetime(time_us)
    return f"{moment.astimezone(UTC):%FT%TZ}", f"{moment.astimezone(zone):%F %T}"


def _money(amount: Decimal | None) -> str | None:
    return None if amount is None else money.text(amount)


def cells(row: Row, zone: tzinfo) -> list[Cell]:
    """In the order of `COLUMNS`."""
    utc_from, local_from = _times(row.from_us, zone)
    utc_to, local_to = _times(row.to_us, zone)
    return [
        row.gateway,
        row.meter,
        row.obis,
        utc_from,
        utc_to,
        None if row.value is None else format(row.value, "f"),
        row.unit,
        row.quality.name.lower(),
        local_from,
        local_to,
        row.medium and row.medium.value,
        row.label,
        row.tenant,
        row.register,
        _money(row.charge.price),
        row.charge.per,
        _money(row.charge.cost),
        _money(row.charge.standing_charge),
        row.charge.currency,
        row.note,
    ]


def to_json(row: Row, zone: tzinfo) -> dict[str, Cell]:
    return dict(zip(COLUMNS, cells(row, zone), strict=True))


def write_json(file: BinaryIO, rows: Iterable[Row], zone: tzinfo) -> None:
    """One array, with a row on each line."""
    encode = msgspec.json.Encoder().encode
    file.write(b"[")
    separator = b"\n"
    for row in rows:
        file.write(separator + encode(to_json(row, zone)))
        separator = b",\n"
    file.write(b"\n]\n")


def write_csv(file: BinaryIO, rows: Iterable[Row], zone: tzinfo, *, decimal_comma: bool) -> None:
    # Decimal commas are for Excel, which reads UTF-8 only after a byte order mark.
    text = io.TextIOWrapper(file, "utf-8-sig" if decimal_comma else "utf-8", newline="")
    try:
        writer = csv.writer(text, delimiter=";" if decimal_comma else ",")
        writer.writerow(COLUMNS)
        for row in rows:
            found = cells(row, zone)
            for place in _USERS_TEXTS:
                if found[place]:
                    found[place] = _as_text(found[place])
            if decimal_comma:
                for place in _NUMBERS:
                    if found[place]:
                        found[place] = str(found[place]).replace(".", ",")
            writer.writerow(found)
    finally:
        text.detach()
