"""The rows of a text file or a workbook, as cells of text."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice
from typing import Any

from vsmgw.analysis.headers import recognise
from vsmgw.errors import InputError

# A row's number in the file, and its cells.
Row = tuple[int, list[str]]

# The header is looked for in so many rows.
HEAD = 100
# A workbook is a zip file, which may unpack to far more than its size.
_MAX_UNPACKED = 1 << 30
_MAX_COLUMNS = 256
_DELIMITERS = "\t;|, "
_NOT_TABLES = {
    b"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook: save it as xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"%PDF": "a PDF file: save the table as xlsx or CSV",
}


def read_rows(content: bytes, sheet: str | None, decimal: str | None) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the delimiter, which is empty for a workbook."""
    if content.startswith(b"PK\x03\x04"):
        return _filled(_workbook(content, sheet)), ""
    if sheet:
        raise InputError("--sheet applies only to xlsx files")
    text = _decode(content)
    delimiter = _delimiter(text[: 1 << 16])
    if delimiter == "," and decimal == "comma" and not re.search('["a-zA-Z]', text):
        delimiter = ";"  # A bare column of numbers with decimal commas.
    return _filled(_split(text, delimiter)), delimiter


def known_names(cells: list[str]) -> int:
    """How many of the cells are names of columns that matter."""
    return sum(1 for cell in cells if recognise(cell).role is not None)


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    return ((number, cells) for number, cells in rows if any(cells))


def _decode(content: bytes) -> str:
    for magic, what in _NOT_TABLES.items():
        if content.startswith(magic):
            raise InputError(f"the file is {what}")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeError:
        text = content.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError("the file is binary, not a CSV, TSV or xlsx table or a failure log")
    return text.rstrip("\x1a")


def _split(text: str, delimiter: str) -> Iterator[Row]:
    # A quote that is never closed swallows the rest of the file without an error. A last line of
    # one NUL reveals that: it then ends a cell, where it should be a row of its own.
    lines = io.StringIO(f"{text}\n\0", newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                first = reader.line_num - cells[-1].count("\n")
                raise InputError(f"row {first}: a quotation mark is never closed")
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}") from None


def _delimiter(head: str) -> str:
    """The one that reveals the most known names, or else the first that most rows have."""
    if stated := re.match(r'"?sep=([\t;|,])', head):
        return stated[1]
    lines = [line for line in head.splitlines() if line.strip()][:HEAD]
    body = [line.strip(" ") for line in lines if re.match(r'[\s",;|]*[-+.]?\d', line)]

    def merit(delimiter: str) -> tuple[bool, int, bool]:
        """Whether it can be the delimiter, the names it reveals, and whether most rows have it."""
        common = 2 * sum(1 for line in body if delimiter in line) > len(body)
        rows = [next(csv.reader([line], delimiter=delimiter)) for line in lines]
        known = max(map(known_names, rows), default=0)
        if delimiter == " ":
            # Spaces also lie inside names, dates and notes, so they must part the header too.
            others = any(other in line for other in "\t;|" for line in body)
            return common and known > 1 and not others, known - 1, False
        # Under a header of one cell, a comma in the rows is a decimal mark.
        splits_header = any(len(row) > 1 and known_names(row) == known for row in rows)
        return known > 0, known, common and (splits_header or not known)

    return max(_DELIMITERS, key=merit)


def _workbook(content: bytes, name: str | None) -> Iterator[Row]:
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
        heads = [(sheet, list(islice(_filled(_cells(sheet)), HEAD))) for sheet in sheets]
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
        yield number, [_text(value) for value in values[:_MAX_COLUMNS]]


def _text(value: object) -> str:
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip()
