"""Finds the registers in a pushed list. No standard says how a list is laid out.

| Shape                                                          | Sent by                    |
|----------------------------------------------------------------|----------------------------|
| A structure for each register: code, value, scaler and unit    | Aidon, Iskra               |
| The same in a row, with or without scalers                     | Kaifa, Kamstrup, E450      |
| First a list that describes each attribute, then their values  | the standard's push object |
| A description before each value                                | Czech meters               |
| Values alone, which `meters` names                             | Kaifa in Norway            |
"""

from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple, TypeGuard

import msgspec

from vsmgw.formats.dlms.axdr import Data
from vsmgw.formats.dlms.notification import Attribute, Notification
from vsmgw.metering import obis

_CODE_BYTES = 6
# Group A has four bits, which tells a code from six letters.
_MAX_MEDIUM = 15
_PRESENT = 255
# Behind its current and its voltage, a Kamstrup with one phase sends nulls for the other two.
_FIRST_PHASE = (31, 32)
_NO_PHASES = [None] * 4

# By class, the attribute that is an object's value: data, register, extended register, clock,
# disconnect control and limiter.
_VALUE_ATTRIBUTES = {1: 2, 3: 2, 4: 2, 8: 2, 70: 3, 71: 3}
_SCALER_ATTRIBUTES = {3: 3, 4: 3}


class Register(NamedTuple):
    """A value with its code, as it was sent."""

    code: str
    value: Data
    # The power of ten, and the number of the unit.
    scaler_unit: tuple[int, int] | None = None


class PushList(msgspec.Struct):
    """What a list holds."""

    registers: list[Register] = []
    # The values that have no code, in their order.
    uncoded: list[Data] = []

    def has_leftovers(self) -> bool:
        """Whether it looks as if bytes were lost, and what remained of a register fell apart.

        The pieces then stand in for the lost elements, so the list still has as many as it says.
        """
        if not self.registers:
            return False
        has_numbers = any(isinstance(item, int | Decimal) for item in self.uncoded)
        has_nulls = None in self.uncoded
        # Only the list's own name is a code without a value.
        has_codes = any(map(_is_code, self.uncoded[1:]))
        has_lists = any(isinstance(each.value, list) for each in self.registers)
        return has_numbers or has_nulls or has_codes or has_lists


def read(notification: Notification) -> PushList:
    found = PushList()
    attributes = notification.attributes or _described(notification.body)
    if attributes:
        found.registers = _registers_of(attributes)
    else:
        _walk(notification.body, found)
    return found


@lru_cache(maxsize=1024)
def _code(name: bytes) -> str:
    return obis.from_groups(*name)


def _is_code(item: Data) -> TypeGuard[bytes]:
    return isinstance(item, bytes) and len(item) == _CODE_BYTES and item[0] <= _MAX_MEDIUM


def _scaler_unit(item: Data) -> tuple[int, int] | None:
    match item:
        case [int(scaler), int(unit)]:
            return scaler, unit
    return None


def _walk(items: list[Data], found: PushList) -> None:
    at = 0
    while at < len(items):
        item = items[at]
        at += 1
        if isinstance(item, list):
            _walk(item, found)
        elif not _is_code(item) or at == len(items) or _begins_register(items[at]):
            found.uncoded.append(item)
        else:
            value = items[at]
            at += 1
            scaler_unit = _scaler_unit(items[at]) if at < len(items) else None
            if scaler_unit is not None:
                at += 1
            found.registers.append(_register(_code(item), value, scaler_unit))
            if item[2] in _FIRST_PHASE and items[at : at + len(_NO_PHASES)] == _NO_PHASES:
                at += len(_NO_PHASES)


def _begins_register(item: Data) -> bool:
    """A code before this has no value. Some lists begin with their own name."""
    while isinstance(item, list) and item:
        item = item[0]
    return _is_code(item) and item[-1] == _PRESENT


def _register(code: str, value: Data, scaler_unit: tuple[int, int] | None) -> Register:
    match value:
        case [int() | Decimal() as number, [int(scaler), int(unit)]]:
            return Register(code, number, (scaler, unit))
    return Register(code, value, scaler_unit)


def _described(body: list[Data]) -> list[Attribute]:
    """Nothing unless the body begins with a description of each of its elements."""
    if not body or not isinstance(body[0], list):
        return []
    descriptions = body[0]
    # The first description is usually of the descriptions themselves.
    values = body if len(descriptions) == len(body) else body[1:]
    if len(descriptions) != len(values):
        return []
    attributes = []
    for description, value in zip(descriptions, values, strict=True):
        match description:
            case [int(class_id), bytes(name), int(number), int(index)] if _is_code(name):
                # An index picks one element of the attribute, which is then not its value.
                attributes.append(Attribute(class_id, name, number, None if index else value))
            case _:
                return []
    return attributes


def _registers_of(attributes: list[Attribute]) -> list[Register]:
    scalers = {
        each.name: _scaler_unit(each.value)
        for each in attributes
        if _SCALER_ATTRIBUTES.get(each.class_id) == each.number
    }
    return [
        Register(_code(each.name), each.value, scalers.get(each.name))
        for each in attributes
        if _VALUE_ATTRIBUTES.get(each.class_id) == each.number
    ]
