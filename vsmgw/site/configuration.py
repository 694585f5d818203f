"""The file that an administrator pushes to a gateway, and what it makes of the gateway's setup."""

import re
import secrets
from collections.abc import Sequence
from datetime import date, datetime, time, tzinfo
from hashlib import blake2b
from typing import Annotated, Any, Literal

from msgspec import Meta
from msgspec.structs import replace

from vsmgw.errors import InputError
from vsmgw.metering import obis, periods, series
from vsmgw.metering.periods import DAY_US, QUARTER_US, Length
from vsmgw.metering.profiles import BILLING, Profile, Setup
from vsmgw.metering.tariffs import QUARTERS_A_DAY
from vsmgw.metering.times import MAX_US, to_us
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.registry import Registry
from vsmgw.tomlfile import Table, parse_toml

VERSION = 1
MAX_BYTES, MAX_PROFILES, MAX_CODES, MAX_SAMPLES = 64 << 10, 16, 16, 3600
# These bound the results that one configuration can make a host work out at once.
MAX_PERIODS_BACK, MAX_DAYS_BACK = 5000, 1100
_MAX_KEPT_PROFILES, _ENDED_KEPT_US = 200, 400 * DAY_US

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_GRID = ("32.7.0", "52.7.0", "72.7.0", "31.7.0", "51.7.0", "71.7.0", "14.7.0")
# The periods that each use case may have, its default first; and its default values.
_CASES: dict[int, tuple[tuple[Length, ...], tuple[str, ...]]] = {
    1: (("month", "quarter", "year"), (series.IMPORTED,)),
    2: (("month", "day"), (series.IMPORTED,)),
    7: (("day", "hour", "15m"), (series.IMPORTED, series.EXPORTED)),
    9: (("1m", "15m", "hour", "day"), (series.POWER_OUT,)),
    10: (("15m", "1m", "hour", "day"), tuple(f"1-0:{code}" for code in _GRID)),
    14: (("1m", "15m", "hour", "day"), (series.POWER,)),
}
_INSTANTANEOUS = re.compile(r"1-\d+:\d+\.7\.\d+")


class Switch(Table, frozen=True):
    at: Any
    register: Annotated[int, Meta(ge=1, le=62)]
    days: tuple[str, ...] = _DAYS


class Wanted(Table, frozen=True):
    name: str
    taf: Literal[1, 2, 6, 7, 9, 10, 14]
    recipient: str = CONCENTRATOR
    pseudonym: bool = False
    meter: str | None = None
    obis: Annotated[tuple[str, ...], Meta(max_length=MAX_CODES)] = ()
    period: Length | None = None
    every_s: Annotated[int, Meta(ge=1, le=86_400)] | None = None
    switch: tuple[Switch, ...] = ()
    since: Any = None
    until: Any = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,64}", self.name):
            raise InputError(
                f"{self.name!r:.70} is not a name: use A-Z, a-z, 0-9, '.', '_' and '-'"
            )


class Configuration(Table, frozen=True):
    version: int = VERSION
    forward_all: bool = True
    profile: Annotated[tuple[Wanted, ...], Meta(max_length=MAX_PROFILES)] = ()


def parse(text: str, name: object = "the configuration") -> Configuration:
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"{name} is larger than {MAX_BYTES >> 10} KiB")
    try:
        # Python refuses to print a number of thousands of digits.
        repr(found := parse_toml(text, name, Configuration, VERSION))
    except (ValueError, RecursionError):
        raise InputError(f"{name} has a number that is too long, or is nested too deeply") from None
    return found


def _moment(value: Any, key: str, zone: tzinfo) -> int:
    try:
        if isinstance(value, date | str):
            moment = datetime.fromisoformat(str(value).strip().upper())
            if 2000 <= moment.year < 9000:
                return to_us(moment if moment.tzinfo else moment.replace(tzinfo=zone))
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{key} must be like 2026-01-14 or 2026-01-14T07:15:00")


def _week(switches: Sequence[Switch]) -> bytes:
    starts: dict[int, int] = {}
    for switch in switches:
        text = str(switch.at) if isinstance(switch.at, time | str) else ""
        if not (match := re.fullmatch(r"([01]?\d|2[0-3]):(00|15|30|45)(?::00)?", text.strip())):
            raise InputError(f'a switch is at a quarter-hour like "06:15", not {switch.at!r:.40}')
        for day in switch.days:
            if (short := day.strip().lower()[:3]) not in _DAYS:
                raise InputError(f"{day!r:.40} is not one of {', '.join(_DAYS)}")
            place = _DAYS.index(short) * QUARTERS_A_DAY + 4 * int(match[1]) + int(match[2]) // 15
            if starts.setdefault(place, switch.register) != switch.register:
                raise InputError(f"two switches are at {text} on {short}")
    if not starts:
        raise InputError('TAF2 needs switch = [{ at = "06:00", register = 1 }, …]')
    register = starts[max(starts)]
    return bytes([register := starts.get(n, register) for n in range(7 * QUARTERS_A_DAY)])


def _codes(wanted: Wanted) -> tuple[str, ...]:
    try:
        codes = tuple(dict.fromkeys(map(obis.normalize, wanted.obis))) or _CASES[wanted.taf][1]
    except ValueError as error:
        raise InputError(str(error)) from None
    for code in codes:
        if wanted.taf in BILLING and not series.is_counter(code):
            raise InputError(f"{code} is not an energy counter like {series.IMPORTED}")
        if wanted.pseudonym and not _INSTANTANEOUS.fullmatch(code):
            raise InputError(
                f"{code} could tell the household: a pseudonym takes only x.7.x values"
            )
    return codes


def _check_parties(wanted: Wanted, registry: Registry, meters: Sequence[str]) -> None:
    party = registry.parties.get(wanted.recipient)
    if wanted.recipient != CONCENTRATOR and not (party and party.is_active("recipient")):
        raise InputError(f"this site has no recipient {wanted.recipient!r:.70}; see `vsmgw party`")
    if wanted.pseudonym and wanted.taf in BILLING:
        raise InputError("billing data cannot go out under a pseudonym")
    if wanted.pseudonym and wanted.recipient == CONCENTRATOR:
        raise InputError("the concentrator knows each sender: a pseudonym needs another recipient")
    if wanted.meter not in (None, *meters):
        raise InputError(f"this gateway has no meter {wanted.meter!r:.70}")


def _digest(wanted: Wanted) -> bytes:
    return blake2b(repr(wanted).encode(), digest_size=8).digest()


def _floor(time_us: int, taf: int) -> int:
    return time_us - time_us % (QUARTER_US if taf in BILLING else periods.FIXED_US["1m"])


def _begin(
    wanted: Wanted,
    revision: int,
    meters: Sequence[str],
    earlier: Sequence[Profile],
    now_us: int,
    zone: tzinfo,
) -> Profile:
    if (taf := wanted.taf) == 6:
        raise InputError("TAF6 needs no profile: ask with `vsmgw admin day-starts`")
    lengths = _CASES[taf][0]
    if (period := wanted.period or lengths[0]) not in lengths:
        raise InputError(f"the period of TAF{taf} is one of {', '.join(lengths)}")
    if (wanted.switch and taf != 2) or (wanted.every_s and taf in BILLING):
        raise InputError("switch is for TAF2, and every_s for TAF9, TAF10 and TAF14")
    size_s = periods.FIXED_US.get(period, DAY_US) // periods.SECOND_US
    every_s = wanted.every_s or (1 if taf == 14 else 60)
    if taf not in BILLING and (min(size_s, 3600) % every_s or size_s > every_s * MAX_SAMPLES):
        raise InputError(
            f"every_s must divide the period and an hour, into at most {MAX_SAMPLES} samples"
        )
    since_us = _floor(now_us, taf) if wanted.since is None else _moment(wanted.since, "since", zone)
    until_us = None if wanted.until is None else _moment(wanted.until, "until", zone)
    if any(each is not None and each != _floor(each, taf) for each in (since_us, until_us)):
        raise InputError(
            f"since and until lie on a {'quarter-hour' if taf in BILLING else 'minute'}"
        )
    if until_us is not None and until_us <= since_us:
        raise InputError("until is not later than since")
    # What its forerunner has billed is not billed again.
    since_us = max([since_us, *(_floor(each.until_us, taf) for each in earlier)])
    adjoining = (
        e for e in earlier if (e.taf, e.recipient, e.until_us) == (2, wanted.recipient, since_us)
    )
    if abs(now_us - since_us) > min(MAX_PERIODS_BACK * size_s * 10**6, MAX_DAYS_BACK * DAY_US):
        raise InputError(
            f"since is more than {MAX_PERIODS_BACK:,} periods or {MAX_DAYS_BACK:,} days away"
        )
    return Profile(
        *(wanted.name, revision, _digest(wanted), taf, wanted.recipient, wanted.pseudonym),
        meters=(wanted.meter,) if wanted.meter else tuple(meters),
        named_meter=wanted.meter is not None,
        obis=_codes(wanted),
        period=period,
        every_s=every_s,
        week=_week(wanted.switch) if taf == 2 else b"",
        since_us=since_us,
        base_us=next((each.base_us for each in adjoining), since_us),
        until_us=MAX_US if until_us is None else until_us,
    )


def successor(
    old: Setup,
    text: str,
    revision: int,
    registry: Registry,
    meters: Sequence[str],
    now_us: int,
    zone: tzinfo,
) -> Setup:
    """Raises InputError. A profile that is changed or left out ends now, and keeps its past."""
    if revision <= old.revision:
        raise InputError(f"revision {revision} is not newer: give --revision {old.revision + 1}")
    found = parse(text)
    fresh = {wanted.name: wanted for wanted in found.profile}
    if len(fresh) < len(found.profile):
        raise InputError("two profiles have the same name")
    profiles, leaving = [], [p for p in old.profiles if not p.replaced and p.name not in fresh]
    for each in old.profiles:
        if not each.replaced and each.name in fresh and _digest(fresh[each.name]) == each.digest:
            profiles.append(each)
            del fresh[each.name]
        elif (until_us := min(each.until_us, _floor(now_us, each.taf))) > max(
            each.since_us, now_us - _ENDED_KEPT_US
        ):
            profiles.append(replace(each, until_us=until_us, replaced=True))
    for name, wanted in fresh.items():
        try:
            _check_parties(wanted, registry, meters)
            # One that takes the place of its like has only been renamed.
            kind = (wanted.taf, wanted.recipient)
            renamed = {each.name for each in leaving if (each.taf, each.recipient) == kind}
            earlier = [each for each in profiles if each.name in (name, *renamed)]
            profiles.append(_begin(wanted, revision, meters, earlier, now_us, zone))
        except InputError as error:
            raise InputError(f"profile {name}: {error}") from None
    if len(profiles) > _MAX_KEPT_PROFILES:
        raise InputError(f"more than {_MAX_KEPT_PROFILES} profiles within 400 days")
    withheld = [(start_us, min(end_us, now_us)) for start_us, end_us in old.withheld]
    if not found.forward_all:
        withheld.append((now_us if old.forwards_all else withheld.pop()[0], MAX_US))
    secret = old.secret or secrets.token_bytes(32)
    return Setup(revision, text, tuple(profiles), tuple(withheld), secret)
