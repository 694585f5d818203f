"""The rows of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from vsmgw.analysis.tables.grid import HEAD, Grid, Row, cell_text, filled
from vsmgw.analysis.tables.names import known_names
from vsmgw.errors import InputError

# A workbook is a zip file, which may unpack to far more than its size.
_MAX_UNPACKED = 1 << 30
_MAX_COLUMNS = 256


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def workbook_grid(content: bytes, sheet: str | None) -> Grid:
    return Grid(filled(_rows(content, sheet)))


def _rows(content: bytes, name: str | None) -> Iterator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED:
                raise InputError("the workbook unpacks to more than the limit of 1 GiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        yield from _cells(_choose_sheet(book.worksheets, name))
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - a damaged workbook raises almost anything
        raise InputError(f"the file is not a readable xlsx workbook ({error})") from None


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
    # Some writers state a wrong size, which would cut rows off.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [cell_text(value) for value in values[:_MAX_COLUMNS]]
