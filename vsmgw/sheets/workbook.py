"""The sheets of an xlsx workbook, and their cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

from vsmgw.errors import InputError
from vsmgw.sheets import merged
from vsmgw.sheets.cells import EMPTY, Cell, CellRow, Kind

MAX_COLUMNS = 256
# A workbook is a zip file, which may unpack to far more than its size.
_MAX_UNPACKED = 1 << 30
# A spreadsheet keeps and shows no more. Further digits in its file are the noise of a float.
_SIGNIFICANT_DIGITS = 15
_ZERO_PADDED = re.compile("0+")


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


@contextmanager
def damage_reported() -> Iterator[None]:
    """Sheets are parsed as they are read, so this belongs around all use of them."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 - a damaged workbook raises almost anything
        raise InputError(f"the file is not a readable xlsx workbook ({error})") from None


def open_sheets(content: bytes, *, formulas: bool = False) -> list[Any]:
    """openpyxl's worksheets, whose cells hold either formulas or their results."""
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise InputError(
            "reading xlsx needs openpyxl: install vsmgw with its extra, vsmgw[lab], "
            "or save the table as CSV"
        ) from None

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED:
            raise InputError("the workbook unpacks to more than the limit of 1 GiB")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
    for sheet in book.worksheets:
        # Some writers state a wrong size, which would cut rows off.
        sheet.reset_dimensions()
    return list(book.worksheets)


def typed_sheets(content: bytes) -> dict[str, Iterator[CellRow]]:
    """The rows of each sheet, by its title."""
    pairs = zip(open_sheets(content), open_sheets(content, formulas=True), strict=True)
    return {results.title: _shown_rows(results, formulas) for results, formulas in pairs}


def _shown_rows(results: Any, formulas: Any) -> Iterator[CellRow]:
    with results._get_source() as sheet_xml:
        merges = merged.read_merges(sheet_xml)
    return merged.filled_down(_typed_rows(results, formulas), merges)


def _typed_rows(results: Any, formulas: Any) -> Iterator[CellRow]:
    rows = zip(results.iter_rows(), formulas.iter_rows(), strict=True)
    for number, (result_row, formula_row) in enumerate(rows, 1):
        yield number, list(map(_typed_cell, result_row[:MAX_COLUMNS], formula_row))


def _typed_cell(result: Any, formula: Any) -> Cell:
    value = result.value
    if value is None:
        # A result that is empty text has another type.
        if formula.data_type == "f" and result.data_type == "n":
            return Cell(str(formula.value), Kind.FORMULA)
        return EMPTY
    if result.data_type == "e":
        return Cell(str(value), Kind.ERROR)
    if isinstance(value, bool):
        return Cell(str(value).upper(), Kind.BOOLEAN)
    if isinstance(value, int | float):
        return Cell(_number_text(value, result.number_format), Kind.NUMBER)
    if isinstance(value, date | time | timedelta):
        return Cell(str(value), Kind.DATE)
    return Cell(str(value).strip())


def _number_text(value: float, number_format: str | None) -> str:
    if isinstance(value, int):
        text = str(value)
    else:
        text = format(Decimal(f"{value:.{_SIGNIFICANT_DIGITS}g}"), "f")
    if number_format and text.isdigit() and _ZERO_PADDED.fullmatch(number_format):
        return text.zfill(len(number_format))
    return text
