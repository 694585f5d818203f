"""Cells that are merged down a column, as a flat's id beside its meters.

A workbook has their value only in the top cell, and lists the merged ranges after all rows.
openpyxl does not give that list for a sheet that it streams, so it is read here.
"""

import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from vsmgw.sheets.cells import EMPTY, Cell, CellRow

_RANGE = re.compile(
    rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,2})(\d{1,7}):[A-Z]{1,3}(\d{1,7})["']"""
)
_CHUNK_BYTES = 1 << 20
# More than a range's tag takes, since one may lie across two chunks.
_OVERLAP_BYTES = 200

# By the number of their top row and then the place of their column, the number of their last row.
Merges = dict[int, dict[int, int]]


class _Open(NamedTuple):
    """A merged cell whose top row has been read."""

    cell: Cell
    last_row: int


def read_merges(sheet_xml: IO[bytes]) -> Merges:
    from openpyxl.utils import column_index_from_string

    merges: Merges = {}
    data = b""
    while chunk := sheet_xml.read(_CHUNK_BYTES):
        data = data[-_OVERLAP_BYTES:] + chunk
        for column, top, bottom in _RANGE.findall(data):
            place = column_index_from_string(column.decode()) - 1
            merges.setdefault(int(top), {})[place] = int(bottom)
    return merges


def filled_down(rows: Iterable[CellRow], merges: Merges) -> Iterator[CellRow]:
    """Each row gets the merged cells that reach into it. A row with nothing else stays blank."""
    open_by_place: dict[int, _Open] = {}
    for number, cells in rows:
        open_by_place = {
            place: each for place, each in open_by_place.items() if number <= each.last_row
        }
        if open_by_place and any(cell.text for cell in cells):
            for place, each in open_by_place.items():
                cells.extend([EMPTY] * (place + 1 - len(cells)))
                cells[place] = each.cell
        for place, last_row in merges.get(number, {}).items():
            if place < len(cells):
                open_by_place[place] = _Open(cells[place], last_row)
        yield number, cells
