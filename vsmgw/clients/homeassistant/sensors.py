"""What Home Assistant is told about a value: its name, device class, state class and unit.

The state class decides what Home Assistant does with it. Each rise of a `total_increasing` is
booked as use, so only a running counter may be one. A value that the meter stored on a due date
gets no state class, and is merely shown.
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
    (16, 7): "Power",
    (1, 7): "Power from the grid",
    (2, 7): "Power to the grid",
}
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
}
# The unit that energy is announced in, and its power of ten.
_ENERGY_UNITS = {"Wh": ("kWh", 3), "J": ("GJ", 9)}
# Group D of energy since the start, or since a period's. A fall to zero is a new period.
_ELECTRIC_INTEGRALS = (8, 9, 10, 29, 30)
# Group C of the volumes and energies that a gas meter counts.
_GAS_INDEXES = range(1, 36)
_NET = re.compile(r"1-\d+:(?:16|36|56|76)\.8\.")


class Sensor(NamedTuple):
    """The fields are keys of Home Assistant's discovery message."""

    name: str
    device_class: str | None
    state_class: str | None
    unit_of_measurement: str | None


@lru_cache(maxsize=2048)
def sensor_for(code: str, unit: str | None, medium: Medium | None) -> Sensor:
    state_class = None if _is_stored(code, medium) else _state_class(code, unit, medium)
    return Sensor(_name(code, medium), _device_class(unit, medium), state_class, _unit(unit, code))


def as_announced(value: Decimal, unit: str | None) -> Decimal:
    """Moves the point, since a division would round."""
    if unit not in _ENERGY_UNITS:
        return value
    _, power = _ENERGY_UNITS[unit]
    sign, digits, exponent = value.as_tuple()
    return Decimal((sign, digits, int(exponent) - power))


def _is_stored(code: str, medium: Medium | None) -> bool:
    groups = obis.groups_of(code)
    return groups.f != obis.PRESENT or _is_on_due_date(code, medium)


def _is_on_due_date(code: str, medium: Medium | None) -> bool:
    if media.is_sub_meter(code):
        return False
    return medium in _NAMES_BY_GROUP_C and obis.groups_of(code).d == _ON_DUE_DATE


def _device_class(unit: str | None, medium: Medium | None) -> str | None:
    if unit in _ENERGY_UNITS:
        return "energy"
    if unit == "m3":
        return _VOLUME_CLASSES.get(medium, "volume")
    return _LEVELS.get(unit or "")


def _state_class(code: str, unit: str | None, medium: Medium | None) -> str | None:
    if unit in _LEVELS:
        return "measurement"
    if media.reach_of(code, unit):
        return RISING
    if unit != "m3" and unit not in _ENERGY_UNITS:
        return None
    groups = obis.groups_of(code)
    if medium is Medium.ELECTRICITY and groups.d in _ELECTRIC_INTEGRALS:
        return "total" if _NET.match(code) else RISING
    is_gas_index = medium is Medium.GAS and groups.c in _GAS_INDEXES and groups.d <= 2
    return RISING if is_gas_index else None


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


def _quantity_name(code: str, medium: Medium | None) -> str | None:
    groups = obis.groups_of(code)
    if medium is None:
        return None
    if media.is_sub_meter(code):
        return _MEDIUM_NAMES[medium]
    if medium is Medium.ELECTRICITY:
        return _ELECTRIC_NAMES.get((groups.c, groups.d))
    if medium is Medium.GAS:
        return _GAS_NAMES.get((groups.c, groups.d))
    pattern = _NAMES_BY_GROUP_C[medium].get(groups.c)
    if pattern is None or groups.d not in (_CURRENT, _ON_DUE_DATE):
        return None
    return pattern.format(_MEDIUM_NAMES[medium])
