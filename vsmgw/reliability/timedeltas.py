"""Lengths of time from Python, numpy or pandas, as numbers in one unit.

numpy casts a timedelta64 or a datetime64 to its count of ticks without complaint, which would pass
nanoseconds for hours. So every value from a caller comes through here before it becomes a float.
"""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np

from vsmgw import durations
from vsmgw.errors import InputError

_DEFAULT_UNIT = "h"
_SECOND = np.timedelta64(1, "s")


def in_one_unit(given: Mapping[str, Any], unit: str) -> tuple[list[Any], str]:
    """Each of the named values with its timedeltas converted, and the unit that they are in."""
    seconds = {what: seconds_in(values, what) for what, values in given.items()}
    timed = [what for what in given if seconds[what] is not None]
    if not timed:
        return list(given.values()), unit
    bare = [what for what, values in given.items() if what not in timed and _holds_any(values)]
    if bare and not unit:
        raise InputError(
            f"the {timed[0]} is a timedelta, but the {bare[0]} is a bare number: give its `unit`"
        )
    known = durations.unit_named(unit or _DEFAULT_UNIT)
    if known is None:
        raise InputError(f"a timedelta cannot be converted to {unit!r}: give a unit such as 'h'")
    converted = [
        given[what] if value is None else value / durations.SECONDS[known]
        for what, value in seconds.items()
    ]
    return converted, known


def seconds_in(values: Any, what: str) -> Any:
    """One timedelta or a sequence of them in seconds, or None if there is no timedelta."""
    # In a list, numpy would turn a number beside a timedelta64 into a timedelta64.
    is_list = isinstance(values, list | tuple)
    try:
        array = np.asarray(values, dtype=object if is_list else None)
    except ValueError:
        raise InputError(f"give each {what} in one flat sequence") from None
    types = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    lengths = {each for each in types if issubclass(each, timedelta | np.timedelta64)}
    if not lengths and any(issubclass(each, date | np.datetime64) for each in types):
        raise InputError(
            f"the {what} is a date, not a time since the start: subtract the start, "
            "or read a table of dates with vsmgw.analysis.load"
        )
    if not lengths:
        return None
    if lengths != types:
        raise InputError(f"if one {what} is a timedelta, each must be one")
    if array.dtype != object:
        return _seconds(array)
    return np.reshape([_seconds(each) for each in array.flat], array.shape)


def _seconds(length: Any) -> Any:
    if isinstance(length, timedelta):
        return length.total_seconds()
    ticks, _ = np.datetime_data(length.dtype)
    if ticks in ("Y", "M", "generic"):
        raise InputError("a timedelta64 in months, in years or without a unit has no fixed length")
    return length / _SECOND


def _holds_any(values: Any) -> bool:
    return values is not None and np.asarray(values, dtype=object).size > 0
