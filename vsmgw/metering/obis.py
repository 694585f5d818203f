"""OBIS codes (IEC 62056-61): A-B:C.D.E*F names medium, channel, quantity, kind, tariff, period."""

import re
from functools import lru_cache
from typing import NamedTuple

# Group F of a value that is not a stored one.
PRESENT = 255

_CODE = re.compile(r"(\d{1,3})-(\d{1,3}):(\d{1,3})\.(\d{1,3})\.(\d{1,3})(?:[*&.](\d{1,3}))?", re.A)
_DOTTED = re.compile(r"\.".join([r"(\d{1,3})"] * 6), re.A)

# By group C of electricity. The three phases repeat the totals 1 to 20 at 21, 41 and 61.
_TOTALS = {
    **dict.fromkeys((1, 2, 15, 16, 17, 18, 19, 20), "W"),
    **dict.fromkeys((3, 4, 5, 6, 7, 8), "var"),
    **dict.fromkeys((9, 10), "VA"),
    11: "A",
    12: "V",
    14: "Hz",
}
_ELECTRICITY = {
    **{group + phase: unit for group, unit in _TOTALS.items() for phase in (0, 20, 40, 60)},
    81: "°",
    90: "A",
    91: "A",
    92: "V",
}
# By group D: extremes, averages and instantaneous values; then integrals over time.
_LEVELS = frozenset((1, 2, 3, 4, 5, 6, 7, 14, 15, 16, 24, 25, 26, 27, 28))
_INTEGRALS = frozenset((8, 9, 10, 29, 30))
_ENERGY = {"W": "Wh", "var": "varh", "VA": "VAh"}


class Groups(NamedTuple):
    """The six numbers of a code."""

    a: int
    b: int
    c: int
    d: int
    e: int
    f: int


def groups_of(code: str) -> Groups:
    """Of a canonical code. Raises ValueError."""
    match = _CODE.fullmatch(code)
    if match is None:
        raise ValueError(f"{code[:40]!r} is not an OBIS code like 1-0:1.8.0")
    return Groups(*map(int, match.groups(str(PRESENT))))


def from_groups(a: int, b: int, c: int, d: int, e: int, f: int = 255) -> str:
    """The canonical text. F is 255 for a present value, and is then left out."""
    if max(a, b, c, d, e, f) > 255:
        raise ValueError("the groups of an OBIS code go up to 255")
    return f"{a}-{b}:{c}.{d}.{e}" if f == 255 else f"{a}-{b}:{c}.{d}.{e}*{f}"


@lru_cache(maxsize=1024)
def normalize(text: str) -> str:
    """The canonical form of 1-0:1.8.0, 1-0:01.08.00*255 or 1.0.1.8.0.255. Raises ValueError."""
    match = _CODE.fullmatch(text) or _DOTTED.fullmatch(text)
    if match is None:
        raise ValueError(f"{text[:40]!r} is not an OBIS code like 1-0:1.8.0")
    try:
        return from_groups(*map(int, match.groups("255")))
    except ValueError as error:
        raise ValueError(f"{text!r} is not an OBIS code: {error}") from None


@lru_cache(maxsize=1024)
def standard_unit(code: str) -> str | None:
    """The unit without prefix that a canonical code implies; None if unknown or without one."""
    match = _CODE.fullmatch(code)
    if match is None:
        return None
    medium, _, quantity, kind, _, _ = map(int, match.groups("255"))
    if medium == 1:
        unit = _ELECTRICITY.get(quantity)
        if kind in _INTEGRALS:
            return _ENERGY.get(unit or "")
        return unit if kind in _LEVELS else None
    # M-Bus channels carry gas or water, unless the value names another unit, as heat does.
    if medium == 0 and quantity == 24 and kind in (2, 3):
        return "m3"
    if medium == 7 and quantity in (1, 2, 3, 11, 12, 13, 21, 22, 23) and kind in (0, 1, 2):
        return "m3"
    # Group D is 2 for the volume on a due date.
    if medium in (8, 9) and quantity == 1 and kind in (0, 2):
        return "m3"
    # The energy of heat and cooling has no standard unit: it is as often in J as in Wh.
    if medium in (5, 6) and quantity == 2 and kind in (0, 2):
        return "m3"
    return None
