"""The range of local days that a meter's page shows."""

from datetime import date, timedelta, tzinfo
from typing import NamedTuple

from vsmgw.console.parameters import FIRST_DAY, LAST_DAY, Parameters
from vsmgw.metering.periods import Period, midnight
from vsmgw.service.https import Refusal

MAX_DAYS = 3660
PRESETS = {"Today": 1, "7 days": 7, "30 days": 30, "Year": 365}
_DEFAULT_LENGTHS = (7, 30, 365)


class Days(NamedTuple):
    """From the first day to the last, both included."""

    first: date
    last: date

    @property
    def length(self) -> int:
        return (self.last - self.first).days + 1

    def period(self, zone: tzinfo) -> Period:
        return Period(midnight(self.first, zone), midnight(self.last + timedelta(days=1), zone))

    def earlier(self) -> "Days":
        return up_to(self.first - timedelta(days=1), self.length)

    def later(self) -> "Days":
        return up_to(self.last + timedelta(days=self.length), self.length)


def up_to(last: date, length: int) -> Days:
    return Days(last - timedelta(days=length - 1), last)


def days_asked(parameters: Parameters, today: date, last_read: date | None) -> Days:
    """By default the last week, or as much more as it takes to show the latest reading."""
    first = parameters.day("from")
    last = parameters.day("to")
    if first is None:
        return up_to(last, _DEFAULT_LENGTHS[0]) if last else _default(today, last_read)
    days = Days(first, last or today)
    if days.length < 1:
        raise Refusal(400, "the first day lies after the last")
    if days.length > MAX_DAYS:
        raise Refusal(400, f"a curve has up to {MAX_DAYS} days")
    return days


def _default(today: date, last_read: date | None) -> Days:
    if last_read is None or not FIRST_DAY <= last_read <= LAST_DAY:
        last_read = today
    for length in _DEFAULT_LENGTHS:
        days = up_to(today, length)
        if days.first <= last_read:
            return days
    return up_to(last_read, _DEFAULT_LENGTHS[0])
