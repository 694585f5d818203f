"""Quarter-hours and calendar periods. Local days have 92, 96 or 100 quarter-hours."""

from datetime import date, datetime, time, timedelta, tzinfo
from typing import Literal

from vsmgw.metering.times import to_datetime, to_us

SECOND_US = 1_000_000
QUARTER_US, DAY_US = 900 * SECOND_US, 86_400 * SECOND_US
# A reading this close to a quarter-hour counts as taken on it: 1 % of the interval.
TOLERANCE_US = 9 * SECOND_US

Length = Literal["1m", "15m", "hour", "day", "month", "quarter", "year"]
FIXED_US = {"1m": 60 * SECOND_US, "15m": QUARTER_US, "hour": 4 * QUARTER_US}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def quarter_of(time_us: int) -> int:
    """The quarter-hour that a reading can stand for: the last one, or the next if it is near."""
    return (time_us + TOLERANCE_US) // QUARTER_US * QUARTER_US


def outdone_by(time_us: int) -> tuple[int, int]:
    """The times that follow the same quarter-hour, and are no nearer to it."""
    quarter_us = quarter_of(time_us)
    return quarter_us + abs(time_us - quarter_us), quarter_us + QUARTER_US - TOLERANCE_US


def local_date(time_us: int, zone: tzinfo) -> date:
    return to_datetime(time_us).astimezone(zone).date()


def midnight(day: date, zone: tzinfo) -> int:
    return to_us(datetime.combine(day, time(), zone))


def around(time_us: int, length: Length, zone: tzinfo) -> tuple[int, int]:
    """The start and the end of the period that holds this time."""
    if size_us := FIXED_US.get(length):
        start_us = time_us - time_us % size_us
        return start_us, start_us + size_us
    day = local_date(time_us, zone)
    if length == "day":
        return midnight(day, zone), midnight(day + timedelta(days=1), zone)
    size = _MONTHS[length]
    first = (12 * day.year + day.month - 1) // size * size
    start, end = (date(month // 12, month % 12 + 1, 1) for month in (first, first + size))
    return midnight(start, zone), midnight(end, zone)
