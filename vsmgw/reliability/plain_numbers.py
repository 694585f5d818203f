"""Times are plain numbers here. NumPy would read a date or a duration as its nanoseconds."""

from datetime import date, timedelta

import numpy as np

from vsmgw.errors import InputError

_CALENDAR_TYPES = (date, timedelta, np.datetime64, np.timedelta64)


def refuse_calendar_values(name: str, value: object) -> None:
    """Refuse a date or a duration, alone or in a sequence."""
    array = np.asarray(value)
    is_calendar = array.dtype.kind in "mM"
    if array.dtype.kind == "O":
        is_calendar = any(isinstance(each, _CALENDAR_TYPES) for each in array.flat)
    if is_calendar:
        raise InputError(f"{name} is a date or a duration: give a number in the data's unit")
