"""The units of time that failure data may have, and options such as `--mttr 90min`."""

from vsmgw import durations
from vsmgw.errors import InputError

_DATA_UNITS = ("ms", "s", "min", "h", "d", "wk")


def unit_named(word: str) -> str | None:
    """The unit that a word on its own names, as in a column's header."""
    # With no number before it, "m" may as well stand for months or a mean value.
    if word.lower() == "m":
        return None
    unit = durations.unit_named(word)
    return unit if unit in _DATA_UNITS else None


def check_unit(word: str) -> str:
    unit = unit_named(word)
    if unit is None:
        raise InputError(f"{word!r} is no unit of time: choose from {', '.join(_DATA_UNITS)}")
    return unit


def amount(value: float | str, unit: str, option: str) -> float:
    """A number in `unit`, or text with a unit of its own, converted."""
    if not isinstance(value, str):
        return float(value)
    try:
        duration = durations.parse_duration(value)
    except InputError:
        raise InputError(f"{option} must be a time such as 1.5 or 90min, not {value!r}") from None
    if duration.unit is None:
        return float(duration.amount)
    if not unit:
        raise InputError(f"{option} {value} has a unit, but the data have none: give --unit")
    return duration.seconds() / durations.SECONDS[unit]
