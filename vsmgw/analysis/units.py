"""Units of time, and amounts such as `90min`."""

import math
import re

from vsmgw.errors import InputError

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "wk": 604800.0}
_SPELLINGS = {
    "ms": "millisecond milliseconds",
    "s": "sec secs second seconds sekunden",
    "min": "mins minute minutes minuten",
    "h": "hr hrs hour hours std stunde stunden",
    "d": "day days tag tage",
    "wk": "week weeks woche wochen",
}
_NAMES = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
_AMOUNT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?([a-z]*)")


def unit_named(word: str) -> str | None:
    return _NAMES.get(word.lower())


def check_unit(word: str) -> str:
    if not (unit := unit_named(word)):
        raise InputError(f"{word!r} is no unit of time: choose from {', '.join(SECONDS)}")
    return unit


def amount(value: float | str, unit: str, option: str) -> float:
    """A number in `unit`, or text with a unit of its own, converted."""
    if not isinstance(value, str):
        return float(value)
    match = _AMOUNT.fullmatch(value.strip().lower())
    if not match or not math.isfinite(float(match[1])) or (match[2] and not unit_named(match[2])):
        raise InputError(f"{option} must be a time such as 1.5 or 90min, not {value!r}")
    if not match[2]:
        return float(match[1])
    if not unit:
        raise InputError(f"{option} {value} has a unit, but the data have none: give --unit")
    return float(match[1]) * SECONDS[check_unit(match[2])] / SECONDS[unit]
