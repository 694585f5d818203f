"""From a pushed list to a reading. A register that cannot be read costs only itself."""

import re
from decimal import Decimal
from typing import NamedTuple

from vsmgw.formats import cosem_time
from vsmgw.formats.dlms import axdr, lists, meters
from vsmgw.formats.dlms.axdr import Data
from vsmgw.formats.dlms.lists import PushList, Register
from vsmgw.formats.dlms.meters import KnownList
from vsmgw.formats.dlms.notification import Notification
from vsmgw.formats.entries import NO_ENERGY_UNIT, Entries
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import Telegram
from vsmgw.metering import obis, units
from vsmgw.metering.reading import Value

# In the order of preference. Kamstrup has its ids in channel 1.
_SERIALS = ("0-0:96.1.0", "1-1:0.0.5", "1-1:0.0.1", "0-0:96.1.1", "1-0:0.0.0", "0-0:42.0.0")
_CLOCKS = ("0-0:1.0.0", "0-1:1.0.0")
# Ids, versions, clocks, messages and status words.
_LABEL = re.compile(r"1-\d+:0\.[029]\.|0-\d+:(?:0\.|1\.0\.|42\.|96\.(?:1|5|13)\.|97\.)")
# The states of breakers and relays, the tariff, and the numbers of power failures.
_COUNT = re.compile(r"0-\d+:96\.(?:3\.10|14\.\d+|7\.(?:[0-9]|21))")
# The numbers that stand for no unit.
_NO_UNITS = (0, 255)


class Origin(NamedTuple):
    """What the layers around a list say about it."""

    system_title: bytes | None
    # Whether they show that none of its bytes are missing.
    is_intact: bool


def read(notification: Notification, origin: Origin, meter: MeterContext) -> Telegram:
    """The caller gives the telegram its frames. Raises InvalidError."""
    found = lists.read(notification)
    known = meters.recognize(notification, found, origin.system_title)
    if not origin.is_intact and found.has_leftovers():
        raise axdr.malformed("has stray pieces in its list, as if bytes were lost")
    if known.codes:
        found = PushList(list(map(Register, known.codes, found.uncoded)))
    entries = Entries()
    labels: dict[str, Data] = {}
    for register in found.registers:
        if _LABEL.match(register.code):
            labels.setdefault(register.code, register.value)
            continue
        try:
            value = _value(register, known, meter)
        except ValueError as error:
            entries.leave_out(register.code, error)
            continue
        if value is not None:
            entries.add(register.code, value)
    if any(isinstance(item, int | Decimal) for item in found.uncoded):
        entries.warn("numbers without a code are left out: this meter's list is not known")
    clocks = _clocks(labels, found, notification)
    return entries.telegram(b"", _time_us(clocks, known, meter, entries), _serial(labels, found))


def _value(register: Register, known: KnownList, meter: MeterContext) -> Value | None:
    """None for what is no measurement. Raises ValueError for a measurement that is unusable."""
    if not isinstance(register.value, int | Decimal):
        if obis.standard_unit(register.code):
            raise ValueError("its value is not a number")
        return None
    unit, power = _scale(register, known, meter)
    return Value(units.scale(Decimal(register.value), power), unit)


def _scale(register: Register, known: KnownList, meter: MeterContext) -> tuple[str | None, int]:
    """The unit without prefix, and the power of ten that converts to it."""
    code = register.code
    standard_unit = obis.standard_unit(code)
    scaler = 0
    if register.scaler_unit is not None:
        scaler, unit_number = register.scaler_unit
        if unit_number in units.DLMS_UNITS:
            unit, power = units.resolve(units.DLMS_UNITS[unit_number])
            if code.startswith("1-") and standard_unit not in (None, unit):
                raise ValueError(f"it comes in {unit}, and not in {standard_unit}")
            return unit, scaler + power
        if unit_number not in _NO_UNITS:
            raise ValueError(f"unit {unit_number} is not known")
        if standard_unit is None:
            return None, scaler
    elif code in known.scalers:
        return standard_unit, known.scalers[code]
    elif _COUNT.fullmatch(code):
        return None, 0
    if standard_unit != "Wh":
        raise ValueError("the meter does not say its scale")
    if meter.energy_unit is None:
        raise ValueError(NO_ENERGY_UNIT)
    unit, power = units.resolve(meter.energy_unit)
    return unit, scaler + power


def _clocks(labels: dict[str, Data], found: PushList, notification: Notification) -> list[bytes]:
    """The list's clock says when it was measured, and the header's only when it was sent."""
    coded = [labels.get(code) for code in _CLOCKS]
    uncoded = [
        each for each in found.uncoded if isinstance(each, bytes) and cosem_time.is_date_time(each)
    ]
    return [each for each in (*coded, *uncoded[:1], notification.clock) if isinstance(each, bytes)]


def _time_us(
    clocks: list[bytes], known: KnownList, meter: MeterContext, entries: Entries
) -> int | None:
    for clock in clocks:
        try:
            time_us = cosem_time.parse(clock, meter.zone, tells_season=known.tells_season)
        except ValueError as error:
            entries.leave_out("the message's time", error)
            return None
        if time_us is not None:
            return time_us
    return None


def _serial(labels: dict[str, Data], found: PushList) -> str | None:
    for code in _SERIALS:
        label = labels.get(code)
        if isinstance(label, int):
            return str(label)
        if isinstance(label, bytes) and (text := label.strip(b"\x00 ").decode("latin-1")):
            return text if text.isascii() and text.isprintable() else label.hex()
    # Lower Austria's list ends with the meter's number, and gives it no code.
    last = found.uncoded[-1] if found.uncoded else None
    return last.decode() if isinstance(last, bytes) and last.isdigit() else None
