"""What Home Assistant is told about a value: its name, device class, state class and unit.

The state class decides what Home Assistant does with it. Each rise of a `total_increasing` is
booked as use. Readers choose their codes freely, so every energy and volume is one, unless its code
is known to mean something else, such as a stored value or a maximum. That gets no state class, and
is merely shown.
"""

import re
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from vsmgw.metering import media, obis
from vsmgw.metering.media import Medium

RISING = "total_increasing"

_MEDIUM_NAMES = {
    Medium.ELECTRICITY: "Electricity",
    Medium.HEAT: "Heat",
    Medium.COOLING: "Cooling",
    Medium.GAS: "Gas",
    Medium.WATER: "Water",
    Medium.HOT_WATER: "Hot water",
    Medium.ALLOCATOR: "Heat cost allocation",
}
# These two tables are by groups C and D.
_ELECTRIC_NAMES = {
    (1, 8): "Energy from the grid",
    (2, 8): "Energy to the grid",
    (3, 8): "Reactive energy from the grid",
    (4, 8): "Reactive energy to the grid",
    (15, 8): "Energy in both directions",
    (16, 8): "Net energy",
    (16, 7): "Power",
    (1, 7): "Power from the grid",
    (2, 7): "Power to the grid",
    (3, 7): "Reactive power from the grid",
    (4, 7): "Reactive power to the grid",
    (9, 7): "Apparent power from the grid",
    (10, 7): "Apparent power to the grid",
    (11, 7): "Current",
    (12, 7): "Voltage",
    (13, 7): "Power factor",
    (14, 7): "Frequency",
    (15, 7): "Power in both directions",
    (1, 6): "Peak power from the grid",
    (2, 6): "Peak power to the grid",
}
# Each phase repeats the totals' group C, this much higher than the one before.
_CODES_PER_PHASE = 20
_PHASE_NAMES = {0: "{}", 1: "{} L1", 2: "{} L2", 3: "{} L3"}
_INSTANTANEOUS = 7
_GAS_NAMES = {
    (3, 0): "Gas",
    (3, 1): "Gas at base temperature",
    (3, 2): "Gas at base conditions",
    (41, 0): "Gas temperature",
    (42, 0): "Gas pressure",
    (43, 15): "Gas flow",
    (43, 16): "Gas flow at base temperature",
    (43, 17): "Gas flow at base conditions",
}
# These are by group C, and take the medium's name.
_THERMAL_NAMES = {
    1: "{} energy",
    2: "{} meter volume",
    8: "{} power",
    9: "{} meter flow",
    10: "Flow temperature",
    11: "Return temperature",
    12: "Temperature difference",
}
_WATER_NAMES = {1: "{}", 2: "{} flow", 3: "{} temperature"}
_NAMES_BY_GROUP_C = {
    Medium.HEAT: _THERMAL_NAMES,
    Medium.COOLING: _THERMAL_NAMES,
    Medium.WATER: _WATER_NAMES,
    Medium.HOT_WATER: _WATER_NAMES,
    Medium.ALLOCATOR: {1: "{}"},
}
# Group D of what those media count on, and of what they have stored.
_CURRENT = 0
_ON_DUE_DATE = 2
# Group D of what is no running total. For those media: on a due or billing date, and extremes.
_STORED_OR_EXTREME = (2, 3, 4, 5)
_ELECTRIC_EXTREMES = (3, 6, 13, 16, 23, 26)
# Group C of the M-Bus decoder's private codes. Their group D may name an extreme, a limit, an
# amount per pulse and the like. Only a direction, or a gas's conversion, leaves a total one.
_PRIVATE = range(128, 190)
_PRIVATE_NON_TOTALS = {3, 4, 5, *range(18, 110), *range(160, 224)} - {58, 59, 60, 62}

# The device class of what is measured and not counted. A difference in K has none, since Home
# Assistant would take it for a temperature, and subtract 273 to show it.
_LEVELS = {
    "W": "power",
    "V": "voltage",
    "A": "current",
    "Hz": "frequency",
    "var": "reactive_power",
    "VA": "apparent_power",
    "°C": "temperature",
    "K": None,
    "m3/h": "volume_flow_rate",
    "Pa": "pressure",
    "bar": "pressure",
}
# A heat meter's water goes round in circles, and must not be booked as water or gas.
_VOLUME_CLASSES: dict[Medium | None, str] = {
    Medium.GAS: "gas",
    Medium.WATER: "water",
    Medium.HOT_WATER: "water",
    Medium.HEAT: "volume",
    Medium.COOLING: "volume",
}
# The unit that energy is announced in, and its power of ten.
_ENERGY_UNITS = {"Wh": ("kWh", 3), "J": ("GJ", 9)}
_NET = re.compile(r"1-\d+:(?:16|36|56|76)\.8\.")


class Sensor(NamedTuple):
    """The fields are keys of Home Assistant's discovery message."""

    name: str
    device_class: str | None
    state_class: str | None
    unit_of_measurement: str | None


@lru_cache(maxsize=2048)
def sensor_for(code: str, unit: str | None, medium: Medium | None) -> Sensor:
    return Sensor(
        _name(code, medium),
        _device_class(code, unit, medium),
        _state_class(code, unit, medium),
        _unit(unit, code),
    )


def as_announced(value: Decimal, unit: str | None) -> Decimal:
    """Moves the point, since a division would round."""
    if unit not in _ENERGY_UNITS:
        return value
    _, power = _ENERGY_UNITS[unit]
    sign, digits, exponent = value.as_tuple()
    return Decimal((sign, digits, int(exponent) - power))


def _is_on_due_date(code: str, medium: Medium | None) -> bool:
    return _has_name_by_group_c(code, medium) and obis.groups_of(code).d == _ON_DUE_DATE


def _has_name_by_group_c(code: str, medium: Medium | None) -> bool:
    return medium in _NAMES_BY_GROUP_C and obis.groups_of(code).c in _NAMES_BY_GROUP_C[medium]


def _is_known_as_no_total(code: str, medium: Medium | None) -> bool:
    groups = obis.groups_of(code)
    if groups.c in _PRIVATE:
        return groups.d in _PRIVATE_NON_TOTALS
    if _has_name_by_group_c(code, medium):
        return groups.d in _STORED_OR_EXTREME
    is_electric = medium is Medium.ELECTRICITY and not media.is_sub_meter(code)
    return is_electric and groups.d in _ELECTRIC_EXTREMES


def _device_class(code: str, unit: str | None, medium: Medium | None) -> str | None:
    if unit in _ENERGY_UNITS:
        return "energy"
    if unit != "m3":
        return _LEVELS.get(unit or "")
    if medium in _VOLUME_CLASSES:
        return _VOLUME_CLASSES[medium]
    # An M-Bus meter of gas would have said so. With other readers, a volume is mostly gas.
    return "volume" if obis.groups_of(code).c in _PRIVATE else "gas"


def _state_class(code: str, unit: str | None, medium: Medium | None) -> str | None:
    if obis.groups_of(code).f != obis.PRESENT:
        return None
    if unit in _LEVELS:
        return "measurement"
    is_amount = unit == "m3" or unit in _ENERGY_UNITS or media.resets_yearly(code)
    if not is_amount or _is_known_as_no_total(code, medium):
        return None
    return "total" if _NET.match(code) else RISING


def _unit(unit: str | None, code: str) -> str | None:
    if unit is None:
        return "units" if re.match(r"4-\d+:1\.[02]\.", code) else None
    if unit in _ENERGY_UNITS:
        announced, _ = _ENERGY_UNITS[unit]
        return announced
    return unit.replace("m3", "m³")


def _name(code: str, medium: Medium | None) -> str:
    """The code itself, unless there is a name that says all that it does."""
    groups = obis.groups_of(code)
    quantity = _quantity_name(code, medium)
    if quantity is None:
        return code
    details = [quantity]
    if groups.b:
        details.append(f"channel {groups.b}")
    if groups.e and not media.is_sub_meter(code):
        details.append(f"tariff {groups.e}")
    if _is_on_due_date(code, medium):
        details.append("on the due date")
    if groups.f != obis.PRESENT:
        details.append(f"stored value {groups.f}")
    return ", ".join(details)


def _electric_name(groups: obis.Groups) -> str | None:
    phase, group_c = divmod(groups.c, _CODES_PER_PHASE)
    name = _ELECTRIC_NAMES.get((group_c, groups.d))
    # Group E of an instantaneous value is a harmonic, and no tariff.
    is_harmonic = groups.d == _INSTANTANEOUS and groups.e > 0
    if name is None or phase not in _PHASE_NAMES or is_harmonic:
        return None
    return _PHASE_NAMES[phase].format(name)


def _quantity_name(code: str, medium: Medium | None) -> str | None:
    groups = obis.groups_of(code)
    if medium is None:
        return None
    if media.is_sub_meter(code):
        return _MEDIUM_NAMES[medium]
    if medium is Medium.ELECTRICITY:
        return _electric_name(groups)
    if medium is Medium.GAS:
        return _GAS_NAMES.get((groups.c, groups.d))
    pattern = _NAMES_BY_GROUP_C[medium].get(groups.c)
    if pattern is None or groups.d not in (_CURRENT, _ON_DUE_DATE):
        return None
    return pattern.format(_MEDIUM_NAMES[medium])
