"""The local times in P1 and IEC 62056-21 telegrams."""

import re
from datetime import datetime, timedelta, tzinfo

from vsmgw.metering.times import MICROSECOND

# DSMR puts S or W behind the time. IEC 62056-21 may put 0 (winter), 1 (summer) or 2 (UTC) before.
_STAMP = re.compile(r"([012])??(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)?([SW])?", re.A)
_SEASONS = {"0": "W", "1": "S", "2": "UTC"}
_PUNCTUATION = str.maketrans("", "", " :-")
_NAIVE_EPOCH = datetime(1970, 1, 1)
_ZERO = timedelta()


def join(date: str, clock: str) -> str:
    """One stamp from the registers 0.9.2 and 0.9.1, each of which may carry the season."""
    date = date.translate(_PUNCTUATION)
    clock = clock.translate(_PUNCTUATION)
    if len(date) not in (6, 7) or len(clock) not in (4, 6, 7):
        return f"{date}/{clock}"  # No stamp, and `parse` will say so.
    season = clock[:-6] or date[:-6]
    return season + date[-6:] + clock[-6:]


def parse(text: str, zone: tzinfo, *, unique: bool = False) -> int:
    """YYMMDDhhmm[ss], in microseconds since 1970 UTC. Raises ValueError.

    Without a season, a time in autumn's repeated hour is its first pass, or, if `unique`, an error.
    """
    match = _STAMP.fullmatch(text) or _STAMP.fullmatch(text.translate(_PUNCTUATION))
    if match is None:
        raise ValueError(f"{text[:20]!a} is not a time")
    prefix, *numbers, suffix = match.groups("")
    year, month, day, hour, minute, second = (int(number or 0) for number in numbers)
    century = 2000 if year < 69 else 1900
    try:
        local = datetime(century + year, month, day, hour, minute, second)
    except ValueError:
        raise ValueError(f"{text[:20]!a} is not a time") from None
    season = suffix or _SEASONS.get(prefix)
    # The two differ only in the hour that the clocks skip or repeat.
    first = zone.utcoffset(local) or _ZERO
    other = zone.utcoffset(local.replace(fold=1)) or _ZERO
    if season == "UTC":
        offset = _ZERO
    elif season == "S":
        offset = max(first, other)
    elif season == "W":
        # Some meters keep winter time all year, and say so with a W in July.
        summer_shift = max(zone.dst(local) or _ZERO, _ZERO)
        offset = min(first, other) if first != other else first - summer_shift
    elif unique and first > other:
        raise ValueError("it lies in the repeated hour, and does not say in which pass")
    else:
        offset = first
    return (local - offset - _NAIVE_EPOCH) // MICROSECOND
