"""Dates as people and programs write them, in English, German, French, Dutch and Spanish."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from vsmgw.analysis.tables.numbers import is_number
from vsmgw.analysis.tables.table import Column, is_missing
from vsmgw.reliability.data import Floats

# Without accents. Any beginning of three letters or more stands for the name.
_MONTHS = (
    "january januar janner janvier januari enero",
    "february februar fevrier februari febrero",
    "march marz maerz mrz mars maart mrt marzo",
    "april avril abril",
    "may mai mei mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout augustus agosto",
    "september septembre septiembre setiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
)
# Only names that mean the same everywhere.
_ZONES = {
    "z": "Z",
    "utc": "Z",
    "gmt": "Z",
    "cet": "+01",
    "mez": "+01",
    "cest": "+02",
    "mesz": "+02",
}
# Which of the fields a, b and c is the day, the month and the year is decided in `_date_fields`.
_DATE = re.compile(
    r"(?:[a-z]{2,10}\.?,? )??"  # The day of the week.
    r"(?P<a>\d{1,4}|[a-z]{3,10})(?P<mark>[-./ ]) ?"
    r"(?P<b>\d\d?|[a-z]{3,10})\.?[-./, ] ?(?P<c>\d{1,4})"
    r"(?:,?[ t](?P<h>\d\d?):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?:(?:utc|gmt)?(?P<offset>[-+]\d\d(?::?\d\d)?)(?: [a-z]+)?"
    rf"|(?P<zone>{'|'.join(_ZONES)}))?)?"
)
_FILLERS = re.compile(r" (?:de|del|at|um|om|a las|a(?= \d)|uhr|uur)\b|(?<=\d)(?:st|nd|rd|th|er)\b")
_HALF_WITH_DOTS = re.compile(r"([ap])\. ?m\.")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d([.,]\d+)?)? ?([ap]m|uhr|z)?", re.I)
_LONGEST_DATE = 60


def is_date(text: str) -> bool:
    match = _DATE.match(_plain(text)) if len(text) <= _LONGEST_DATE else None
    if not match or is_number(text):
        return False
    return all(part.isdigit() or month_named(part) for part in match.group("a", "b"))


def holds_dates(cells: list[str]) -> bool:
    return any(map(is_date, cells[:3]))


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(text))


def without_midnight(date: str) -> str:
    """Workbooks and data frames give a day as its first moment."""
    return re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", date)


@lru_cache(maxsize=256)
def month_named(word: str) -> int | None:
    start = _plain(word).rstrip(".")
    found = [
        month
        for month, names in enumerate(_MONTHS, 1)
        if any(name.startswith(start) for name in names.split())
    ]
    return found[0] if len(found) == 1 and len(start) >= 3 else None


def date_order(cells: Iterable[str]) -> str | None:
    """Whether day or month comes first, if any cell shows it."""
    for cell in cells:
        match = re.match(r"(?:\w+,? )?(\d\d?)[-/](\d\d?)[-/]", cell)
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
    match = _DATE.fullmatch(_plain(text))
    if not match:
        raise ValueError("but must be a date such as 2026-01-14 07:15")
    year, month, day = _date_fields(match, order)
    try:
        month_number = month_named(month) if month.isalpha() else int(month)
        date = f"{_full_year(year):04}-{month_number or 0:02}-{int(day):02}"
        return datetime.fromisoformat(f"{date}T{_iso_clock(match)}")
    except ValueError:
        raise ValueError("which is no valid date") from None


def _plain(text: str) -> str:
    """In lower case, without accents, and without the words that only join the fields."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = " ".join(text.lower().split())
    return _FILLERS.sub("", _HALF_WITH_DOTS.sub(r"\1m", text))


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
    zone = match["offset"] or _ZONES.get(match["zone"], "")
    return f"{hour:02}:{match['rest'] or '00'}{zone}"
