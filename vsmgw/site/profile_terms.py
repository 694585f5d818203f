"""The keys of a TAF2 profile that say when which register counts, and what that costs."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from typing import Annotated, Any

from msgspec import Meta

from vsmgw.errors import InputError
from vsmgw.metering import media, money
from vsmgw.metering.media import Medium
from vsmgw.metering.price_series import NAME_PATTERN
from vsmgw.metering.profiles import QUARTERS_A_DAY
from vsmgw.metering.terms import (
    ChargePeriod,
    DynamicPrice,
    Holidays,
    PriceUnit,
    Register,
    StandingCharge,
    Terms,
)
from vsmgw.tomlfile import Table, convert

MAX_HOLIDAYS = 400
MAX_NAME_CHARS = 40
_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_HOLIDAY = "hol"
_QUARTER_HOUR = re.compile(r"([01]?\d|2[0-3]):(00|15|30|45)(?::00)?")
_NUMBER = re.compile(r"[-+]?[0-9]{1,30}(?:\.[0-9]{1,30})?")
_ENERGY_UNITS: tuple[PriceUnit, ...] = ("kWh", "MWh", "GJ")
_RegisterNumber = Annotated[int, Meta(ge=1, le=62)]


class Switch(Table, frozen=True):
    """From this time on these days, TAF2 counts energy in this register.

    Its repr is part of a profile's stored digest, so it can take no new field.
    """

    at: Any
    register: _RegisterNumber
    days: tuple[str, ...] = _DAYS


class WantedRegister(Table, frozen=True):
    """An entry of `registers`."""

    number: _RegisterNumber
    name: str | None = None
    price: Any = None


class WantedCharge(Table, frozen=True):
    """The table `standing_charge`."""

    amount: Any
    per: ChargePeriod


class _WantedSeries(Table, frozen=True):
    series: str
    surcharge: Any = 0
    factor: Any = 1


class WantedTerms(Table, frozen=True, kw_only=True):
    """The keys of a [[profile]] table that only TAF2 takes, but for `switch`."""

    holidays: Annotated[tuple[Any, ...], Meta(max_length=MAX_HOLIDAYS)] = ()
    registers: tuple[WantedRegister, ...] = ()
    price: Any = None
    currency: str | None = None
    per: PriceUnit | None = None
    kwh_per_m3: Any = None
    standing_charge: WantedCharge | None = None


def _quarter_of_day(switch: Switch) -> int:
    text = str(switch.at) if isinstance(switch.at, time | str) else ""
    match = _QUARTER_HOUR.fullmatch(text.strip())
    if match is None:
        raise InputError(f'a switch is at a quarter-hour like "06:15", not {switch.at!r:.40}')
    hour, minute = map(int, match.groups())
    return 4 * hour + minute // 15


def _days_of(switch: Switch) -> set[str]:
    days = set()
    for day in switch.days:
        short_day = day.strip().lower()[:3]
        if short_day not in (*_DAYS, _HOLIDAY):
            raise InputError(f"{day!r:.40} is not one of {', '.join(_DAYS)}, holiday")
        days.add(short_day)
    return days


def _cycle(switches: Sequence[Switch], days: Sequence[str]) -> bytes:
    """The register of each quarter-hour of these days. The last switch holds until the first."""
    register_from: dict[int, int] = {}
    for switch in switches:
        quarter_of_day = _quarter_of_day(switch)
        own_days = _days_of(switch)
        for index, day in enumerate(days):
            if day not in own_days and not own_days.issuperset(_DAYS):
                continue
            quarter = index * QUARTERS_A_DAY + quarter_of_day
            if register_from.setdefault(quarter, switch.register) != switch.register:
                named = "a holiday" if day == _HOLIDAY else day
                raise InputError(f"two switches are at {switch.at} on {named}")
    if not register_from:
        raise InputError('TAF2 needs switch = [{ at = "06:00", register = 1 }, …] or a price')
    register = register_from[max(register_from)]
    cycle = bytearray()
    for quarter in range(len(days) * QUARTERS_A_DAY):
        register = register_from.get(quarter, register)
        cycle.append(register)
    return bytes(cycle)


def week_of(wanted: WantedTerms, switches: Sequence[Switch]) -> bytes:
    """The register of each quarter-hour from Monday 00:00. One price needs only register 1."""
    if not switches and wanted.price is not None:
        switches = [Switch("00:00", 1)]
    return _cycle(switches, _DAYS)


def _date(value: Any) -> date:
    if isinstance(value, date | str) and not isinstance(value, datetime):
        with suppress(ValueError):
            return date.fromisoformat(str(value).strip())
    raise InputError(f"a holiday is a date like 2027-01-01, not {value!s:.40}")


def holidays_of(wanted: WantedTerms, switches: Sequence[Switch], week: bytes) -> Holidays | None:
    """A holiday counts as a Sunday, unless a switch names it."""
    is_named = any(_HOLIDAY in _days_of(switch) for switch in switches)
    if not wanted.holidays:
        if is_named:
            raise InputError("a switch names holiday: add holidays = [2027-01-01, …]")
        return None
    dates = " ".join(sorted({_date(value).isoformat() for value in wanted.holidays}))
    day = _cycle(switches, [_HOLIDAY]) if is_named else week[-QUARTERS_A_DAY:]
    return Holidays(dates, day, week)


def _number(value: Any, key: str) -> Decimal:
    """TOML's floats are parsed as decimals."""
    is_text = isinstance(value, str) and _NUMBER.fullmatch(value.strip())
    if is_text or type(value) in (int, Decimal):
        number = Decimal(value)
        if money.is_price(number):
            return number
    raise InputError(
        f"{key} is a number like 0.3215, with up to {money.PRICE_DIGITS} digits "
        f"before and after the point, not {value!s:.40}"
    )


def _positive(value: Any, key: str) -> Decimal:
    number = _number(value, key)
    if number <= 0:
        raise InputError(f"{key} must be above 0")
    return number


def _price(value: Any) -> Decimal | DynamicPrice | None:
    if value is None:
        return None
    if not isinstance(value, dict):
        return _number(value, "a price")
    wanted = convert(value, "price", _WantedSeries)
    if not re.fullmatch(NAME_PATTERN, wanted.series):
        raise InputError(f"{wanted.series!r:.50} is no series' name; see `vsmgw prices list`")
    surcharge = _number(wanted.surcharge, "surcharge")
    return DynamicPrice(wanted.series, surcharge, _positive(wanted.factor, "factor"))


def _name(text: str | None) -> str | None:
    if text is not None and not (0 < len(text) <= MAX_NAME_CHARS and text.isprintable()):
        raise InputError(f"a register's name has 1 to {MAX_NAME_CHARS} printable characters")
    return text


def _registers(wanted: WantedTerms, in_use: set[int]) -> dict[int, Register]:
    """`price` is for every register that has none of its own."""
    listed = {each.number: each for each in wanted.registers}
    if len(listed) < len(wanted.registers):
        raise InputError("two registers have the same number")
    if unused := listed.keys() - in_use:
        raise InputError(f"no switch leads to register {min(unused)}")
    common_price = _price(wanted.price)
    registers = {}
    for number in sorted(in_use):
        own = listed.get(number, WantedRegister(number))
        price = common_price if own.price is None else _price(own.price)
        registers[number] = Register(_name(own.name), price)
    return registers


def _price_unit(wanted: WantedTerms, code: str) -> PriceUnit:
    """Refuses one that the counter's own unit cannot be converted to."""
    allowed = _ENERGY_UNITS
    if media.is_volume(code):
        allowed = ("m3",) if wanted.kwh_per_m3 is None else _ENERGY_UNITS
    elif wanted.kwh_per_m3 is not None:
        raise InputError(f"kwh_per_m3 is for a volume, and {code} is none")
    elif media.medium_of(code, None, {}) is Medium.ALLOCATOR:
        allowed = ("unit",)
    elif media.is_reactive_energy(code):
        raise InputError(f"{code} is reactive energy, which takes no price")
    if wanted.per not in (None, *allowed):
        hint = ", or give kwh_per_m3" if allowed == ("m3",) else ""
        raise InputError(f"a price for {code} is per {' or '.join(allowed)}{hint}")
    return wanted.per or allowed[0]


def _check_prices(wanted: WantedTerms, registers: Mapping[int, Register]) -> None:
    for number, register in registers.items():
        if register.price is None:
            raise InputError(f"register {number} has no price")
    if not re.fullmatch("[A-Z]{3}", wanted.currency or ""):
        raise InputError('prices need a currency of three capitals, like currency = "EUR"')


def terms_of(wanted: WantedTerms, in_use: set[int], codes: Sequence[str]) -> Terms | None:
    """`in_use` are the registers that the switches lead to."""
    registers = _registers(wanted, in_use)
    about_prices = (wanted.currency, wanted.per, wanted.kwh_per_m3, wanted.standing_charge)
    prices = [register.price for register in registers.values()]
    if all(each is None for each in (*about_prices, *prices)):
        return Terms(registers) if wanted.registers else None
    _check_prices(wanted, registers)
    if len(codes) > 1:
        raise InputError("a price is for one counter: give each code in obis a profile of its own")
    kwh_per_m3 = None if wanted.kwh_per_m3 is None else _positive(wanted.kwh_per_m3, "kwh_per_m3")
    charge = None
    if wanted.standing_charge is not None:
        amount = _number(wanted.standing_charge.amount, "a standing charge's amount")
        charge = StandingCharge(amount, wanted.standing_charge.per)
    terms = Terms(registers, wanted.currency, _price_unit(wanted, codes[0]), kwh_per_m3, charge)
    if terms.series_names and terms.per != "kWh":
        raise InputError(f"a series has prices per kWh, not per {terms.per}")
    return terms
