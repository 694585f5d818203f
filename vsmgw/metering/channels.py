"""Which of an electricity meter's channels is the meter itself.

Group B of a code is the channel. Most meters measure on channel 0, so charts, profiles and names
ask for 1-0:1.8.0. Some, like Kamstrup's, send 1-1:1.8.0 and have no channel 0. So a meter whose
energy and power are all on channel 1 is read as if that were channel 0. No other channel stands in,
and several are never added up: they may be sub-units, other circuits, or parts of one another.

Readings keep the codes that they came with.
"""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

_T = TypeVar("_T")
_ZERO = "1-0:"
_ONE = "1-1:"
_ENERGY_OR_POWER = re.compile(r"(1-\d+:)(?:[1-8]|15|16)\.[78]\.\d+")


@lru_cache(maxsize=1024)
def _channel_of(code: str) -> str | None:
    match = _ENERGY_OR_POWER.fullmatch(code)
    return match and match[1]


def _measuring(codes: Iterable[str]) -> set[str]:
    """The channels that have energy or power, each as the start of its codes: `1-1:`."""
    return {channel for code in codes if (channel := _channel_of(code))}


def stand_in(codes: Iterable[str]) -> str | None:
    """The channel that stands in for channel 0 of a meter that sends these codes, if one does."""
    return _ONE if _measuring(codes) == {_ONE} else None


def as_sent(code: str, channel: str | None) -> str:
    """The code under which a meter with that stand-in sends what is asked for."""
    if channel is None or not code.startswith(_ZERO):
        return code
    return channel + code.removeprefix(_ZERO)


def as_asked(code: str, channel: str | None) -> str:
    """The reverse of `as_sent`."""
    if channel is None or not code.startswith(channel):
        return code
    return _ZERO + code.removeprefix(channel)


def with_channel_zero(values: Mapping[str, _T], channel: str | None) -> Mapping[str, _T]:
    """The values, and those of the stand-in once more under channel 0."""
    if channel is None:
        return values
    return {**{as_asked(code, channel): item for code, item in values.items()}, **values}
