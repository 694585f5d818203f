"""The profile file that an administrator pushes, and the gateway config that follows from it."""

import re
import secrets
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time, tzinfo
from hashlib import blake2b
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta
from msgspec.structs import replace

from vsmgw.errors import InputError
from vsmgw.metering import obis, periods, series
from vsmgw.metering.periods import DAY_US, MINUTE_US, QUARTER_US, SECOND_US, Length
from vsmgw.metering.profiles import BILLING, GatewayConfig, Profile
from vsmgw.metering.tariffs import QUARTERS_A_DAY
from vsmgw.metering.times import MAX_US, to_us
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.registry import Registry
from vsmgw.tomlfile import Table, parse_toml

VERSION = 1
MAX_BYTES = 64 << 10
MAX_PROFILES = 16
MAX_CODES = 16
MAX_SAMPLES = 3600
# These bound the results that one file can make a host work out at once.
MAX_PERIODS_BACK = 5000
MAX_DAYS_BACK = 1100
_MAX_KEPT_PROFILES = 200
_ENDED_KEPT_US = 400 * DAY_US

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_GRID = ("32.7.0", "52.7.0", "72.7.0", "31.7.0", "51.7.0", "71.7.0", "14.7.0")


class _UseCase(NamedTuple):
    # The default is the first.
    periods: tuple[Length, ...]
    default_codes: tuple[str, ...]


_USE_CASES = {
    1: _UseCase(("month", "quarter", "year"), (series.IMPORTED,)),
    2: _UseCase(("month", "day"), (series.IMPORTED,)),
    7: _UseCase(("day", "hour", "15m"), (series.IMPORTED, series.EXPORTED)),
    9: _UseCase(("1m", "15m", "hour", "day"), (series.POWER_OUT,)),
    10: _UseCase(("15m", "1m", "hour", "day"), tuple(f"1-0:{code}" for code in _GRID)),
    14: _UseCase(("1m", "15m", "hour", "day"), (series.POWER,)),
}
_QUARTER_HOUR = re.compile(r"([01]?\d|2[0-3]):(00|15|30|45)(?::00)?")
_INSTANTANEOUS = re.compile(r"1-\d+:\d+\.7\.\d+")


class Switch(Table, frozen=True):
    """From this time on these days, TAF2 counts energy in this register."""

    at: Any
    register: Annotated[int, Meta(ge=1, le=62)]
    days: tuple[str, ...] = _DAYS


class Wanted(Table, frozen=True):
    """A [[profile]] table.

    The digest of its repr is stored. So a new name or field, here or in Switch, would make every
    profile in force count as changed.
    """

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


class ProfileFile(Table, frozen=True):
    version: int = VERSION
    forward_all: bool = True
    profile: Annotated[tuple[Wanted, ...], Meta(max_length=MAX_PROFILES)] = ()


def parse(text: str, name: object = "the configuration") -> ProfileFile:
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"{name} is larger than {MAX_BYTES >> 10} KiB")
    try:
        found = parse_toml(text, name, ProfileFile, VERSION)
        # The digest prints it, and Python refuses to print a number of thousands of digits.
        repr(found)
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
    """The register of each quarter-hour from Monday 00:00."""
    register_from: dict[int, int] = {}
    for switch in switches:
        text = str(switch.at) if isinstance(switch.at, time | str) else ""
        match = _QUARTER_HOUR.fullmatch(text.strip())
        if match is None:
            raise InputError(f'a switch is at a quarter-hour like "06:15", not {switch.at!r:.40}')
        hour, minute = map(int, match.groups())
        for day in switch.days:
            short_day = day.strip().lower()[:3]
            if short_day not in _DAYS:
                raise InputError(f"{day!r:.40} is not one of {', '.join(_DAYS)}")
            quarter = _DAYS.index(short_day) * QUARTERS_A_DAY + 4 * hour + minute // 15
            if register_from.setdefault(quarter, switch.register) != switch.register:
                raise InputError(f"two switches are at {text} on {short_day}")
    if not register_from:
        raise InputError('TAF2 needs switch = [{ at = "06:00", register = 1 }, …]')
    # The week's last switch holds until its first.
    register = register_from[max(register_from)]
    week = bytearray()
    for quarter in range(7 * QUARTERS_A_DAY):
        register = register_from.get(quarter, register)
        week.append(register)
    return bytes(week)


def _codes(wanted: Wanted) -> tuple[str, ...]:
    try:
        named = tuple(dict.fromkeys(map(obis.normalize, wanted.obis)))
    except ValueError as error:
        raise InputError(str(error)) from None
    codes = named or _USE_CASES[wanted.taf].default_codes
    for code in codes:
        if wanted.taf in BILLING and not series.is_counter(code):
            raise InputError(f"{code} is not a counter like {series.IMPORTED}")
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
    """Profiles for billing begin and end on a quarter-hour, and the others on a minute."""
    return time_us - time_us % (QUARTER_US if taf in BILLING else MINUTE_US)


def _length_s(period: Length) -> int:
    """A longer period counts as a day."""
    return periods.FIXED_US.get(period, DAY_US) // SECOND_US


def _rhythm(wanted: Wanted) -> tuple[Length, int]:
    """The period, and the seconds between samples."""
    taf = wanted.taf
    if taf == 6:
        raise InputError("TAF6 needs no profile: ask with `vsmgw admin day-starts`")
    allowed = _USE_CASES[taf].periods
    period = wanted.period or allowed[0]
    if period not in allowed:
        raise InputError(f"the period of TAF{taf} is one of {', '.join(allowed)}")
    if (wanted.switch and taf != 2) or (wanted.every_s and taf in BILLING):
        raise InputError("switch is for TAF2, and every_s for TAF9, TAF10 and TAF14")
    default_every_s = 1 if taf == 14 else 60
    every_s = wanted.every_s or default_every_s
    if taf not in BILLING:
        length_s = _length_s(period)
        divides = min(length_s, 3600) % every_s == 0
        if not divides or length_s > every_s * MAX_SAMPLES:
            raise InputError(
                f"every_s must divide the period and an hour, into at most {MAX_SAMPLES} samples"
            )
    return period, every_s


def _life(wanted: Wanted, now_us: int, zone: tzinfo) -> tuple[int, int]:
    """Since and until, as the file has them."""
    taf = wanted.taf
    since_us = _floor(now_us, taf) if wanted.since is None else _moment(wanted.since, "since", zone)
    until_us = MAX_US if wanted.until is None else _moment(wanted.until, "until", zone)
    if any(at_us not in (MAX_US, _floor(at_us, taf)) for at_us in (since_us, until_us)):
        grid = "quarter-hour" if taf in BILLING else "minute"
        raise InputError(f"since and until lie on a {grid}")
    if until_us <= since_us:
        raise InputError("until is not later than since")
    return since_us, until_us


def _begin(
    wanted: Wanted,
    revision: int,
    meters: Sequence[str],
    forerunners: Sequence[Profile],
    now_us: int,
    zone: tzinfo,
) -> Profile:
    period, every_s = _rhythm(wanted)
    since_us, until_us = _life(wanted, now_us, zone)
    # What a forerunner has billed is not billed again.
    for forerunner in forerunners:
        since_us = max(since_us, _floor(forerunner.until_us, wanted.taf))
    furthest_us = min(MAX_PERIODS_BACK * _length_s(period) * SECOND_US, MAX_DAYS_BACK * DAY_US)
    if abs(now_us - since_us) > furthest_us:
        raise InputError(
            f"since is more than {MAX_PERIODS_BACK:,} periods or {MAX_DAYS_BACK:,} days away"
        )
    adjoining = [
        each
        for each in forerunners
        if each.taf == 2 and each.recipient == wanted.recipient and each.until_us == since_us
    ]
    return Profile(
        name=wanted.name,
        revision=revision,
        digest=_digest(wanted),
        taf=wanted.taf,
        recipient=wanted.recipient,
        pseudonym=wanted.pseudonym,
        meters=(wanted.meter,) if wanted.meter else tuple(meters),
        named_meter=wanted.meter is not None,
        obis=_codes(wanted),
        period=period,
        every_s=every_s,
        week=_week(wanted.switch) if wanted.taf == 2 else b"",
        since_us=since_us,
        base_us=adjoining[0].base_us if adjoining else since_us,
        until_us=until_us,
    )


def _carried_over(old: GatewayConfig, wanted: Mapping[str, Wanted], now_us: int) -> list[Profile]:
    """The old profiles that go on unchanged, and the ended ones that may still be revised."""
    profiles = []
    for profile in old.profiles:
        same_name = None if profile.replaced else wanted.get(profile.name)
        if same_name and _digest(same_name) == profile.digest:
            profiles.append(profile)
            continue
        until_us = min(profile.until_us, _floor(now_us, profile.taf))
        if until_us > max(profile.since_us, now_us - _ENDED_KEPT_US):
            profiles.append(replace(profile, until_us=until_us, replaced=True))
    return profiles


def _withheld(old: GatewayConfig, forward_all: bool, now_us: int) -> tuple[tuple[int, int], ...]:
    ranges = [(start_us, min(end_us, now_us)) for start_us, end_us in old.withheld]
    if not forward_all:
        start_us = now_us
        if not old.forwards_all:
            start_us, _ = ranges.pop()
        ranges.append((start_us, MAX_US))
    return tuple(ranges)


def successor(
    old: GatewayConfig,
    text: str,
    revision: int,
    registry: Registry,
    meters: Sequence[str],
    now_us: int,
    zone: tzinfo,
) -> GatewayConfig:
    """The config that follows `old` when this file is pushed. Raises InputError.

    A profile that is changed or left out ends now, and keeps its past.
    """
    if revision <= old.revision:
        raise InputError(f"revision {revision} is not newer: give --revision {old.revision + 1}")
    file = parse(text)
    wanted_by_name = {wanted.name: wanted for wanted in file.profile}
    if len(wanted_by_name) < len(file.profile):
        raise InputError("two profiles have the same name")
    profiles = _carried_over(old, wanted_by_name, now_us)
    unchanged = {each.name for each in profiles if not each.replaced}
    left_out = [
        each for each in old.profiles if not each.replaced and each.name not in wanted_by_name
    ]
    for name, wanted in wanted_by_name.items():
        if name in unchanged:
            continue
        # One that takes the place of another of its kind has only been renamed.
        kind = (wanted.taf, wanted.recipient)
        former_names = {each.name for each in left_out if (each.taf, each.recipient) == kind}
        forerunners = [each for each in profiles if each.name == name or each.name in former_names]
        try:
            _check_parties(wanted, registry, meters)
            profiles.append(_begin(wanted, revision, meters, forerunners, now_us, zone))
        except InputError as error:
            raise InputError(f"profile {name}: {error}") from None
    if len(profiles) > _MAX_KEPT_PROFILES:
        raise InputError(f"more than {_MAX_KEPT_PROFILES} profiles within 400 days")
    withheld = _withheld(old, file.forward_all, now_us)
    secret = old.secret or secrets.token_bytes(32)
    return GatewayConfig(revision, text, tuple(profiles), withheld, secret)
