"""The rows of an xlsx workbook."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from vsmgw.analysis.tables.grid import HEAD, Grid, Row, cell_text, filled
from vsmgw.analysis.tables.names import known_names
from vsmgw.errors import InputError
from vsmgw.sheets.workbook import MAX_COLUMNS, damage_reported, open_sheets


def workbook_grid(content: bytes, sheet: str | None) -> Grid:
    return Grid(filled(_rows(content, sheet)))


def _rows(content: bytes, name: str | None) -> Iterator[Row]:
    with damage_reported():
        yield from _cells(_choose_sheet(open_sheets(content), name))


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    if name:
        found = [sheet for sheet in sheets if sheet.title.casefold() == name.casefold()]
    else:
        heads = [(sheet, list(islice(filled(_cells(sheet)), HEAD))) for sheet in sheets]
        with_header = [
            sheet for sheet, head in heads if any(known_names(cells) for _, cells in head)
        ]
        not_empty = [sheet for sheet, head in heads if head]
        found = with_header or not_empty or sheets[:1]
    if len(found) != 1:
        titles = ", ".join(sheet.title for sheet in found or sheets)
        raise InputError(f"choose a sheet with --sheet: {titles}")
    return found[0]


def _cells(sheet: Any) -> Iterator[Row]:
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [cell_text(value) for value in values[:MAX_COLUMNS]]
