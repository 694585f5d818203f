"""The OBIS code of a record, by the meter's medium, as OMS and EN 13757-3 annex H give it.

    A  the medium     C  the quantity                 E  the tariff
    B  the sub-unit   D  minimum, maximum, due date   F  the storage number

A record has a *standard* code only if OBIS means just what the record does. Any other gets a
*private* one, from the range of C that OBIS leaves to manufacturers.
"""

from functools import lru_cache
from typing import NamedTuple

from vsmgw.formats.mbus.meanings import (
    AFTER_FC,
    AFTER_FF,
    AT_BASE_CONDITIONS,
    BACKWARD,
    FORWARD,
    MAKERS_MARK,
    UNCORRECTED,
    Meaning,
)
from vsmgw.formats.mbus.quantities import Quantity
from vsmgw.formats.mbus.records import Function, Slot
from vsmgw.metering import obis

_ABSTRACT = 0
_ELECTRICITY = 1
_ALLOCATOR = 4
_COOLING = 5
_HEAT = 6
_GAS = 7
_COLD_WATER = 8
_HOT_WATER = 9
_HEAT_AND_COOLING_METER = 0x0D
# By device type.
_MEDIA = {
    0x02: _ELECTRICITY,
    0x03: _GAS,
    0x08: _ALLOCATOR,
    **dict.fromkeys((0x0A, 0x0B), _COOLING),
    **dict.fromkeys((0x04, 0x0C, _HEAT_AND_COOLING_METER), _HEAT),
    **dict.fromkeys((0x07, 0x16), _COLD_WATER),
    **dict.fromkeys((0x06, 0x15), _HOT_WATER),
}

# Groups C, D and E, for any medium.
_GENERAL = {
    Quantity.FABRICATION_NUMBER: (96, 1, 0),
    Quantity.CUSTOMER: (96, 1, 9),
    Quantity.CUSTOMER_LOCATION: (96, 1, 10),
    Quantity.ERROR_FLAGS: (97, 97, 0),
}
# Group C.
_THERMAL = {
    Quantity.ENERGY: 1,
    Quantity.VOLUME: 2,
    Quantity.MASS: 3,
    Quantity.POWER: 8,
    Quantity.VOLUME_FLOW: 9,
    Quantity.FLOW_TEMPERATURE: 10,
    Quantity.RETURN_TEMPERATURE: 11,
    Quantity.TEMPERATURE_DIFFERENCE: 12,
    Quantity.PRESSURE: 13,
}
_WATER = {Quantity.VOLUME: 1, Quantity.VOLUME_FLOW: 2, Quantity.FLOW_TEMPERATURE: 3}
_BY_MEDIUM = {
    _ALLOCATOR: {Quantity.ALLOCATOR_UNITS: 1},
    _COOLING: _THERMAL,
    _HEAT: _THERMAL,
    _COLD_WATER: _WATER,
    _HOT_WATER: _WATER,
}
# Group D of those media, and of private codes.
_KINDS = {
    Function.INSTANTANEOUS: 0,
    Function.DURING_ERROR: 3,
    Function.MINIMUM: 4,
    Function.MAXIMUM: 5,
}
_DUE_DATE_KIND = 2
_DUE_DATE_STORAGE = 1
# Groups C and D. A volume without a modifier is converted to the base temperature.
_OF_GAS: dict[tuple[Quantity, tuple[int, ...]], tuple[int, int]] = {
    (Quantity.VOLUME, (UNCORRECTED,)): (3, 0),
    (Quantity.VOLUME, ()): (3, 1),
    (Quantity.VOLUME, (AT_BASE_CONDITIONS,)): (3, 2),
    (Quantity.VOLUME_FLOW, (UNCORRECTED,)): (43, 15),
    (Quantity.VOLUME_FLOW, ()): (43, 16),
    (Quantity.VOLUME_FLOW, (AT_BASE_CONDITIONS,)): (43, 17),
    (Quantity.FLOW_TEMPERATURE, ()): (41, 0),
    (Quantity.FLOW_TEMPERATURE, (AT_BASE_CONDITIONS,)): (41, 2),
    (Quantity.PRESSURE, ()): (42, 0),
    (Quantity.PRESSURE, (AT_BASE_CONDITIONS,)): (42, 2),
}
# Group C of electricity's totals, by modifiers.
_ACTIVE = {(): 1, (BACKWARD,): 2, (AFTER_FC + 0x10,): 15, (AFTER_FC + 0x0C,): 16}
_REACTIVE: dict[tuple[int, ...], int] = {(): 3, (BACKWARD,): 4}
_REACTIVE |= {(AFTER_FC + 7 + quadrant,): 4 + quadrant for quadrant in (1, 2, 3, 4)}
_APPARENT = {(): 9, (BACKWARD,): 10}
_ENERGIES: dict[str | None, dict[tuple[int, ...], int]] = {
    "Wh": _ACTIVE,
    "varh": _REACTIVE,
    "VAh": _APPARENT,
}
_LEVELS: dict[str | None, dict[tuple[int, ...], int]] = {
    "W": _ACTIVE,
    "var": _REACTIVE,
    "VA": _APPARENT,
    "A": {(): 11},
    "V": {(): 12},
    "Hz": {(): 14},
}
_LEVEL_KINDS = {Function.INSTANTANEOUS: 7, Function.MINIMUM: 3, Function.MAXIMUM: 6}
_ENERGY_KINDS = {Function.INSTANTANEOUS: 8}
_NOT_AS_THEIR_UNIT = (Quantity.NAMED_IN_TEXT, Quantity.CUMULATED_MAXIMUM_POWER)
_PHASES = {AFTER_FC + phase: phase for phase in (1, 2, 3)}
# EMU, Finder and Saia-Burgess number the phases in a VIFE of their own, and the total 0.
_MAKERS_PHASES = _PHASES | {AFTER_FF + phase: phase for phase in (0, 1, 2, 3)}
_MAKERS_WITH_PHASES = ("EMU", "FIN", "SBC")
# Group D of private codes with a VIFE of two bytes.
_FIRST_MAKERS_KIND = 128
_KINDS_PER_FUNCTION = 32
_FIRST_FURTHER_KIND = 224
_MAX_STORAGE = 254


class Device(NamedTuple):
    """What the codes depend on, beside the record."""

    type: int = 0
    maker: str = ""


class Code(NamedTuple):
    """The six groups of an OBIS code."""

    a: int
    b: int
    c: int
    d: int
    e: int
    f: int


@lru_cache(maxsize=1024)
def codes_of(device: Device, meaning: Meaning, slot: Slot) -> tuple[str | None, Code | None]:
    """The record's standard code and its private one, as far as they exist."""
    if slot.storage > _MAX_STORAGE or max(slot.tariff, slot.subunit) > 255:
        return None, None
    medium = _MEDIA.get(device.type, _ABSTRACT)
    period = slot.storage or 255
    kind = _private_kind(meaning.modifiers, slot.function)
    private = None
    if kind is not None:
        private = Code(medium, slot.subunit, meaning.scale.quantity, kind, slot.tariff, period)
    standard = _standard(
        device, meaning, slot, Code(medium, slot.subunit, 0, 0, slot.tariff, period)
    )
    return text_of(standard) if standard else None, private


@lru_cache(maxsize=1024)
def text_of(code: Code) -> str:
    return obis.from_groups(*map(int, code))


def _standard(device: Device, meaning: Meaning, slot: Slot, code: Code) -> Code | None:
    quantity = meaning.scale.quantity
    modifiers = tuple(each for each in meaning.modifiers if each != FORWARD)
    is_instantaneous = slot.function is Function.INSTANTANEOUS
    if quantity in _GENERAL:
        c, d, e = _GENERAL[quantity]
        is_plain = is_instantaneous and not modifiers and not slot.tariff
        return code._replace(a=_ABSTRACT, c=c, d=d, e=e) if is_plain else None
    if code.a == _ELECTRICITY:
        return _of_electricity(device, meaning._replace(modifiers=modifiers), slot, code)
    if code.a == _GAS:
        groups = _OF_GAS.get((quantity, modifiers))
        return code._replace(c=groups[0], d=groups[1]) if groups and is_instantaneous else None
    if device.type == _HEAT_AND_COOLING_METER:
        # It sends its cooling as the backward flow, or as tariff 1.
        if modifiers == (BACKWARD,):
            modifiers = ()
            code = code._replace(a=_COOLING)
        elif slot.tariff == 1:
            code = code._replace(a=_COOLING, e=0)
    group_c = _BY_MEDIUM.get(code.a, {}).get(quantity)
    if group_c is None or modifiers or slot.function is Function.DURING_ERROR:
        return None
    is_due_date_value = slot.storage == _DUE_DATE_STORAGE and not meaning.profile
    if is_due_date_value and is_instantaneous and group_c == 1:
        return code._replace(c=group_c, d=_DUE_DATE_KIND, f=255)
    return code._replace(c=group_c, d=_KINDS[slot.function])


def _of_electricity(device: Device, meaning: Meaning, slot: Slot, code: Code) -> Code | None:
    phases = _MAKERS_PHASES if device.maker in _MAKERS_WITH_PHASES else _PHASES
    named_phases = [phases[each] for each in meaning.modifiers if each in phases]
    others = tuple(each for each in meaning.modifiers if each not in phases)
    unit = meaning.scale.unit
    totals = _ENERGIES.get(unit) or _LEVELS.get(unit, {})
    kinds = _ENERGY_KINDS if unit in _ENERGIES else _LEVEL_KINDS
    if meaning.scale.quantity in _NOT_AS_THEIR_UNIT or len(named_phases) > 1:
        return None
    if others not in totals or slot.function not in kinds:
        return None
    phase = named_phases[0] if named_phases else 0
    return code._replace(c=totals[others] + 20 * phase, d=kinds[slot.function])


def _private_kind(modifiers: tuple[int, ...], function: Function) -> int | None:
    """Group D has room for the function or one modifier, and for both with a maker's modifier."""
    if not modifiers:
        return _KINDS[function]
    modifier, *others = modifiers
    if others or function is Function.DURING_ERROR:
        return None
    if modifier == MAKERS_MARK or modifier >= AFTER_FF:
        step = 0 if modifier == MAKERS_MARK else 1 + modifier - AFTER_FF
        first = _FIRST_MAKERS_KIND + _KINDS_PER_FUNCTION * function
        return first + step if step < _KINDS_PER_FUNCTION else None
    if function is not Function.INSTANTANEOUS:
        return None
    return _FIRST_FURTHER_KIND + modifier - AFTER_FC if modifier >= AFTER_FC else modifier
