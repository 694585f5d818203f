"""The rows of a CSV or TSV file, whose delimiter is found from its first lines."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from vsmgw.analysis.tables.dates import is_date
from vsmgw.analysis.tables.grid import HEAD, Grid, Row, filled
from vsmgw.analysis.tables.names import known_names
from vsmgw.errors import InputError

# Below the csv module's limit for one cell, so that no wrong guess can run into that.
_SAMPLE_CHARACTERS = 120_000
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d\s.,:'/+\-eETZ]*")
_NOT_TABLES = {
    b"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook: save it as xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"%PDF": "a PDF file: save the table as xlsx or CSV",
}


def text_grid(text: str, decimal: str | None, asked: frozenset[str]) -> Grid:
    """`asked` holds the names of the columns that the caller chose, in lower case."""
    delimiter = _delimiter(text[:_SAMPLE_CHARACTERS], asked)
    if delimiter == "," and decimal == "comma" and not re.search('["a-zA-Z]', text):
        delimiter = ";"  # A bare column of numbers with decimal commas.
    return Grid(filled(_split(text, delimiter)), delimiter)


def holds_values(cells: list[str]) -> bool:
    """Whether a number or a date is among the cells, so that they are no header."""
    return any(_NUMERIC.fullmatch(cell) or is_date(cell) for cell in cells)


def decode(content: bytes) -> str:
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


class _Trial:
    """What the first lines look like when they are split at one delimiter."""

    def __init__(self, head: str, delimiter: str, asked: frozenset[str]) -> None:
        self.delimiter = delimiter
        lines = io.StringIO(head, newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        stripped = ([cell.strip() for cell in cells] for cells in reader)
        rows = list(islice(filter(any, stripped), HEAD))
        known = [known_names(cells, asked) for cells in rows]
        self.known = max(known, default=0)
        headers = [cells for cells, n in zip(rows, known, strict=True) if n == self.known]
        self.splits_header = any(len(cells) > 1 for cells in headers)

        widths = [len(cells) for cells in rows if re.search(r"\d", "".join(cells))]
        self.splits_most_rows = 2 * sum(1 for width in widths if width > 1) > len(widths)
        self.is_table = False
        if self.splits_most_rows:
            [(usual_width, _)] = Counter(widths).most_common(1)
            first = next(cells for cells in rows if len(cells) >= usual_width)
            # A comma that parts no row of names may be a decimal mark.
            self.is_table = delimiter != "," or not holds_values(first)

    def merit(self) -> tuple[int, bool]:
        return self.known, self.splits_most_rows and self.splits_header


def _delimiter(head: str, asked: frozenset[str]) -> str:
    """The one that reveals the most known names, or else the first that most rows have."""
    if stated := re.match(r'"?sep=([\t;|,])', head):
        return stated[1]
    trials = [_Trial(head, delimiter, asked) for delimiter in "\t;|,"]
    best = max(trials, key=_Trial.merit)
    # Spaces also lie inside names, dates and prose, so they are the last resort.
    if not any(trial.is_table for trial in trials):
        spaces = _Trial(head, " ", asked)
        if spaces.splits_most_rows and spaces.known > best.known + 1:
            return " "
    return best.delimiter
