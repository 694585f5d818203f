"""The meters whose lists lack codes or scalers, and what those are.

A list is known by its name or its whole shape, never by a maker alone: grid operators set up the
same meter differently. docs/reference/dlms.md gives the source of each line.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from vsmgw.formats.dlms.lists import PushList, Register
from vsmgw.formats.dlms.notification import Notification


class KnownList(NamedTuple):
    """What a kind of list leaves unsaid."""

    # By code, the power of ten. The unit is the code's standard one.
    scalers: Mapping[str, int]
    # For a list without codes, those of its values in their order.
    codes: tuple[str, ...] = ()
    # False if the clock's summer time bit stays clear in summer.
    tells_season: bool = True


UNKNOWN = KnownList({})


def _codes(channel: int, quantities: Iterable[int], kind: int, tariffs: int = 0) -> list[str]:
    return [
        f"1-{channel}:{quantity}.{kind}.{tariff}"
        for quantity in quantities
        for tariff in range(tariffs + 1)
    ]


# Group C of electricity's codes.
_TOTALS = (1, 2, 3, 4)
_ACTIVE = (1, 2)
_ACTIVE_BY_PHASE = (21, 22, 41, 42, 61, 62)
_CURRENTS = (31, 51, 71)
_VOLTAGES = (32, 52, 72)
_POWER_FACTORS = (13, 33, 53, 73)
# Group D.
_NOW = 7
_ENERGY = 8

_KAIFA_NAME = b"KFM_001"
_KAIFA_INVOKE_ID = 0x40000000
_KAIFA = KnownList(
    dict.fromkeys(_codes(0, _TOTALS, _NOW) + _codes(0, _TOTALS, _ENERGY), 0)
    | dict.fromkeys(_codes(0, _CURRENTS, _NOW), -3)
    | dict.fromkeys(_codes(0, _VOLTAGES, _NOW), -1)
)
# The list's name, the meter's id and its type.
_KAIFA_LABELS = ("1-0:0.2.129", "0-0:96.1.0", "0-0:96.1.7")
_KAIFA_ONE_PHASE = (*_KAIFA_LABELS, *_codes(0, (*_TOTALS, 31, 32), _NOW))
_KAIFA_THREE_PHASES = (*_KAIFA_LABELS, *_codes(0, _TOTALS + _CURRENTS + _VOLTAGES, _NOW))
_KAIFA_HOURLY = ("0-0:1.0.0", *_codes(0, _TOTALS, _ENERGY))
_KAIFA_BY_LENGTH = {
    len(codes): KnownList(_KAIFA.scalers, codes, tells_season=False)
    for codes in (
        ("1-0:1.7.0",),
        _KAIFA_ONE_PHASE,
        _KAIFA_THREE_PHASES,
        _KAIFA_ONE_PHASE + _KAIFA_HOURLY,
        _KAIFA_THREE_PHASES + _KAIFA_HOURLY,
    )
}

_KAMSTRUP_NAME = b"Kamstrup_V0001"
_KAMSTRUP = KnownList(
    dict.fromkeys(_codes(1, _TOTALS + _ACTIVE_BY_PHASE + _VOLTAGES, _NOW), 0)
    | dict.fromkeys(_codes(1, _TOTALS + _ACTIVE_BY_PHASE, _ENERGY), 1)
    | dict.fromkeys(_codes(1, _CURRENTS + _POWER_FACTORS, _NOW), -2)
)
# The type number of a meter behind current transformers begins with this.
_KAMSTRUP_TRANSFORMER_TYPE = b"685"
_KAMSTRUP_TYPE_CODE = "1-1:96.1.1"
_KAMSTRUP_TRANSFORMER = KnownList(
    {**_KAMSTRUP.scalers, **dict.fromkeys(_codes(1, _CURRENTS, _NOW), -3)}
)

_LANDIS_GYR = b"LGZ"
_E450 = KnownList(
    dict.fromkeys(_codes(0, _TOTALS, _NOW) + _codes(0, _TOTALS, _ENERGY, tariffs=2), 0)
)

# The limiter's threshold and the first relay's state.
_CZECH_MARKS = frozenset(("0-0:17.0.0", "0-1:96.3.10"))
_CZECH = KnownList(
    dict.fromkeys(_codes(0, _ACTIVE + _ACTIVE_BY_PHASE, _NOW), 0)
    | dict.fromkeys(_codes(0, _ACTIVE, _ENERGY, tariffs=4), 0)
    | {"0-0:17.0.0": 0}
)


def recognize(notification: Notification, found: PushList, system_title: bytes | None) -> KnownList:
    """`UNKNOWN` for a list that must say everything itself."""
    if not found.registers:
        return _without_codes(notification)
    if found.registers[0].value == _KAIFA_NAME:
        return _KAIFA
    if found.uncoded[:1] == [_KAMSTRUP_NAME]:
        has_transformers = any(map(_is_transformer_type, found.registers))
        return _KAMSTRUP_TRANSFORMER if has_transformers else _KAMSTRUP
    codes = {register.code for register in found.registers}
    if notification.attributes and codes >= _CZECH_MARKS:
        return _CZECH
    if system_title and system_title.startswith(_LANDIS_GYR) and codes == _E450.scalers.keys():
        return _E450
    return UNKNOWN


def _without_codes(notification: Notification) -> KnownList:
    body = notification.body
    known = _KAIFA_BY_LENGTH.get(len(body))
    if known is None:
        return UNKNOWN
    types = [int if code in known.scalers else bytes for code in known.codes]
    if list(map(type, body)) != types or b"" in body:
        return UNKNOWN
    if len(body) > 1:
        return known if body[0] == _KAIFA_NAME else UNKNOWN
    # The shortest list has no name, so its header must be Kaifa's.
    is_kaifa = notification.invoke_id == _KAIFA_INVOKE_ID and notification.clock is not None
    return known if is_kaifa else UNKNOWN


def _is_transformer_type(register: Register) -> bool:
    if register.code != _KAMSTRUP_TYPE_CODE or not isinstance(register.value, bytes):
        return False
    return register.value.startswith(_KAMSTRUP_TRANSFORMER_TYPE)
