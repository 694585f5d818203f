"""Numbers, quantities and times as the pages show them, so that no reader can take them amiss."""

import math
import re
from datetime import tzinfo
from decimal import Decimal

from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US, SECOND_US
from vsmgw.metering.series import EXACT
from vsmgw.metering.times import format_time, parse_time, to_datetime

UNKNOWN = "–"
_THIN_SPACE = "\u202f"
_FIXED_SPACE = "\u00a0"
# As a meter's display has them, with the power of ten that leads there.
_DISPLAY_UNITS = {"Wh": ("kWh", -3), "J": ("GJ", -9), "m3": ("m³", 0), "m3/h": ("m³/h", 0)}
_UTC_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?Z")
_DURATION_UNITS = ((DAY_US, "d"), (HOUR_US, "h"), (MINUTE_US, "min"), (SECOND_US, "s"))


def number(value: Decimal | int | None) -> str:
    """With a decimal point, and spaces between thousands.

    Many read 1.743 as over a thousand, so such a number gets a fourth decimal.
    """
    if value is None:
        return UNKNOWN
    text = format(Decimal(value), ",f")
    whole, _, decimals = text.lstrip("-").partition(".")
    if len(decimals) == 3 and len(whole) <= 3 and whole != "0":
        text += "0"
    return text.replace(",", _THIN_SPACE)


def count(amount: int, noun: str) -> str:
    return f"{number(amount)} {noun}" if amount == 1 else f"{number(amount)} {noun}s"


def display_unit(unit: str | None) -> str:
    name, _ = _DISPLAY_UNITS.get(unit or "", (unit or "", 0))
    return name


def in_display_unit(value: Decimal, unit: str | None) -> Decimal:
    _, power = _DISPLAY_UNITS.get(unit or "", ("", 0))
    return value.scaleb(power, EXACT)


def quantity(value: Decimal | None, unit: str | None) -> str:
    if value is None:
        return UNKNOWN
    shown = in_display_unit(value, unit)
    if unit == "J":
        # Six of its nine decimals are nearly always zeros.
        shown = shown.normalize(EXACT)
    return f"{number(shown)}{_FIXED_SPACE}{display_unit(unit)}".rstrip()


def percent(share: float | None, decimals: int = 4) -> str:
    """Rounded down, so that only all is 100 %."""
    if share is None:
        return UNKNOWN
    # The rounding takes out the error of the float, which would turn 0.29 into 28 %.
    last_digits = math.floor(round(share * 10 ** (decimals + 2), 6))
    return f"{Decimal(last_digits).scaleb(-decimals)}{_FIXED_SPACE}%"


def duration(length_us: int | None) -> str:
    """In its largest unit, and the next."""
    if length_us is None:
        return UNKNOWN
    if 0 < length_us < SECOND_US // 100:
        return f"under 0.01{_FIXED_SPACE}s"
    if 0 < length_us < 10 * SECOND_US:
        return f"{length_us / SECOND_US:.2f}".rstrip("0").rstrip(".") + f"{_FIXED_SPACE}s"
    units = [(size_us, name) for size_us, name in _DURATION_UNITS if size_us <= length_us]
    parts = []
    rest_us = length_us
    for size_us, name in units[:2]:
        amount, rest_us = divmod(rest_us, size_us)
        if amount:
            parts.append(f"{number(amount)}{_FIXED_SPACE}{name}")
    return _FIXED_SPACE.join(parts) or f"0{_FIXED_SPACE}s"


def local_time(time_us: int | None, zone: tzinfo) -> str:
    """To the second. A time that the clocks show twice has its offset."""
    if time_us is None:
        return UNKNOWN
    try:
        moment = to_datetime(time_us).astimezone(zone)
    except OverflowError:
        return format_time(time_us)
    if moment.replace(fold=0).utcoffset() == moment.replace(fold=1).utcoffset():
        moment = moment.replace(tzinfo=None)
    return moment.isoformat(" ", "seconds")


def with_local_times(text: str, zone: tzinfo) -> str:
    """Alarms and reasons are worded for the terminal, where times are in UTC."""

    def localised(match: re.Match[str]) -> str:
        try:
            return local_time(parse_time(match[0]), zone)
        except ValueError:
            return match[0]

    return _UTC_TIME.sub(localised, text)


def words(name: str) -> str:
    return name.replace("_", " ")


def payload(data: bytes) -> str:
    """Text as it is, and anything else in hex."""
    try:
        text = data.decode()
    except UnicodeError:
        return data.hex(" ")
    is_text = "".join(text.split()).isprintable()
    return text if is_text else data.hex(" ")
