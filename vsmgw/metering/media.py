"""What a meter measures, which codes are its counters, and how fast those can rise.

The codes are those of OMS. A value that was stored on a due date has another group D or a
group F, and is no counter: it stands still for a year, and then leaps.
"""

import re
from collections.abc import Mapping
from decimal import Decimal
from enum import Enum
from typing import NamedTuple


class Medium(Enum):
    """The values are public, in the household's API."""

    ELECTRICITY = "electricity"
    HEAT = "heat"
    COOLING = "cooling"
    GAS = "gas"
    WATER = "water"
    HOT_WATER = "hot_water"
    ALLOCATOR = "allocator"


class Reach(NamedTuple):
    """How far a counter may rise, in its own unit."""

    # At once, since some meters count in large steps, and some are read only once an hour.
    step: float
    most_per_h: float
    household_per_h: float


_BY_GROUP_A = {
    "1": Medium.ELECTRICITY,
    "4": Medium.ALLOCATOR,
    "5": Medium.COOLING,
    "6": Medium.HEAT,
    "7": Medium.GAS,
    "8": Medium.WATER,
    "9": Medium.HOT_WATER,
}
# The device types of EN 13757-3, by which a P1 port says what is on each of its channels.
_BY_DEVICE_TYPE = {
    0x02: Medium.ELECTRICITY,
    0x03: Medium.GAS,
    0x04: Medium.HEAT,
    0x06: Medium.HOT_WATER,
    0x07: Medium.WATER,
    0x08: Medium.ALLOCATOR,
    0x0A: Medium.COOLING,
    0x0B: Medium.COOLING,
    0x0C: Medium.HEAT,
    0x0D: Medium.HEAT,
    0x15: Medium.HOT_WATER,
    0x16: Medium.WATER,
}
# For a sub-meter that does not say what it is.
_BY_UNIT = {"m3": Medium.GAS, "J": Medium.HEAT, "Wh": Medium.ELECTRICITY}
_SUB_METER = re.compile(r"(0-\d+):24\.[23]\.\d+")

# The counters of the other media than electricity. Group E is the tariff.
_ALLOCATED = re.compile(r"4-\d+:1\.0\.\d+")
_THERMAL_ENERGY = re.compile(r"[56]-\d+:1\.0\.\d+")
# Gas is counted as it flows, or converted to a base temperature, or to a base pressure too.
_VOLUME = re.compile(r"(?:[56]-\d+:2\.0|7-\d+:[13]\.[012]|[89]-\d+:[13]\.0)\.\d+")

_REACTIVE_ENERGY = re.compile(r"1-\d+:[3-8]\.8\.\d+")

# What a medium is billed by: the first of these that a meter sends.
MAIN_COUNTERS = {
    Medium.ELECTRICITY: ("1-0:1.8.0",),
    Medium.HEAT: ("6-0:1.0.0",),
    Medium.COOLING: ("5-0:1.0.0",),
    Medium.GAS: ("7-0:3.0.0", "7-0:3.1.0", "7-0:3.2.0"),
    Medium.WATER: ("8-0:1.0.0",),
    Medium.HOT_WATER: ("9-0:1.0.0",),
    Medium.ALLOCATOR: ("4-0:1.0.0",),
}

_JOULES_PER_WH = 3600
_VOLUME_M3 = Reach(step=100, most_per_h=1000, household_per_h=20)
_THERMAL_WH = Reach(step=1e6, most_per_h=5e6, household_per_h=1e5)
_THERMAL_J = Reach(*(_JOULES_PER_WH * amount for amount in _THERMAL_WH))
_ALLOCATED_UNITS = Reach(step=200, most_per_h=100, household_per_h=100)
_THERMAL_REACHES: dict[str | None, Reach] = {"Wh": _THERMAL_WH, "J": _THERMAL_J}


def is_electric(code: str) -> bool:
    return code.startswith("1-")


def is_sub_meter(code: str) -> bool:
    """Whether it is the counter of a meter that hangs on another one's P1 port."""
    return _SUB_METER.fullmatch(code) is not None


def device_type_code(code: str) -> str | None:
    """The code under which a sub-meter's device type comes."""
    match = _SUB_METER.fullmatch(code)
    return match and f"{match[1]}:24.1.0"


def medium_of(code: str, unit: str | None, numbers: Mapping[str, Decimal]) -> Medium | None:
    """`numbers` are the meter's other values, by code."""
    type_code = device_type_code(code)
    if type_code is None:
        return _BY_GROUP_A.get(code.partition("-")[0])
    if type_code in numbers:
        return _BY_DEVICE_TYPE.get(int(numbers[type_code]))
    return _BY_UNIT.get(unit or "")


def is_counter(code: str) -> bool:
    """For a meter's own counters of every medium but electricity."""
    return any(kind.fullmatch(code) for kind in (_ALLOCATED, _THERMAL_ENERGY, _VOLUME))


def is_volume(code: str) -> bool:
    return _VOLUME.fullmatch(code) is not None


def is_reactive_energy(code: str) -> bool:
    return _REACTIVE_ENERGY.fullmatch(code) is not None


def resets_yearly(code: str) -> bool:
    """A heat cost allocator starts from zero on its due date."""
    return _ALLOCATED.fullmatch(code) is not None


def reach_of(code: str, unit: str | None) -> Reach | None:
    """None for electricity, whose reach is a setting, and for all that is no counter."""
    if resets_yearly(code):
        return _ALLOCATED_UNITS
    if unit == "m3":
        return _VOLUME_M3 if _VOLUME.fullmatch(code) or is_sub_meter(code) else None
    if _THERMAL_ENERGY.fullmatch(code) or is_sub_meter(code):
        return _THERMAL_REACHES.get(unit)
    return None
