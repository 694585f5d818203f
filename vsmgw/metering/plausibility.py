"""Finds the values of a reading that cannot be true. The reading is kept, with a status.

Theory of operation

Each counter is judged by itself, against its *baseline*: its latest plausible value and time. From
there it may rise by a *step* at once, and at a *pace* with time. A value out of that reach is
implausible, and begins a new *level*. What follows decides what the level was:

| The next values                  | The level was  | The baseline                              |
|----------------------------------|----------------|-------------------------------------------|
| return to the baseline           | a glitch       | goes on                                   |
| stay on the level for 15 minutes | a swap, reset  | moves there, and the counter *restarts*   |
| stay on it, at 1,000 times or a  | a wrong unit   | moves there only when the level has       |
| thousandth of the baseline       |                | lasted longer than the one before it      |

The step onto a new level is never energy. The series is told of each restart (series.py), and
checks its steps once more when a bill is made (continuity.py).

A late value, such as a resend, lies below the baseline and moves nothing. Reach is wide over hours,
so the latest levels are remembered, and a value of one of them is flagged again. Only a clock that
was set back, with a counter that goes on, takes the baseline into the past.

Floats serve only to compare here, and never reach a reading.
"""

import re
from typing import NamedTuple

import msgspec

from vsmgw.metering import body
from vsmgw.metering.periods import DAY_US, MINUTE_US, SECOND_US

FLAGS = (
    "all_zero",
    "counter_dropped",
    "counter_jumped",
    "clock_unset",
    "clock_ahead",
    "clock_frozen",
    "clock_doubtful",
    "serial_changed",
)
# The year 2001. A clock that was never set starts in 1970 or in 2000.
EARLIEST_US = 978_307_200 * SECOND_US
AHEAD_US = 15 * MINUTE_US
# A counter that stays at its new level this long has really been reset or exchanged.
SETTLED_US = 15 * MINUTE_US
SETTLED_READINGS = 3
# Some meters count in whole kWh.
ENERGY_STEP_WH = 2000
HOUR_US = 60 * MINUTE_US

# Registers that only rise. Net ones, such as 16.8.0, may fall.
_ENERGY = re.compile(rb"1-\d+:(?:[1-8]|15|[246][12])\.8\.\d+=(?:Wh|varh)")
_VOLUME = re.compile(rb"(?:0-\d+:24\.2\.\d+|[789]-\d+:[13]\.0\.\d+)=m3")
_IMPORT_TOTAL = re.compile(rb"1-\d+:1\.8\.0=Wh")
# Gas is often read once an hour.
_VOLUME_STEP_M3 = 100
_VOLUME_M3_PER_H = 1000
# A time that is this much later than the one before may be a clock's glitch.
_LEAP_US = 30 * MINUTE_US
# A clock that goes back this far has returned to its factory's time.
_UNSET_BACK_US = 365 * DAY_US
# Flagged readings are one run if they are no further apart, so that hourly ones count too.
_RUN_PAUSE_US = 65 * MINUTE_US
_STUCK_US = HOUR_US
# Some readers send each counter by itself, so one good reading does not end a run.
_RECOVERED_US = 5 * MINUTE_US
_UNIT_FACTORS = (1000, 0.001)
_UNIT_TOLERANCE = 0.01
_REMEMBERED_LEVELS = 8
_MAX_LAYOUTS = 1024
_MAX_COUNTERS = 64


class _Counter(NamedTuple):
    """A counter's place in a layout, and how far it may rise: at once, and in each microsecond."""

    place: int
    column: bytes
    step: float
    pace: float

    @property
    def code(self) -> str:
        return _code_of(self.column)

    def can_rise(self, amount: float, elapsed_us: int) -> bool:
        return 0 <= amount <= self.step + self.pace * elapsed_us


class PastLevel(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A stretch of time in which a counter had values that its baseline does not follow."""

    column: bytes
    from_us: int
    to_us: int
    last_value: float


class History(msgspec.Struct, omit_defaults=True, gc=False):
    """What one meter's next reading is held against. Its field names are stored.

    What few meters need is None until they do, since a host keeps thousands of these.
    """

    # Each counter's baseline, as (value, time).
    counters: dict[bytes, tuple[float, int]] = {}
    # A new level that has yet to last: (value, time, since when, how many readings).
    levels: dict[bytes, tuple[float, int, int, int]] = {}
    serial: str | None = None
    # The serial number of the sub-meter behind a code, such as a gas meter on a P1 port.
    sub_serials: dict[str, str] | None = None
    # The baselines as they were before the meter's time last leapt forward.
    before_leap: dict[bytes, tuple[float, int]] | None = None
    past_levels: tuple[PastLevel, ...] = ()
    # The counters whose new level looks like a wrong unit.
    wrong_units: tuple[bytes, ...] = ()
    # Since when the meter has counted in its present unit.
    unit_since_us: int = 0
    # How many of the operator's resets of the baselines have been carried out.
    resets: int = 0
    # When the first and the latest of a run of flagged readings arrived.
    flagged_since_us: int = 0
    flagged_us: int = 0

    def note_flag(self, now_us: int) -> None:
        if not 0 <= now_us - self.flagged_us <= _RUN_PAUSE_US:
            self.flagged_since_us = now_us
        self.flagged_us = now_us

    def is_stuck(self, seen_us: int) -> bool:
        """Whether readings have been flagged for long, and up to the one that arrived last."""
        is_long = self.flagged_us - self.flagged_since_us >= _STUCK_US
        return is_long and abs(seen_us - self.flagged_us) <= _RECOVERED_US

    def forget_baselines(self) -> None:
        """The next values are believed, as a meter's first ones are."""
        self.counters.clear()
        self.levels.clear()
        self.before_leap = None
        self.wrong_units = ()
        self.flagged_since_us = self.flagged_us


class Finding(msgspec.Struct, gc=False):
    """What is unusual about a reading. Its status is "ok" if counters have only restarted."""

    status: str = "ok"
    # The codes of the counters that cannot be true. The reading's other values can.
    implausible: tuple[str, ...] = ()
    # The codes of the counters that go on from a new level.
    restarted: tuple[str, ...] = ()


class Judge:
    """Holds each reading against its meter's history. It keeps no state of any meter itself."""

    def __init__(self, max_power_w: float) -> None:
        self._max_power_w = max_power_w
        self._layouts: dict[bytes, list[_Counter]] = {}

    def _counters(self, layout: bytes) -> list[_Counter]:
        if len(self._layouts) >= _MAX_LAYOUTS:
            self._layouts.clear()
        found = []
        for place, column in enumerate(layout.split(b",")):
            if _ENERGY.fullmatch(column):
                found.append(_Counter(place, column, ENERGY_STEP_WH, self._max_power_w / HOUR_US))
            elif _VOLUME.fullmatch(column):
                found.append(_Counter(place, column, _VOLUME_STEP_M3, _VOLUME_M3_PER_H / HOUR_US))
        self._layouts[layout] = found
        return found

    def examine(self, history: History, time_us: int, data: bytes, now_us: int) -> Finding | None:
        """None for an ordinary reading. Plausible values become the new baselines."""
        layout, numbers, *extras = data.split(b"|", 2)
        counters = self._layouts.get(layout)
        if counters is None:
            counters = self._counters(layout)
        if not EARLIEST_US <= time_us <= now_us + AHEAD_US:
            return Finding("clock_unset" if time_us < EARLIEST_US else "clock_ahead")
        if counters and b"," in numbers and not numbers.strip(b"0.,"):
            return Finding("all_zero")
        finding = _note_serials(history, extras[0]) if extras else None
        values = numbers.split(b",")
        baselines = history.counters
        # Every reading passes through this loop, so its usual path calls no function of ours.
        for place, column, step, pace in counters:
            value = float(values[place])
            baseline = baselines.get(column)
            if baseline is not None and not history.levels:
                last_value, last_us = baseline
                elapsed_us = time_us - last_us
                is_in_reach = 0 <= value - last_value <= step + pace * elapsed_us
                if is_in_reach and 0 < elapsed_us <= _LEAP_US:
                    baselines[column] = (value, time_us)
                    continue
            counter = _Counter(place, column, step, pace)
            finding = _examine_closely(history, counter, value, time_us, finding)
            if finding is not None and finding.status == "clock_unset":
                return Finding("clock_unset")
        return finding


def _code_of(column: bytes) -> str:
    return column.partition(b"=")[0].decode()


def _note_serials(history: History, extras: bytes) -> Finding | None:
    """Another serial number is another meter, whose counters start afresh."""
    serial, sub_serials = body.serials_of(extras)
    is_swapped = False
    if serial is not None and serial != history.serial:
        is_swapped = history.serial is not None
        history.serial = serial
        if is_swapped:
            history.forget_baselines()
    if sub_serials and sub_serials != history.sub_serials:
        for code, before in (history.sub_serials or {}).items():
            if sub_serials.get(code, before) != before:
                is_swapped = True
                _forget_baseline(history, code)
        history.sub_serials = sub_serials
    return Finding("serial_changed") if is_swapped else None


def _forget_baseline(history: History, code: str) -> None:
    for column in [column for column in history.counters if _code_of(column) == code]:
        del history.counters[column]
        _end_level(history, column)


def _examine_closely(
    history: History, counter: _Counter, value: float, time_us: int, finding: Finding | None
) -> Finding | None:
    """Adds what it finds about one counter to the reading's finding."""
    baseline = history.counters.get(counter.column)
    if baseline is None:
        _begin_baseline(history, counter, value, time_us)
        return finding
    last_value, last_us = baseline
    if time_us == last_us:
        return finding
    if _goes_on(history, counter, value, time_us):
        _move_baseline(history, counter, value, time_us)
        return finding
    was_flagged = _was_flagged(history, counter, value, time_us)
    if not was_flagged and _is_just_late(counter, baseline, value, time_us):
        return finding

    finding = finding or Finding()
    is_set_back = time_us < last_us and counter.can_rise(value - last_value, _LEAP_US)
    if is_set_back and last_us - time_us > _UNSET_BACK_US:
        finding.status = "clock_unset"
        return finding
    if not was_flagged and (time_us > last_us or is_set_back):
        _note_level(history, counter, value, time_us)
        if _has_settled(history, counter):
            _settle(history, counter, value, time_us, finding)
            return finding
    finding.implausible += (counter.code,)
    if finding.status == "ok":
        finding.status = "counter_dropped" if value < last_value else "counter_jumped"
    return finding


def _settle(
    history: History, counter: _Counter, value: float, time_us: int, finding: Finding
) -> None:
    last_value, last_us = history.counters[counter.column]
    if counter.column in history.wrong_units:
        history.unit_since_us = time_us
    _move_baseline(history, counter, value, time_us)
    if time_us > last_us:
        finding.restarted += (counter.code,)
    else:
        # Resends from before the clock was set back would pass for a drop.
        from_us = max(time_us, last_us - DAY_US)
        _remember(history, PastLevel(counter.column, from_us, last_us, last_value))


def _remember(history: History, level: PastLevel) -> None:
    history.past_levels = (*history.past_levels, level)[-_REMEMBERED_LEVELS:]


def _present_level(history: History, column: bytes) -> list[PastLevel]:
    """The level that has yet to last, as far as it has come, if there is one."""
    if column not in history.levels:
        return []
    value, time_us, since_us, _ = history.levels[column]
    return [PastLevel(column, since_us, time_us, value)]


def _was_flagged(history: History, counter: _Counter, value: float, time_us: int) -> bool:
    return any(
        level.column == counter.column
        and level.from_us <= time_us <= level.to_us
        and counter.can_rise(level.last_value - value, level.to_us - time_us)
        for level in (*history.past_levels, *_present_level(history, counter.column))
    )


def _begin_baseline(history: History, counter: _Counter, value: float, time_us: int) -> None:
    # A zero may be a placeholder, against which the true count would be a jump.
    if not value or len(history.counters) >= _MAX_COUNTERS:
        return
    if not history.counters:
        history.unit_since_us = time_us
    history.counters[counter.column] = (value, time_us)


def _is_just_late(
    counter: _Counter, baseline: tuple[float, int], value: float, time_us: int
) -> bool:
    """A late value lies below the baseline, and within reach of it."""
    last_value, last_us = baseline
    is_placeholder = not value and last_value > 0
    if time_us > last_us or is_placeholder:
        return False
    return counter.can_rise(last_value - value, last_us - time_us)


def _goes_on(history: History, counter: _Counter, value: float, time_us: int) -> bool:
    """Whether the value follows from the baseline."""
    last_value, last_us = history.counters[counter.column]
    if time_us < last_us:
        # If it follows from the baseline before a leap, that leap's time was wrong.
        before = (history.before_leap or {}).get(counter.column)
        if before is None or value <= last_value:
            return False
        last_value, last_us = before
    if level := history.levels.get(counter.column):
        level_value, *_ = level
        # Reach grows with time, but a jump does not become energy by waiting.
        if last_value < level_value <= value:
            return False
    return time_us > last_us and counter.can_rise(value - last_value, time_us - last_us)


def _move_baseline(history: History, counter: _Counter, value: float, time_us: int) -> None:
    column = counter.column
    baseline = history.counters[column]
    _, last_us = baseline
    if time_us - last_us > _LEAP_US:
        history.before_leap = {**(history.before_leap or {}), column: baseline}
    elif time_us < last_us:
        _take_time_back(history, time_us)
    history.counters[column] = (value, time_us)
    _end_level(history, column)


def _take_time_back(history: History, time_us: int) -> None:
    """One counter has shown that the clock was ahead. That holds for those that stand still too."""
    history.before_leap = None
    for column, (value, at_us) in history.counters.items():
        if at_us > time_us:
            history.counters[column] = (value, time_us - _LEAP_US)


def _end_level(history: History, column: bytes) -> None:
    for level in _present_level(history, column):
        _remember(history, level)
    history.levels.pop(column, None)
    history.wrong_units = tuple(each for each in history.wrong_units if each != column)


def _note_level(history: History, counter: _Counter, value: float, time_us: int) -> None:
    """Notes a value that is out of reach: it carries its level on, or begins another."""
    column = counter.column
    if level := history.levels.get(column):
        level_value, level_us, since_us, count = level
        if time_us >= level_us and counter.can_rise(value - level_value, time_us - level_us):
            history.levels[column] = (value, time_us, since_us, count + 1)
            return
    _end_level(history, column)
    history.levels[column] = (value, time_us, time_us, 1)
    last_value, _ = history.counters[column]
    # One ordinary step is a large share of a young counter.
    below = _UNIT_TOLERANCE * last_value
    above = max(below, min(counter.step, last_value))
    if any(-below < value * factor - last_value < above for factor in _UNIT_FACTORS):
        history.wrong_units += (column,)


def _has_settled(history: History, counter: _Counter) -> bool:
    value, time_us, since_us, count = history.levels[counter.column]
    needed_us = SETTLED_US
    if counter.column in history.wrong_units:
        needed_us = max(needed_us, since_us - history.unit_since_us)
    if count < SETTLED_READINGS or time_us - since_us < needed_us:
        return False
    return bool(value) or _is_true_zero(history, counter, since_us)


def _is_true_zero(history: History, counter: _Counter, since_us: int) -> bool:
    """A reader that has lost its meter sends zeros. One whose other counters count has not."""
    if _IMPORT_TOTAL.fullmatch(counter.column):
        return False
    if _VOLUME.fullmatch(counter.column):
        return True
    return any(value and time_us >= since_us for value, time_us in history.counters.values())
