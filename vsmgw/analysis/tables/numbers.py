"""Numbers as people write them: with either decimal mark, and with thousands set apart."""

import re
from collections.abc import Iterable
from contextlib import suppress
from string import ascii_letters

import numpy as np

from vsmgw.analysis.tables.table import Column, is_missing
from vsmgw.reliability.data import Floats

_DECIMAL_MARKS = {"point": ".", "comma": ","}


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    """Thousands may also be set apart by an apostrophe or by any kind of space."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}'’ \u00a0\u202f]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


# By decimal mark.
_NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}


def is_number(text: str) -> bool:
    return any(number.fullmatch(text) for number in _NUMBER.values())


def decimal_mark(columns: Iterable[Column], delimiter: str, decimal: str | None) -> str:
    """The mark that the file's numbers prove, or else the one that goes with its delimiter."""
    if decimal:
        return _DECIMAL_MARKS[decimal]
    usual = "," if delimiter == ";" else "."
    unusual = "." if delimiter == ";" else ","
    doubt = None
    for column in columns:
        for index, cell in enumerate(column.cells):
            if "," not in cell and "." not in cell:
                continue
            # In a cell such as `1,5 h`, the number tells as much as one on its own.
            digits = cell.rstrip(ascii_letters).rstrip()
            marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(digits)]
            if len(marks) == 1:
                return marks[0]
            if marks and not doubt and unusual in cell:
                doubt = column.error(
                    index, "which can be read in two ways: give --decimal point or comma"
                )
    if doubt:
        raise doubt
    return usual


def numbers(column: Column, mark: str, optional: bool = False) -> Floats:
    """The column's values, none negative. Where optional, a missing one is NaN."""
    values = _plain_numbers(column, mark)
    if values is None:
        values = np.full(len(column.cells), np.nan)
        for index, cell in enumerate(column.cells):
            if not (optional and is_missing(cell)):
                try:
                    values[index] = number(cell, mark)
                except ValueError as error:
                    raise column.error(index, str(error)) from None
    return in_range(column, values)


def _plain_numbers(column: Column, mark: str) -> Floats | None:
    """The fast path for long columns, or None if a cell needs a closer look."""
    # numpy would take 1_000 for a number.
    if mark == "." and "_" not in "".join(column.cells):
        with suppress(ValueError):
            values = np.array(column.cells, dtype=np.float64)
            return values if np.isfinite(values).all() else None
    return None


def in_range(column: Column, values: Floats) -> Floats:
    column.require(~(values < 0), "but must not be negative")
    column.require(~(values > 1e30), "which is above the limit of 1e30")
    return values


def number(text: str, mark: str) -> float:
    """A ValueError's text continues the column's error."""
    text = text.replace("−", "-")
    if not _NUMBER[mark].fullmatch(text):
        detail = f" with {mark!r} as decimal mark" if is_number(text) else ""
        raise ValueError(f"but must be a number{detail}")
    ungrouped = re.sub(rf"[^-+\deE{mark}]", "", text)
    return float(ungrouped.replace(",", "."))


def resolution(column: Column, mark: str) -> float:
    """The last decimal place written; 0 for whole numbers, which are taken as exact."""
    places = re.findall(rf"[{mark}](\d++)(?![eE])", " ".join(column.cells[:1000]))
    return 10.0 ** -max(map(len, places)) if places else 0.0
