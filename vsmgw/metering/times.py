"""Times are whole microseconds since 1970 UTC, so that they compare and store exactly."""

import time
from datetime import UTC, datetime, timedelta

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
# The years 1 to 9999, which is what a time can be printed in.
MIN_US = (datetime.min.replace(tzinfo=UTC) - EPOCH) // MICROSECOND
MAX_US = (datetime.max.replace(tzinfo=UTC) - EPOCH) // MICROSECOND


def now_us() -> int:
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def to_datetime(time_us: int) -> datetime:
    return EPOCH + time_us * MICROSECOND


def format_time(time_us: int) -> str:
    """RFC 3339 in UTC, with a fraction only where there is one."""
    return to_datetime(time_us).isoformat().removesuffix("+00:00") + "Z"


def parse_time(text: str) -> int:
    """An ISO 8601 date or time that a person typed. Without an offset it is UTC."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise ValueError(f"{text!r} is not a time like 2026-01-14T07:15:00Z") from None
    return to_us(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
