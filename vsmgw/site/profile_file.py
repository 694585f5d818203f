"""The profile file that an administrator pushes, and what each of its keys means."""

import re
from contextlib import suppress
from datetime import date, datetime, tzinfo
from decimal import Decimal
from hashlib import blake2b
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta
from msgspec.structs import fields

from vsmgw.durations import parse_duration
from vsmgw.errors import InputError
from vsmgw.metering import obis, periods, series
from vsmgw.metering.interpolation import gap_limit_us
from vsmgw.metering.media import MAIN_COUNTERS, Medium
from vsmgw.metering.periods import DAY_US, MINUTE_US, QUARTER_US, SECOND_US, Length
from vsmgw.metering.profiles import BILLING, UNASSIGNED
from vsmgw.metering.terms import Holidays, Terms
from vsmgw.metering.times import MAX_US, to_us
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.profile_terms import Switch, WantedTerms, holidays_of, terms_of, week_of
from vsmgw.tomlfile import Table, parse_toml

VERSION = 1
MAX_BYTES = 64 << 10
MAX_PROFILES = 16
MAX_CODES = 16
MAX_SAMPLES = 3600
MAX_INTERPOLATION_US = 2 * DAY_US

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
    """The whole file."""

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
            interpolation_us_of(wanted)
            if _given(wanted, WantedTerms):
                tariff_of(wanted)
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


def codes_of(wanted: Wanted) -> tuple[str, ...]:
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


def stand_ins_of(wanted: Wanted) -> tuple[str, ...]:
    if wanted.obis or wanted.medium is None or wanted.taf not in BILLING:
        return ()
    return MAIN_COUNTERS[wanted.medium][1:]


def interpolation_us_of(wanted: Wanted) -> int:
    if wanted.interpolate is False:
        return 0
    if wanted.taf not in BILLING:
        raise InputError("interpolate is for TAF1, TAF2 and TAF7")
    if wanted.interpolate is True:
        return min(map(gap_limit_us, codes_of(wanted)))
    with suppress(InputError):
        limit = parse_duration(wanted.interpolate)
        if limit.unit and MINUTE_US <= limit.microseconds() <= MAX_INTERPOLATION_US:
            return limit.microseconds()
    raise InputError('interpolate is true, false, or a limit from "1m" to "2d"')


class TariffKeys(NamedTuple):
    """What a `Profile` has only for TAF2."""

    week: bytes = b""
    holidays: Holidays | None = None
    terms: Terms | None = None


def _given(wanted: Wanted, table: type[WantedTerms]) -> list[str]:
    """The table's keys that do not have their default."""
    return [each.name for each in fields(table) if getattr(wanted, each.name) != each.default]


def tariff_of(wanted: Wanted) -> TariffKeys:
    if wanted.taf != 2:
        if keys := _given(wanted, WantedTerms):
            raise InputError(f"{keys[0]} is for TAF2")
        return TariffKeys()
    week = week_of(wanted, wanted.switch)
    holidays = holidays_of(wanted, wanted.switch, week)
    if holidays is None:
        return TariffKeys(week, None, terms_of(wanted, set(week), codes_of(wanted)))
    terms = terms_of(wanted, {*week, *holidays.day}, codes_of(wanted))
    return TariffKeys(bytes([UNASSIGNED]) * len(week), holidays, terms)


def digest_of(wanted: Wanted) -> bytes:
    """It is stored. A key that is not given must not make a profile in force count as changed."""
    later_keys = [key for key in _given(wanted, Wanted) if key not in _FIRST_KEYS]
    keys = [*_FIRST_KEYS, *sorted(later_keys)]
    text = ", ".join(f"{key}={getattr(wanted, key)!r}" for key in keys)
    return blake2b(f"Wanted({text})".encode(), digest_size=8).digest()


def on_grid_us(time_us: int, taf: int) -> int:
    """Profiles for billing begin and end on a quarter-hour, and the others on a minute."""
    return time_us - time_us % (QUARTER_US if taf in BILLING else MINUTE_US)


def length_s_of(period: Length) -> int:
    """A longer period counts as a day."""
    return periods.FIXED_US.get(period, DAY_US) // SECOND_US


def rhythm_of(wanted: Wanted) -> tuple[Length, int]:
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
        length_s = length_s_of(period)
        divides = min(length_s, 3600) % every_s == 0
        if not divides or length_s > every_s * MAX_SAMPLES:
            raise InputError(
                f"every_s must divide the period and an hour, into at most {MAX_SAMPLES} samples"
            )
    return period, every_s


def life_of(wanted: Wanted, now_us: int, zone: tzinfo) -> tuple[int, int]:
    """Since and until, as the file has them."""
    taf = wanted.taf
    since_us = (
        on_grid_us(now_us, taf) if wanted.since is None else _moment(wanted.since, "since", zone)
    )
    until_us = MAX_US if wanted.until is None else _moment(wanted.until, "until", zone)
    if any(at_us not in (MAX_US, on_grid_us(at_us, taf)) for at_us in (since_us, until_us)):
        grid = "quarter-hour" if taf in BILLING else "minute"
        raise InputError(f"since and until lie on a {grid}")
    if until_us <= since_us:
        raise InputError("until is not later than since")
    return since_us, until_us
