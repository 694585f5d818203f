"""Numbers and dates as people write them. What could be read in two ways is an error."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from vsmgw.analysis.tables import Column
from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats

_MISSING = {"", "-", "–", "—", "n/a", "na", "#n/a", "nan", "null", "none"}
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def _number_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    """Thousands may also be set apart by an apostrophe or by any kind of space."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}'’ \u00a0\u202f]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


# By decimal mark.
_NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}
# Hours, minutes and seconds, as a spreadsheet writes a length of time.
_DURATION = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
# Which of the fields a, b and c is the day, the month and the year is decided in `_date_fields`.
_DATE = re.compile(
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-./ ]) ?(?P<b>\d\d?|[a-z]{3,9})[-./, ] ?(?P<c>\d{1,4})"
    r"(?:,?[ t](?P<h>\d\d?):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[-+]\d\d:?\d\d)?)?"
)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def holds_dates(column: Column) -> bool:
    return any(is_date(cell) for cell in column.cells[:3])


def is_date(text: str) -> bool:
    match = _DATE.match(text.lower())
    if not match or any(number.fullmatch(text) for number in _NUMBER.values()):
        return False
    return all(part.isdigit() or part[:3] in _MONTHS for part in match.group("a", "b"))


def holds_durations(column: Column) -> bool:
    first = next((cell for cell in column.cells if not is_missing(cell)), "")
    return bool(_DURATION.fullmatch(first))


def decimal_mark(columns: Iterable[Column], delimiter: str, decimal: str | None) -> str:
    """The mark that the file's numbers prove, or else the one that goes with its delimiter."""
    if decimal:
        if decimal not in _DECIMAL_MARKS:
            raise InputError(f"the decimal mark must be point or comma, not {decimal!r}")
        return _DECIMAL_MARKS[decimal]
    usual = "," if delimiter == ";" else "."
    unusual = "." if delimiter == ";" else ","
    doubt = None
    for column in columns:
        for index, cell in enumerate(column.cells):
            if "," not in cell and "." not in cell:
                continue
            marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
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
    values = None
    # The fast path for long columns. It would take 1_000 for a number.
    if mark == "." and "_" not in "".join(column.cells):
        with suppress(ValueError):
            values = np.array(column.cells, dtype=np.float64)
    if values is None or not np.isfinite(values).all():
        timed = holds_durations(column)
        values = np.array(
            [
                np.nan if optional and is_missing(cell) else _number(column, index, mark, timed)
                for index, cell in enumerate(column.cells)
            ]
        )
    if np.any(values < 0):
        raise column.error(int(np.argmax(values < 0)), "but must not be negative")
    if np.any(values > 1e30):
        raise column.error(int(np.argmax(values > 1e30)), "which is above the limit of 1e30")
    return values


def _number(column: Column, index: int, mark: str, timed: bool) -> float:
    cell = column.cells[index].replace("−", "-")
    if timed:
        match = _DURATION.fullmatch(cell)
        if not match:
            raise column.error(index, "but must be hours:minutes:seconds like the rows above")
        hours, minutes, seconds = match.groups()
        return int(hours) * 3600 + int(minutes) * 60 + float(seconds)
    if not _NUMBER[mark].fullmatch(cell):
        problem = "but must be a number"
        if any(number.fullmatch(cell) for number in _NUMBER.values()):
            problem += f" with {mark!r} as decimal mark"
        raise column.error(index, problem)
    ungrouped = re.sub(rf"[^-+\deE{mark}]", "", cell)
    return float(ungrouped.replace(",", "."))


def resolution(column: Column, mark: str) -> float:
    """The last decimal place written; 0 for whole numbers, which are taken as exact."""
    places = re.findall(rf"[{mark}](\d+)(?!\d*[eE])", " ".join(column.cells[:1000]))
    return 10.0 ** -max(map(len, places)) if places else 0.0


def date_order(column: Column, order: str | None) -> str | None:
    """Whether day or month comes first, if it was given or any row shows it."""
    if order not in (None, "dmy", "mdy"):
        raise InputError(f"the date order must be dmy or mdy, not {order!r}")
    if order:
        return order
    for cell in column.cells:
        match = re.match(r"(\d\d?)[-/](\d\d?)[-/]", cell)
        if match and int(match[1]) > 12:
            return "dmy"
        if match and int(match[2]) > 12:
            return "mdy"
    return None


def moments(column: Column, order: str | None, like: datetime, optional: bool = False) -> Floats:
    """Seconds after `like`. Where optional, a missing one is NaN."""
    values = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if not (optional and is_missing(cell)):
            try:
                values[index] = seconds_after(moment(cell, order), like)
            except ValueError as error:
                raise column.error(index, str(error)) from None
    return values


def seconds_after(time: datetime, like: datetime) -> float:
    if (time.tzinfo is None) != (like.tzinfo is None):
        raise ValueError("but either all times or none must have a time zone")
    # Python subtracts wall clocks where both times share a zone.
    return ((time.astimezone(UTC) if time.tzinfo else time) - like).total_seconds()


def moment(text: str, order: str | None) -> datetime:
    """A date with or without a time. A ValueError's text continues the column's error."""
    with suppress(ValueError):
        if text[4:5] == "-":
            return datetime.fromisoformat(text)
    match = _DATE.fullmatch(" ".join(text.lower().split()))
    if not match:
        raise ValueError("but must be a date such as 2026-01-14 07:15")
    year, month, day = _date_fields(match, order)
    try:
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        date = f"{_full_year(year):04}-{month_number:02}-{int(day):02}"
        return datetime.fromisoformat(f"{date}T{_iso_clock(match)}")
    except ValueError:
        raise ValueError("which is no valid date") from None


def _date_fields(match: re.Match[str], order: str | None) -> tuple[str, str, str]:
    """Year, month and day."""
    a, b, c = match.group("a", "b", "c")
    if a.isdigit() and len(a) == 4:
        return a, b, c
    if a.isalpha() or (order == "mdy" and b.isdigit()):
        return c, a, b
    if b.isalpha() or order or match["mark"] == "." or int(a) == int(b):
        return c, b, a
    raise ValueError("where day and month could be swapped: give --date-order dmy or mdy")


def _full_year(text: str) -> int:
    year = int(text)
    if len(text) > 2:
        return year
    # Two-digit years turn at 69, as in POSIX.
    return 2000 + year if year < 69 else 1900 + year


def _iso_clock(match: re.Match[str]) -> str:
    hour = int(match["h"] or 0)
    if match["half"] == "am":
        hour = hour % 12
    elif match["half"] == "pm":
        hour = hour % 12 + 12
    zone = match["zone"] or ""
    if zone.isalpha():
        zone = "Z"
    return f"{hour:02}:{match['rest'] or '00'}{zone}"
