"""COSEM's date-time: local time, its deviation from UTC in minutes, and the clock's status.

Makers disagree on the deviation's sign, on whether it includes summer time, and some send 0 with
local time. So it only chooses among the offsets that the meter's zone allows.
"""

import struct
from datetime import datetime, timedelta, tzinfo

from vsmgw.metering.times import MICROSECOND

DATE_TIME_BYTES = 12

_FIELDS = struct.Struct(">HBBxBBBBhB")
_NO_YEAR = 0xFFFF
_NO_DEVIATION = -0x8000
_UNSPECIFIED = 0xFF
# The bits of the status.
_INVALID = 0x01
_INVALID_STATUS = 0x08
_SUMMER_TIME = 0x80

_NAIVE_EPOCH = datetime(1970, 1, 1)
_ZERO = timedelta()


def is_date_time(value: bytes) -> bool:
    """Tells a clock without a code from twelve characters of text."""
    return len(value) == DATE_TIME_BYTES and value[0] in (0x07, 0x08, _UNSPECIFIED)


def has_summer_bit(value: bytes) -> bool:
    return bool(value[-1] & _SUMMER_TIME)


def parse(value: bytes, zone: tzinfo, *, tells_season: bool = True) -> int | None:
    """Microseconds since 1970 UTC, or None for an unspecified time. Raises ValueError."""
    if len(value) != DATE_TIME_BYTES:
        raise ValueError("it is not a date and a time")
    year, *fields, hundredths, deviation, status = _FIELDS.unpack(value)
    if year == _NO_YEAR or _UNSPECIFIED in fields:
        return None
    if status != _UNSPECIFIED and status & _INVALID:
        raise ValueError("the meter says that its clock is invalid")
    month, day, hour, minute, second = fields
    microsecond = 0 if hundredths == _UNSPECIFIED else hundredths * 10_000
    try:
        local = datetime(year, month, day, hour, minute, second, microsecond)
    except ValueError:
        raise ValueError(f"{value.hex()} is not a time") from None
    if not 1970 < year < 9999:
        raise ValueError(f"the year {year} is not a meter's")
    is_summer = None
    if tells_season and not status & _INVALID_STATUS:
        is_summer = bool(status & _SUMMER_TIME)
    if deviation == _NO_DEVIATION:
        offset = _offset_by_season(local, zone, is_summer)
    else:
        offset = _offset_by_deviation(local, zone, is_summer, deviation)
    return (local - offset - _NAIVE_EPOCH) // MICROSECOND


def _offsets(local: datetime, zone: tzinfo) -> tuple[timedelta, timedelta]:
    """The two differ only in the hour that the clocks skip or repeat."""
    return zone.utcoffset(local) or _ZERO, zone.utcoffset(local.replace(fold=1)) or _ZERO


def _offset_by_season(local: datetime, zone: tzinfo, is_summer: bool | None) -> timedelta:
    first, second = _offsets(local, zone)
    if first == second:
        return first
    if first < second:
        raise ValueError(f"it lies in the hour that {zone} skips")
    if is_summer is None:
        # A time is half of a reading's identity, so a guess could make two readings one.
        raise ValueError("it lies in the repeated hour, and does not say in which pass")
    return first if is_summer else second


def _offset_by_deviation(
    local: datetime, zone: tzinfo, is_summer: bool | None, deviation: int
) -> timedelta:
    first, second = _offsets(local, zone)
    summer = max(first, second)
    winter = min(first, second)
    if first == second:
        winter -= max(zone.dst(local) or _ZERO, _ZERO)
    distance = timedelta(minutes=abs(deviation))
    if distance == abs(winter):
        # Without the bit, this is a meter that keeps winter time all year, as Sweden's do.
        return summer if is_summer else winter
    if distance == abs(summer):
        return summer
    raise ValueError(f"the meter says that it is {abs(deviation)} min from UTC, but {zone} is not")
