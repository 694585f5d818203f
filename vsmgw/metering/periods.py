"""Quarter-hours and calendar periods. Local days have 92, 96 or 100 quarter-hours."""

from datetime import date, datetime, time, timedelta, tzinfo
from typing import Literal, NamedTuple

from vsmgw.metering.times import to_datetime, to_us

SECOND_US = 1_000_000
MINUTE_US = 60 * SECOND_US
QUARTER_US = 15 * MINUTE_US
HOUR_US = 60 * MINUTE_US
DAY_US = 86_400 * SECOND_US
# A reading this close to a quarter-hour counts as taken on it: 1 % of the interval.
TOLERANCE_US = 9 * SECOND_US
# Norwegian meters send their counters once an hour, up to a minute after it.
LATE_US = 65 * SECOND_US

Length = Literal["1m", "15m", "hour", "day", "month", "quarter", "year"]
FIXED_US = {"1m": MINUTE_US, "15m": QUARTER_US, "hour": HOUR_US}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


class Period(NamedTuple):
    start_us: int
    end_us: int


def quarter_of(time_us: int) -> int:
    """The quarter-hour that a reading can stand for: the last one, or the next if it is near."""
    return (time_us + TOLERANCE_US) // QUARTER_US * QUARTER_US


def outdone_by(time_us: int) -> tuple[int, int]:
    """The range of later times that stand for the same quarter-hour, but are no nearer to it."""
    quarter_us = quarter_of(time_us)
    return quarter_us + abs(time_us - quarter_us), quarter_us + QUARTER_US - TOLERANCE_US


def local_date(time_us: int, zone: tzinfo) -> date:
    return to_datetime(time_us).astimezone(zone).date()


def midnight(day: date, zone: tzinfo) -> int:
    return to_us(datetime.combine(day, time(), zone))


def around(time_us: int, length: Length, zone: tzinfo) -> Period:
    """The period of this length that holds the time."""
    if size_us := FIXED_US.get(length):
        start_us = time_us - time_us % size_us
        return Period(start_us, start_us + size_us)
    day = local_date(time_us, zone)
    if length == "day":
        return Period(midnight(day, zone), midnight(day + timedelta(days=1), zone))
    months = _MONTHS[length]
    this_month = 12 * day.year + day.month - 1
    first_month = this_month - this_month % months
    return Period(_month_start_us(first_month, zone), _month_start_us(first_month + months, zone))


def _month_start_us(months_since_year_zero: int, zone: tzinfo) -> int:
    year, month = divmod(months_since_year_zero, 12)
    return midnight(date(year, month + 1, 1), zone)
