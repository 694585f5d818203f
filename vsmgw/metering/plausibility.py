"""Flags readings that cannot be true. A flagged reading is kept, with its values as they came.

Floats serve only to compare here, and never reach a reading.
"""

import re

import msgspec

from vsmgw.metering import body

FLAGS = (
    "all_zero",
    "counter_dropped",
    "counter_jumped",
    "clock_unset",
    "clock_ahead",
    "serial_changed",
)
# A clock that was never set starts in 1970.
EARLIEST_US = 946_684_800 * 10**6
AHEAD_US = 15 * 60 * 10**6
# A counter that stays at its new level this long has really been reset or exchanged.
SETTLED_US, SETTLED_READINGS = 15 * 60 * 10**6, 3

# Registers that only rise. Net ones, such as 16.8.0, may fall.
_ENERGY = re.compile(rb"1-\d+:(?:[1-8]|15|[246][12])\.8\.\d+=(?:Wh|varh)")
_VOLUME = re.compile(rb"(?:0-\d+:24\.2\.\d+|[789]-\d+:[13]\.0\.\d+)=m3")
# Some meters count in whole kWh, and gas is often read once an hour.
_ENERGY_STEP_WH, _VOLUME_STEP_M3, _VOLUME_M3_PER_H = 2000, 100, 1000
_HOUR_US = 3600e6
_MAX_LAYOUTS, _MAX_COUNTERS = 1024, 64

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
    def __init__(self, max_power_w: float) -> None:
        self._max_power_w = max_power_w
        self._layouts: dict[bytes, list[_Counter]] = {}

    def _counters(self, layout: bytes) -> list[_Counter]:
        if len(self._layouts) >= _MAX_LAYOUTS:
            self._layouts.clear()
        found = self._layouts[layout] = list[_Counter]()
        for place, column in enumerate(layout.split(b",")):
            if _ENERGY.fullmatch(column):
                found.append((place, column, _ENERGY_STEP_WH, self._max_power_w / _HOUR_US))
            elif _VOLUME.fullmatch(column):
                found.append((place, column, _VOLUME_STEP_M3, _VOLUME_M3_PER_H / _HOUR_US))
        return found

    def flag(self, history: History, time_us: int, data: bytes, now_us: int) -> str | None:
        """The reading's status, unless it is ok. Plausible values become the new history."""
        layout, numbers, *extras = data.split(b"|", 2)
        if (counters := self._layouts.get(layout)) is None:
            counters = self._counters(layout)
        if not EARLIEST_US <= time_us <= now_us + AHEAD_US:
            return "clock_unset" if time_us < EARLIEST_US else "clock_ahead"
        if counters and b"," in numbers and not numbers.strip(b"0.,"):
            return "all_zero"
        flag = _serial(history, extras[0]) if extras else None
        values, known = numbers.split(b","), history.counters
        for place, column, step, pace in counters:
            value = float(values[place])
            if (last := known.get(column)) is None:
                # A zero may be a placeholder, against which the true count would be a jump.
                if value and len(known) < _MAX_COUNTERS:
                    known[column] = (value, time_us)
            elif (elapsed_us := time_us - last[1]) > 0:
                if 0 <= value - last[0] <= step + pace * elapsed_us or _settled(
                    history, column, value, time_us, step, pace
                ):
                    known[column] = (value, time_us)
                    if history.levels:
                        history.levels.pop(column, None)
                else:
                    flag = flag or ("counter_dropped" if value < last[0] else "counter_jumped")
            elif elapsed_us and not (value and 0 <= last[0] - value <= step - pace * elapsed_us):
                # A late reading must lie below what is known, and within reach of it.
                flag = flag or ("counter_dropped" if value < last[0] else "counter_jumped")
        return flag


def _serial(history: History, extras: bytes) -> str | None:
    before, serial = history.serial, body.serial_of(extras)
    if serial is None or serial == before:
        return None
    history.serial = serial
    if before is None:
        return None
    history.counters.clear()
    history.levels.clear()
    return "serial_changed"


def _settled(
    history: History, column: bytes, value: float, time_us: int, step: float, pace: float
) -> bool:
    if not value:
        return False
    level, at_us, since_us, count = history.levels.get(column, (value, time_us, time_us, 0))
    if not 0 <= value - level <= step + pace * (time_us - at_us):
        since_us, count = time_us, 0
    history.levels[column] = (value, time_us, since_us, count + 1)
    return count + 1 >= SETTLED_READINGS and time_us - since_us >= SETTLED_US
