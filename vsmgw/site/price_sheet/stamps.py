"""A cell's date and time, in the spellings of exchanges and spreadsheet programs."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from vsmgw.errors import InputError

_ZONE = r"(?:UTC|GMT)? ?[-+]\d{1,2}(?::?\d\d)?|Z|UTC|GMT|[CEW]ES?T|MES?Z"
_DATE = r"(?P<first>\d{1,4})(?P<mark>[-./]) ?(?P<second>\d{1,2})(?P=mark) ?(?P<third>\d{2,4})"
_TIME = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)?(?: ?UHR)?"
)
_STAMP = re.compile(rf"(?:{_DATE}(?:T|,? ))?{_TIME} ?\(?(?P<zone>{_ZONE})?\)?", re.ASCII)
_DATE_ALONE = re.compile(_DATE, re.ASCII)
_OFFSET = re.compile(r"([-+])(\d{1,2}):?(\d\d)?$", re.ASCII)
_HOURS_AHEAD = {"WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3}
# In a heading, exchanges mean these with their summer time.
_REGIONS = {
    "Europe/Berlin": ("CET", "CEST", "MEZ", "MESZ"),
    "Europe/Helsinki": ("EET", "EEST"),
    "Europe/Lisbon": ("WET", "WEST"),
}


def _plain(text: str) -> str:
    return " ".join(text.upper().split())


def _fixed_zone(name: str) -> tzinfo:
    if offset := _OFFSET.search(name):
        sign, hours, minutes = offset.groups("0")
        ahead = timedelta(hours=int(hours), minutes=int(minutes))
        return timezone(ahead if sign == "+" else -ahead)
    return timezone(timedelta(hours=_HOURS_AHEAD[name])) if name in _HOURS_AHEAD else UTC


def zone_in_heading(heading: str) -> tzinfo | None:
    words = re.findall(r"(?:UTC|GMT) ?[-+](?:1[0-4]|0?\d)(?::[0-5]\d)?|[A-Z]+", _plain(heading))
    for word in words:
        for region, names in _REGIONS.items():
            if word in names:
                return ZoneInfo(region)
        if word.startswith(("UTC", "GMT")):
            return _fixed_zone(word)
    return None


def is_day_first(texts: Iterable[str]) -> bool:
    """For dates like 03/04/2027. Raises InputError if no day among them tells."""
    doubtful = None
    for text in texts:
        date = _DATE_ALONE.match(_plain(text))
        if date is None or date["mark"] == "." or len(date["first"]) == 4:
            continue
        first = int(date["first"])
        second = int(date["second"])
        if max(first, second) > 12:
            return first > 12
        if first != second:
            doubtful = doubtful or date[0]
    if doubtful:
        raise InputError(f"{doubtful} can be read in two ways: give --day-first or --month-first")
    return True


def _midnight(match: re.Match[str], *, day_first: bool) -> datetime:
    numbers = [int(match[part]) for part in ("first", "second", "third")]
    if len(match["first"]) == 4:
        year, month, day = numbers
    elif day_first or match["mark"] == ".":
        day, month, year = numbers
    else:
        month, day, year = numbers
    if year < 100:
        year += 2000
    if not 2000 <= year < 9000:
        raise ValueError(year)
    return datetime(year, month, day)


def _time_of_day(match: re.Match[str]) -> timedelta:
    hour = int(match["hour"])
    minute = int(match["minute"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "PM" else 0)
    seconds = float((match["seconds"] or "0").replace(",", "."))
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=seconds)
    if minute > 59 or since_midnight > timedelta(days=1):
        raise ValueError(since_midnight)
    # A spreadsheet keeps a time as a fraction of a day, which may be a little off.
    return timedelta(seconds=round(since_midnight.total_seconds()))


def parse(text: str, *, day_first: bool, after: datetime | None = None) -> datetime:
    """It has a zone only if the text names one. A time without a date is the next one `after`."""
    plain = _plain(text)
    # Excel may save a midnight as its date alone.
    match = _STAMP.fullmatch(f"{plain} 00:00" if _DATE_ALONE.fullmatch(plain) else plain)
    try:
        if match is None:
            raise ValueError(text)
        if match["first"]:
            moment = _midnight(match, day_first=day_first) + _time_of_day(match)
        elif after is None:
            raise ValueError(text)
        else:
            wall = after.replace(tzinfo=None)
            moment = wall.replace(hour=0, minute=0, second=0) + _time_of_day(match)
            # In the doubled hour, an end may look up to an hour earlier than its start.
            if moment < wall - timedelta(hours=1):
                moment += timedelta(days=1)
        return moment.replace(tzinfo=_fixed_zone(match["zone"])) if match["zone"] else moment
    except ValueError:
        raise InputError(
            f"{text!r:.50} is not a time like 2027-01-14 07:15 or 14.01.2027 07:15"
        ) from None
