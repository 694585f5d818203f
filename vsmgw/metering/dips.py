"""Tells the return from a dip from true use.

A counter that has restarted lower may have been reset, or may only have dipped, as when an old
telegram is sent again and again. The way back from a dip is often within reach, and would be
billed a second time. So the *fall* is remembered until the counter has passed its old value, and a
step that makes it good is a restart too. After a true reset, that seldom costs more than one step.
"""

from math import isclose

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
# What a household uses of electricity beside the step that ends a dip.
_USUAL_STEP_WH = 2000
_USUAL_POWER_W = 5000


def note_fall(history: History, column: bytes, value: float, time_us: int) -> None:
    """Call it before the baseline moves down to the value."""
    value_before, _ = history.counters[column]
    history.falls = history.falls or {}
    history.falls[column] = (value_before, value_before - value, time_us)


def forget_if_over(history: History, column: bytes, value: float, time_us: int) -> None:
    """Call it for each new value, before `is_return`."""
    if not history.falls or column not in history.falls:
        return
    value_before, depth, fell_us = history.falls[column]
    last_value, last_us = history.counters[column]
    if _reach(column) is None:
        is_over = time_us - fell_us > _ELECTRIC_DIP_US
    else:
        # One large step after another is a large consumer's new meter.
        follows_return = fell_us < last_us == history.restart_us
        is_over = follows_return and value - last_value > _PART_SHARE * depth
    if is_over or last_value >= value_before:
        del history.falls[column]


def is_return(history: History, column: bytes, value: float, time_us: int) -> bool:
    """Whether the step from the baseline to the value makes good a fall, or a part of one."""
    if not history.falls or column not in history.falls:
        return False
    value_before, depth, _ = history.falls[column]
    last_value, last_us = history.counters[column]
    rise = value - last_value
    hours = (time_us - last_us) / HOUR_US
    is_whole = value >= value_before and rise >= _WHOLE_SHARE * depth
    reach = _reach(column)
    if reach is not None:
        usual_rise = _USUAL_SHARE * reach.household_per_h * max(hours, 1)
        return is_whole or rise > max(_PART_SHARE * depth, usual_rise)
    # Only a counter that has stood still has all the use of the dip to make up.
    has_stood_still = isclose(value_before - last_value, depth)
    is_about_depth = rise <= depth + _USUAL_STEP_WH + _USUAL_POWER_W * hours
    return is_whole and (has_stood_still or is_about_depth)


def depth_of_fall(history: History, column: bytes) -> float:
    _, depth, _ = (history.falls or {}).get(column, (0, 0, 0))
    return depth


def _reach(column: bytes) -> media.Reach | None:
    """None for electricity."""
    code, _, unit = column.decode().partition("=")
    return media.reach_of(code, unit or None)
