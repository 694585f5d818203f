"""The profile file that an administrator pushes, and the gateway config that follows from it."""

import re
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, tzinfo
from decimal import Decimal
from hashlib import blake2b
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta
from msgspec.structs import fields, replace

from vsmgw.durations import parse_duration
from vsmgw.errors import InputError
from vsmgw.metering import obis, periods, series
from vsmgw.metering.interpolation import ELECTRIC_GAP_US, OTHER_GAP_US
from vsmgw.metering.media import MAIN_COUNTERS, Medium, medium_of
from vsmgw.metering.periods import DAY_US, MINUTE_US, QUARTER_US, SECOND_US, Length
from vsmgw.metering.profiles import BILLING, UNASSIGNED, GatewayConfig, Profile
from vsmgw.metering.terms import Holidays, Terms
from vsmgw.metering.times import MAX_US, to_us
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.profile_terms import Switch, WantedTerms, holidays_of, terms_of, week_of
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
MAX_INTERPOLATION_US = 2 * DAY_US
_MAX_KEPT_PROFILES = 200
_ENDED_KEPT_US = 400 * DAY_US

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
_INSTANTANEOUS = re.compile(r"1-\d+:\d+\.7\.\d+")
# The keys of release 0.1.0, which a profile's digest has even where they are left out.
_FIRST_KEYS = (
    *("name", "taf", "recipient", "pseudonym", "meter", "obis"),
    *("period", "every_s", "switch", "since", "until"),
)


class Wanted(WantedTerms, frozen=True):
    """A [[profile]] table."""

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
    medium: Medium | None = None
    interpolate: bool | str = False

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
        found = parse_toml(text, name, ProfileFile, VERSION, parse_float=Decimal)
        # The digest prints it, and Python refuses to print a number of thousands of digits.
        repr(found)
    except (ValueError, RecursionError):
        raise InputError(f"{name} has a number that is too long, or is nested too deeply") from None
    for wanted in found.profile:
        try:
            _interpolation_us(wanted)
            if _given(wanted, WantedTerms):
                _tariff(wanted)
        except InputError as error:
            raise InputError(f"{name}: profile {wanted.name}: {error}") from None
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


def _codes(wanted: Wanted) -> tuple[str, ...]:
    try:
        named = tuple(dict.fromkeys(map(obis.normalize, wanted.obis)))
    except ValueError as error:
        raise InputError(str(error)) from None
    codes = named or _USE_CASES[wanted.taf].default_codes
    if not named and wanted.medium not in (None, Medium.ELECTRICITY):
        codes = MAIN_COUNTERS[wanted.medium][:1]
    for code in codes:
        if wanted.taf in BILLING and not series.is_counter(code):
            raise InputError(f"{code} is not a counter like {series.IMPORTED}")
        if wanted.pseudonym and not _INSTANTANEOUS.fullmatch(code):
            raise InputError(
                f"{code} could tell the household: a pseudonym takes only x.7.x values"
            )
    return codes


def _stand_ins(wanted: Wanted) -> tuple[str, ...]:
    if wanted.obis or wanted.medium is None or wanted.taf not in BILLING:
        return ()
    return MAIN_COUNTERS[wanted.medium][1:]


def _interpolation_us(wanted: Wanted) -> int:
    if wanted.interpolate is False:
        return 0
    if wanted.taf not in BILLING:
        raise InputError("interpolate is for TAF1, TAF2 and TAF7")
    if wanted.interpolate is True:
        is_electric = any(
            medium_of(code, None, {}) is Medium.ELECTRICITY for code in _codes(wanted)
        )
        return ELECTRIC_GAP_US if is_electric else OTHER_GAP_US
    with suppress(InputError):
        limit = parse_duration(wanted.interpolate)
        if limit.unit and MINUTE_US <= limit.microseconds() <= MAX_INTERPOLATION_US:
            return limit.microseconds()
    raise InputError('interpolate is true, false, or a limit from "1m" to "2d"')


def _meters(wanted: Wanted, registry: Registry, meters: Sequence[str]) -> tuple[str, ...]:
    """Those that are reported even when they are silent."""
    if wanted.meter:
        return (wanted.meter,)
    if wanted.medium is None:
        return tuple(meters)
    return tuple(meter for meter in meters if registry.meters[meter].medium is wanted.medium)


class _Tariff(NamedTuple):
    week: bytes = b""
    holidays: Holidays | None = None
    terms: Terms | None = None


def _given(wanted: Wanted, table: type[WantedTerms]) -> list[str]:
    """The table's keys that do not have their default."""
    return [each.name for each in fields(table) if getattr(wanted, each.name) != each.default]


def _tariff(wanted: Wanted) -> _Tariff:
    if wanted.taf != 2:
        if keys := _given(wanted, WantedTerms):
            raise InputError(f"{keys[0]} is for TAF2")
        return _Tariff()
    week = week_of(wanted, wanted.switch)
    holidays = holidays_of(wanted, wanted.switch, week)
    if holidays is None:
        return _Tariff(week, None, terms_of(wanted, set(week), _codes(wanted)))
    terms = terms_of(wanted, {*week, *holidays.day}, _codes(wanted))
    return _Tariff(bytes([UNASSIGNED]) * len(week), holidays, terms)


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
    """It is stored. A key that is not given must not make a profile in force count as changed."""
    later_keys = [key for key in _given(wanted, Wanted) if key not in _FIRST_KEYS]
    keys = [*_FIRST_KEYS, *sorted(later_keys)]
    text = ", ".join(f"{key}={getattr(wanted, key)!r}" for key in keys)
    return blake2b(f"Wanted({text})".encode(), digest_size=8).digest()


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
    meters: tuple[str, ...],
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
    interpolation_us = _interpolation_us(wanted)
    # Under another limit, a gap would be followed back over energy that was billed already.
    adjoining = [
        each
        for each in forerunners
        if each.taf == 2 and each.recipient == wanted.recipient and each.until_us == since_us
        if each.interpolation_us == interpolation_us
    ]
    tariff = _tariff(wanted)
    return Profile(
        name=wanted.name,
        revision=revision,
        digest=_digest(wanted),
        taf=wanted.taf,
        recipient=wanted.recipient,
        pseudonym=wanted.pseudonym,
        meters=meters,
        named_meter=wanted.meter is not None,
        obis=_codes(wanted),
        period=period,
        every_s=every_s,
        week=tariff.week,
        since_us=since_us,
        base_us=adjoining[0].base_us if adjoining else since_us,
        until_us=until_us,
        medium=wanted.medium,
        stand_ins=_stand_ins(wanted),
        holidays=tariff.holidays,
        terms=tariff.terms,
        interpolation_us=interpolation_us,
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


def _is_same_kind(profile: Profile, wanted: Wanted) -> bool:
    if None not in (profile.medium, wanted.medium) and profile.medium is not wanted.medium:
        return False
    return profile.taf == wanted.taf and profile.recipient == wanted.recipient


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
        former_names = {each.name for each in left_out if _is_same_kind(each, wanted)}
        forerunners = [each for each in profiles if each.name == name or each.name in former_names]
        try:
            _check_parties(wanted, registry, meters)
            chosen = _meters(wanted, registry, meters)
            profiles.append(_begin(wanted, revision, chosen, forerunners, now_us, zone))
        except InputError as error:
            raise InputError(f"profile {name}: {error}") from None
    if len(profiles) > _MAX_KEPT_PROFILES:
        raise InputError(f"more than {_MAX_KEPT_PROFILES} profiles within 400 days")
    withheld = _withheld(old, file.forward_all, now_us)
    secret = old.secret or secrets.token_bytes(32)
    return GatewayConfig(revision, text, tuple(profiles), withheld, secret)
