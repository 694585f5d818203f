"""Lengths of time whose cells carry their unit: `45 min`, `1:12:00`, `0 days 01:12:00`, `PT1H`."""

import re

import numpy as np

from vsmgw import durations
from vsmgw.analysis.tables.numbers import in_range, is_number, number, numbers
from vsmgw.analysis.tables.table import Column, is_missing
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats

_CLOCK = re.compile(
    r"(?:(?P<d>\d{1,9})(?: ?(?:days?|d|tage?),? |\.(?=\d\d:)))?"
    r"(?P<h>\d{1,9}):(?P<min>[0-5]\d):(?P<s>[0-5]\d(?:[.,]\d+)?)"
)
_TWO_FIELDS = re.compile(r"(\d{1,9}):([0-5]\d) ?(h|min)?")
_AMOUNT = r"\d+(?:[.,]\d+)?"
# ISO 8601, without the months and years that have no fixed length.
_ISO = re.compile(
    rf"p(?=.*\d)(?:(?P<wk>{_AMOUNT})w)?(?:(?P<d>{_AMOUNT})d)?"
    rf"(?:t(?:(?P<h>{_AMOUNT})h)?(?:(?P<min>{_AMOUNT})m)?(?:(?P<s>{_AMOUNT})s)?)?"
)
_PART = re.compile(r"(\d+(?:[.,]\d+)*) ?([a-zµ]+)\.?(?:,? (?:and |und )?|,)?")
_LONGEST_CELL = 80


def holds_lengths(column: Column) -> bool:
    """Whether the cells have units of their own. A bare 0 tells nothing."""
    first = next((cell for cell in column.cells if cell != "0" and not is_missing(cell)), "")
    return _has_unit(first)


def _has_unit(cell: str) -> bool:
    text = cell.lower()
    if is_number(text) or len(text) > _LONGEST_CELL:
        return False
    return bool(
        _CLOCK.fullmatch(text)
        or _TWO_FIELDS.fullmatch(text)
        or _ISO.fullmatch(text)
        or _parts(text)
    )


def in_header_unit(column: Column, mark: str, optional: bool = False) -> Floats:
    """Bare numbers. If the header has a unit, a cell among them may have another."""
    unit = column.meaning.unit
    try:
        return numbers(column, mark, optional)
    except InputError:
        if unit is None or not any(map(_has_unit, column.cells)):
            raise
    return seconds(column, mark, optional) / SECONDS[unit]


def seconds(column: Column, mark: str, optional: bool = False) -> Floats:
    """Where optional, a missing length is NaN."""
    values = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if not (optional and is_missing(cell)):
            try:
                values[index] = _seconds(" ".join(cell.lower().split()), mark, column.meaning.unit)
            except ValueError as error:
                raise column.error(index, str(error)) from None
    return in_range(column, values)


def _seconds(text: str, mark: str, header_unit: str | None) -> float:
    """A ValueError's text continues the column's error."""
    if match := _CLOCK.fullmatch(text) or _ISO.fullmatch(text):
        fields = {unit: digits for unit, digits in match.groupdict().items() if digits}
        return sum(float(fields[unit].replace(",", ".")) * SECONDS[unit] for unit in fields)
    if match := _TWO_FIELDS.fullmatch(text):
        unit = match[3] or header_unit
        if unit not in ("h", "min"):
            raise ValueError(
                "which may be hours:minutes or minutes:seconds: "
                "add (h:mm) or (m:ss) to the column's name"
            )
        return int(match[1]) * SECONDS[unit] + int(match[2]) * SECONDS[unit] / 60
    if parts := _parts(text):
        return sum(number(digits, mark) * SECONDS[unit] for unit, digits in parts.items())
    if is_number(text) and (header_unit or number(text, mark) == 0):
        return number(text, mark) * SECONDS[header_unit or "s"]
    raise ValueError("but must be a length of time with its unit, such as 45 min or 0:45:00")


def _parts(text: str) -> dict[str, str]:
    """The digits for each unit in a text such as `1h 30min`. Empty for any other text."""
    parts: dict[str, str] = {}
    position = 0
    while position < len(text):
        match = _PART.match(text, position)
        unit = durations.unit_named(match[2]) if match else None
        if match is None or unit is None or unit in parts:
            return {}
        parts[unit] = match[1]
        position = match.end()
    return parts
