"""From the bytes of a CSV or TSV file to its rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from vsmgw.errors import InputError

DELIMITERS = "\t;|,"
# Below the csv module's limit for one cell, so that no wrong guess can run into that.
SAMPLE_CHARACTERS = 120_000
_NOT_TABLES = {
    b"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook: save it as xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"%PDF": "a PDF file: save the table as xlsx or CSV",
}


def decode(content: bytes, expected: str = "a CSV, TSV or xlsx table") -> str:
    """`expected` is what a binary file is told that it is not."""
    for magic, what in _NOT_TABLES.items():
        if content.startswith(magic):
            raise InputError(f"the file is {what}")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeError:
        text = content.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"the file is binary, not {expected}")
    return text.rstrip("\x1a")


def stated_delimiter(text: str) -> str | None:
    """Excel takes it from a first line such as `sep=;`."""
    stated = re.match(r'"?sep=([\t;|,])', text)
    return stated[1] if stated else None


def first_rows(sample: str, delimiter: str, count: int) -> list[list[str]]:
    """Those that are not blank, to try a delimiter on. The sample may end in mid-row."""
    lines = io.StringIO(sample, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    stripped = ([cell.strip() for cell in cells] for cells in reader)
    return list(islice(filter(any, stripped), count))


def split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its last line."""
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
