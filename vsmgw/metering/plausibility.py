"""Flags readings that cannot be true. A flagged reading is kept, with its values as they came.

A counter may rise by a *step* at once, and at a *pace* in the time since its last plausible value.
Floats serve only to compare here, and never reach a reading.
"""

import re

import msgspec

from vsmgw.metering import body
from vsmgw.metering.periods import MINUTE_US, SECOND_US

FLAGS = (
    "all_zero",
    "counter_dropped",
    "counter_jumped",
    "clock_unset",
    "clock_ahead",
    "serial_changed",
)
# The year 2000. A clock that was never set starts in 1970.
EARLIEST_US = 946_684_800 * SECOND_US
AHEAD_US = 15 * MINUTE_US
# A counter that stays at its new level this long has really been reset or exchanged.
SETTLED_US = 15 * MINUTE_US
SETTLED_READINGS = 3

# Registers that only rise. Net ones, such as 16.8.0, may fall.
_ENERGY = re.compile(rb"1-\d+:(?:[1-8]|15|[246][12])\.8\.\d+=(?:Wh|varh)")
_VOLUME = re.compile(rb"(?:0-\d+:24\.2\.\d+|[789]-\d+:[13]\.0\.\d+)=m3")
# Some meters count in whole kWh, and gas is often read once an hour.
_ENERGY_STEP_WH = 2000
_VOLUME_STEP_M3 = 100
_VOLUME_M3_PER_H = 1000
_HOUR_US = 3600e6
_MAX_LAYOUTS = 1024
_MAX_COUNTERS = 64

# The value's place, its column, and how far it may rise: at once, and in each microsecond.
_Counter = tuple[int, bytes, float, float]


class History(msgspec.Struct, omit_defaults=True, gc=False):
    """What one meter's next reading is held against."""

    # The latest plausible (value, time) of each counter.
    counters: dict[bytes, tuple[float, int]] = {}
    # A new level that has yet to last: (value, time, since when, how many readings).
    levels: dict[bytes, tuple[float, int, int, int]] = {}
    serial: str | None = None


class Judge:
    """Holds each reading against its meter's history. It keeps no state of any meter itself."""

    def __init__(self, max_power_w: float) -> None:
        self._max_power_w = max_power_w
        self._layouts: dict[bytes, list[_Counter]] = {}

    def _counters(self, layout: bytes) -> list[_Counter]:
        if len(self._layouts) >= _MAX_LAYOUTS:
            self._layouts.clear()
        found: list[_Counter] = []
        for place, column in enumerate(layout.split(b",")):
            if _ENERGY.fullmatch(column):
                found.append((place, column, _ENERGY_STEP_WH, self._max_power_w / _HOUR_US))
            elif _VOLUME.fullmatch(column):
                found.append((place, column, _VOLUME_STEP_M3, _VOLUME_M3_PER_H / _HOUR_US))
        self._layouts[layout] = found
        return found

    def flag(self, history: History, time_us: int, data: bytes, now_us: int) -> str | None:
        """The reading's status, unless it is ok. Plausible values become the new history."""
        layout, numbers, *extras = data.split(b"|", 2)
        counters = self._layouts.get(layout)
        if counters is None:
            counters = self._counters(layout)
        if not EARLIEST_US <= time_us <= now_us + AHEAD_US:
            return "clock_unset" if time_us < EARLIEST_US else "clock_ahead"
        if counters and b"," in numbers and not numbers.strip(b"0.,"):
            return "all_zero"
        flag = _note_serial(history, extras[0]) if extras else None
        values = numbers.split(b",")
        known = history.counters
        # Every reading passes through this loop, so its usual path calls no function of ours.
        for place, column, step, pace in counters:
            value = float(values[place])
            last = known.get(column)
            if last is None:
                # A zero may be a placeholder, against which the true count would be a jump.
                if value and len(known) < _MAX_COUNTERS:
                    known[column] = (value, time_us)
                continue
            last_value, last_us = last
            elapsed_us = time_us - last_us
            if elapsed_us > 0:
                is_in_reach = 0 <= value - last_value <= step + pace * elapsed_us
                if is_in_reach or _has_settled(history, column, value, time_us, step, pace):
                    known[column] = (value, time_us)
                    if history.levels:
                        history.levels.pop(column, None)
                    continue
            elif elapsed_us == 0:
                # The concentrator tells a repeat from a conflict.
                continue
            elif value and 0 <= last_value - value <= step - pace * elapsed_us:
                # A late reading lies below what is known, and within reach of it.
                continue
            if flag is None:
                flag = "counter_dropped" if value < last_value else "counter_jumped"
        return flag


def _note_serial(history: History, extras: bytes) -> str | None:
    """Another serial number is another meter, whose history starts afresh."""
    before = history.serial
    serial = body.serial_of(extras)
    if serial is None or serial == before:
        return None
    history.serial = serial
    if before is None:
        return None
    history.counters.clear()
    history.levels.clear()
    return "serial_changed"


def _has_settled(
    history: History, column: bytes, value: float, time_us: int, step: float, pace: float
) -> bool:
    """Notes a value that is out of reach. Returns whether its level has lasted long enough."""
    if not value:
        return False
    level, at_us, since_us, count = history.levels.get(column, (value, time_us, time_us, 0))
    if not 0 <= value - level <= step + pace * (time_us - at_us):
        since_us = time_us
        count = 0
    count += 1
    history.levels[column] = (value, time_us, since_us, count)
    return count >= SETTLED_READINGS and time_us - since_us >= SETTLED_US
