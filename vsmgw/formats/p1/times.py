"""The local times in P1 and IEC 62056-21 telegrams."""

import re
from datetime import datetime, timedelta, tzinfo

from vsmgw.formats import cosem_time
from vsmgw.metering.times import MICROSECOND

# DSMR puts S or W behind the time. IEC 62056-21 may put 0 (winter), 1 (summer) or 2 (UTC) before.
_STAMP = re.compile(r"([012])??(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)?([SW])?", re.A)
# Without seconds, a long year shows only in that no month is above 12.
_LONG_STAMP = re.compile(
    r"()((?:19|20)\d\d(?=\d{10})|20(?:1[3-9]|[2-9]\d))(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)?([SWZ])?", re.A
)
_STAMP_IN_HEX = re.compile(r"(?:3\d){12}(?:[57][37])?", re.A)
_COSEM_STAMP = re.compile(r"0[78][0-9A-F]{22}")

_SEASONS = {"0": "W", "1": "S", "2": "Z"}
_PUNCTUATION = str.maketrans("", "", " :-T")
_NAIVE_EPOCH = datetime(1970, 1, 1)
_ZERO = timedelta()


def join(date: str, clock: str) -> str:
    """One stamp from the registers 0.9.2 and 0.9.1, each of which may carry the season."""
    date = date.translate(_PUNCTUATION)
    clock = clock.translate(_PUNCTUATION)
    if len(date) == 8 and date.startswith("20"):
        date = date[2:]
    if len(date) not in (6, 7) or len(clock) not in (4, 6, 7):
        return f"{date}/{clock}"  # No stamp, and `parse` will say so.
    season = clock[:-6] or date[:-6]
    return season + date[-6:] + clock[-6:]


def parse(text: str, zone: tzinfo, *, unique: bool = False) -> int:
    """[YY]YYMMDDhhmm[ss] or a time in hex, in microseconds since 1970 UTC. Raises ValueError.

    Without a season, a time in autumn's repeated hour is its first pass, or, if `unique`, an error.
    """
    stamp = text.upper()
    if not stamp.isalnum() or "T" in stamp:
        stamp = stamp.translate(_PUNCTUATION)
    if _COSEM_STAMP.fullmatch(stamp):
        return _cosem_time_us(bytes.fromhex(stamp), zone)
    try:
        local, season = _written_time(stamp)
    except ValueError:
        raise ValueError(f"{text[:26]!a} is not a time") from None
    offset = _offset(local, season, zone, unique=unique)
    return (local - offset - _NAIVE_EPOCH) // MICROSECOND


def _written_time(stamp: str) -> tuple[datetime, str | None]:
    """The local time and its season."""
    if _STAMP_IN_HEX.fullmatch(stamp):
        stamp = bytes.fromhex(stamp).decode().upper()
    match = _LONG_STAMP.fullmatch(stamp) or _STAMP.fullmatch(stamp)
    if match is None:
        raise ValueError
    prefix, *numbers, suffix = match.groups("")
    year, month, day, hour, minute, second = (int(number or 0) for number in numbers)
    if year < 100:
        year += 2000 if year < 69 else 1900
    elif year < _NAIVE_EPOCH.year:
        raise ValueError
    return datetime(year, month, day, hour, minute, second), suffix or _SEASONS.get(prefix)


def _cosem_time_us(value: bytes, zone: tzinfo) -> int:
    # Many of these meters never set the bit, so its absence does not mean winter.
    time_us = cosem_time.parse(value, zone, tells_season=cosem_time.has_summer_bit(value))
    if time_us is None:
        raise ValueError(f"{value.hex()} is not a time")
    return time_us


def _offset(
    local: datetime, season: str | None, zone: tzinfo, *, unique: bool = False
) -> timedelta:
    # The two differ only in the hour that the clocks skip or repeat.
    first = zone.utcoffset(local) or _ZERO
    other = zone.utcoffset(local.replace(fold=1)) or _ZERO
    if season == "Z":
        return _ZERO
    if season == "S":
        return max(first, other)
    if season == "W":
        # Some meters keep winter time all year, and say so with a W in July.
        summer_shift = max(zone.dst(local) or _ZERO, _ZERO)
        return min(first, other) if first != other else first - summer_shift
    if unique and first > other:
        raise ValueError("it lies in the repeated hour, and does not say in which pass")
    return first
