"""Tells the return from a dip from true use.

A counter that has restarted lower may have been reset, or may only have dipped, as when an old
telegram is sent again and again. The way back from a dip is often within reach, and would be
billed a second time. So the *fall* is remembered until the counter has passed its old value, and a
step that makes it good is a restart too. After a true reset, that seldom costs more than one step.
"""

from vsmgw.metering import media
from vsmgw.metering.history import History
from vsmgw.metering.periods import DAY_US, HOUR_US

# Electricity is read often. A meter of another medium may need this long for two readings.
_ELECTRIC_DIP_US = 2 * DAY_US
# The shares of a fall that a step must have, to make good all of it or a part.
_WHOLE_SHARE = 0.9
_PART_SHARE = 0.1
# The share of the most that a household can use, which it seldom exceeds for an hour.
_USUAL_SHARE = 0.1


def note_fall(history: History, column: bytes, value: float, time_us: int) -> None:
    """Call it before the baseline moves down to the value."""
    value_before, _ = history.counters[column]
    history.falls = history.falls or {}
    history.falls[column] = (value_before, value_before - value, time_us)


def is_return(history: History, column: bytes, value: float, time_us: int) -> bool:
    """Whether the step from the baseline to the value makes good a fall, or a part of one."""
    if not history.falls or column not in history.falls:
        return False
    value_before, depth, fell_us = history.falls[column]
    last_value, last_us = history.counters[column]
    code, _, unit = column.decode().partition("=")
    reach = media.reach_of(code, unit or None)
    is_electric = reach is None
    if last_value >= value_before or (is_electric and time_us - fell_us > _ELECTRIC_DIP_US):
        del history.falls[column]
        return False
    rise = value - last_value
    if value >= value_before and rise >= _WHOLE_SHARE * depth:
        return True
    if reach is None:
        return False
    hours = max(time_us - last_us, HOUR_US) / HOUR_US
    return rise > max(_PART_SHARE * depth, _USUAL_SHARE * reach.household_per_h * hours)


def depth_of_fall(history: History, column: bytes) -> float:
    _, depth, _ = (history.falls or {}).get(column, (0, 0, 0))
    return depth
