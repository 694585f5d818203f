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
_MARKS = {"point": ".", "comma": ","}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group}'’ \u00a0\u202f]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DURATION = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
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
    return bool(_DURATION.fullmatch(next((c for c in column.cells if not is_missing(c)), "")))


def decimal_mark(columns: Iterable[Column], delimiter: str, decimal: str | None) -> str:
    """The mark that the file's numbers prove, or else the one that goes with its delimiter."""
    if decimal:
        if decimal not in _MARKS:
            raise InputError(f"the decimal mark must be point or comma, not {decimal!r}")
        return _MARKS[decimal]
    doubt = None
    for column in columns:
        for index, cell in enumerate(column.cells):
            if "," in cell or "." in cell:
                marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                if marks and not doubt and ("." if delimiter == ";" else ",") in cell:
                    doubt = column.error(
                        index, "which can be read in two ways: give --decimal point or comma"
                    )
    if doubt:
        raise doubt
    return "," if delimiter == ";" else "."


def numbers(column: Column, mark: str, optional: bool = False) -> Floats:
    """The column's values, none negative. Where optional, a missing one is NaN."""
    values = None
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
        if not (match := _DURATION.fullmatch(cell)):
            raise column.error(index, "but must be hours:minutes:seconds like the rows above")
        return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3])
    if not _NUMBER[mark].fullmatch(cell):
        other = any(number.fullmatch(cell) for number in _NUMBER.values())
        raise column.error(
            index, "but must be a number" + f" with {mark!r} as decimal mark" * other
        )
    return float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))


def resolution(column: Column, mark: str) -> float:
    """The last decimal place written; 0 for whole numbers, which are taken as exact."""
    places = re.findall(rf"[{mark}](\d+)(?!\d*[eE])", " ".join(column.cells[:1000]))
    return 10.0 ** -max(map(len, places)) if places else 0.0


def date_order(column: Column, order: str | None) -> str | None:
    """Whether day or month comes first, if it was given or any row shows it."""
    if order not in (None, "dmy", "mdy"):
        raise InputError(f"the date order must be dmy or mdy, not {order!r}")
    for cell in () if order else column.cells:
        if (match := re.match(r"(\d\d?)[-/](\d\d?)[-/]", cell)) and max(
            int(match[1]), int(match[2])
        ) > 12:
            return "dmy" if int(match[1]) > 12 else "mdy"
    return order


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
    with suppress(ValueError):
        if text[4:5] == "-":
            return datetime.fromisoformat(text)
    if not (match := _DATE.fullmatch(" ".join(text.lower().split()))):
        raise ValueError("but must be a date such as 2026-01-14 07:15")
    a, b, c = match.group("a", "b", "c")
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c
    elif a.isalpha() or (order == "mdy" and b.isdigit()):
        month, day, year = a, b, c
    elif b.isalpha() or order or match["mark"] == "." or int(a) == int(b):
        day, month, year = a, b, c
    else:
        raise ValueError("where day and month could be swapped: give --date-order dmy or mdy")
    hour = int(match["h"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    zone = "Z" if (match["zone"] or "").isalpha() else match["zone"] or ""
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        # Two-digit years turn at 69, as in POSIX.
        full = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 69 else 1900)
        clock = f"{hour:02}:{match['rest'] or '00'}{zone}"
        return datetime.fromisoformat(f"{full:04}-{number:02}-{int(day):02}T{clock}")
    except ValueError:
        raise ValueError("which is no valid date") from None
