"""Times are whole microseconds since 1970 UTC, so that they compare and store exactly."""

import re
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, tzinfo

from vsmgw.errors import InputError

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
# The years 1 to 9999, which is what a time can be printed in.
MIN_US = (datetime.min.replace(tzinfo=UTC) - EPOCH) // MICROSECOND
MAX_US = (datetime.max.replace(tzinfo=UTC) - EPOCH) // MICROSECOND
# With dots, the day comes first everywhere. With slashes or a short year, a date is ambiguous.
_DOTTED = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})(?:(?:,? +|T)(\d\d?)(:\d\d.*))?")


def now_us() -> int:
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def to_datetime(time_us: int) -> datetime:
    return EPOCH + time_us * MICROSECOND


def format_time(time_us: int) -> str:
    """RFC 3339 in UTC, with a fraction only where there is one."""
    return to_datetime(time_us).isoformat().removesuffix("+00:00") + "Z"


def format_local(time_us: int, zone: tzinfo) -> str:
    """RFC 3339 with the zone's offset, for people. Commands take it as it is."""
    try:
        return to_datetime(time_us).astimezone(zone).isoformat()
    except OverflowError:
        return format_time(time_us)


def format_second(time_us: int) -> str:
    """Without its fraction, for people."""
    return format_time(time_us - time_us % 10**6)


def format_microsecond(time_us: int) -> str:
    """With all six digits of its fraction, even if they are zero."""
    return to_datetime(time_us).isoformat(timespec="microseconds").removesuffix("+00:00") + "Z"


def column_format(times_us: Iterable[int]) -> Callable[[int], str]:
    """The one format for a CSV column with these times. pandas reads no column that mixes two."""
    has_fraction = any(time_us % 10**6 for time_us in times_us)
    return format_microsecond if has_fraction else format_time


def parse_time(text: str) -> int:
    """An ISO 8601 date or time that a person typed. Without an offset it is UTC."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError(f"{text!r} is not a time like 2026-01-14T07:15:00Z") from None
    return to_us(moment if moment.tzinfo else moment.replace(tzinfo=UTC))


def _as_iso(text: str) -> str:
    dotted = _DOTTED.fullmatch(text)
    if dotted is None:
        return text
    day, month, year, hour, rest = dotted.groups()
    date = f"{year}-{month:0>2}-{day:0>2}"
    return f"{date}T{hour:0>2}{rest}" if hour else date


def local_time_us(text: str, zone: tzinfo) -> int:
    """ISO 8601, "14.10.2026 10:30" or "now". Without an offset, it is local time in `zone`."""
    if text.strip().lower() == "now":
        return now_us()
    try:
        moment = datetime.fromisoformat(_as_iso(text.strip().upper()))
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
        moment.astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} is not a time like 2026-01-14 or 2026-01-14T07:15") from None
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise InputError(
            f"the clocks change at {text!r} in {zone}: add an offset, as in {moment.isoformat()}"
        )
    return to_us(moment)
