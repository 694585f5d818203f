"""Judges one value of one counter, and keeps that counter's baseline.

Theory of operation

A counter's *baseline* is its latest plausible value and time. From there it may rise by a *step* at
once, and at a *pace* with time. A value out of that *reach* is implausible, and begins a new
*level*. What follows decides what the level was:

| The next values                  | The level was  | The baseline                              |
|----------------------------------|----------------|-------------------------------------------|
| return to the baseline           | a glitch       | goes on                                   |
| stay on the level for 15 minutes | a swap, reset  | moves there, and the counter *restarts*   |
| stay on it, at 1,000 times or a  | a wrong unit   | stays until an operator resets it, unless |
| thousandth of the baseline       |                | it is young and the level outlasts it     |

A counter that has restarted lower may only have dipped. Its way back is then a restart too, though
it may be in reach (dips.py). A heat cost allocator starts from zero each year, so its fall is never
taken for a wrong unit, and two readings confirm it.

A value whose time is before the baseline's is one of these:

| It is                   | It is known by                          | The baseline                |
|-------------------------|-----------------------------------------|-----------------------------|
| just late               | lying below the baseline, within reach  | stays                       |
| a resent glitch         | fitting one of the latest levels        | stays; the value is flagged |
| the end of a wrong leap | following from the baseline before one  | goes back at once           |
|                         | frame whose time leapt forward          |                             |
| from a clock set back   | lying a little above the baseline       | goes back like to a level   |
| from an unset clock     | the same, but over a year back          | stays; the value is flagged |

Floats serve only to compare here, and never reach a reading.
"""

import re
from enum import Enum, auto
from typing import NamedTuple

from vsmgw.metering import body, dips, media
from vsmgw.metering.history import History, PastLevel
from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US

# Some meters count in whole kWh.
ENERGY_STEP_WH = 2000
# A time that is this much later than the one before may be a clock's glitch.
LEAP_US = 30 * MINUTE_US

# Registers that only rise. Net ones, such as 16.8.0, may fall.
_ELECTRIC = re.compile(rb"1-\d+:(?:[1-8]|15|[246][12])\.8\.\d+=(?:Wh|varh)")
_IMPORT_TOTAL = re.compile(rb"1-\d+:1\.8\.0=Wh")
_IMPORT_REGISTER = re.compile(rb"1-\d+:1\.8\.\d+=Wh")
_SETTLED_US = 15 * MINUTE_US
_SETTLED_READINGS = 3
_NEW_YEAR_READINGS = 2
# A unit that a meter has had for no longer than this may itself be the wrong one.
_BAD_START_US = HOUR_US
_UNSET_BACK_US = 365 * DAY_US
_REMEMBERED_LEVELS = 8
_MAX_COUNTERS = 64


class Verdict(Enum):
    """What a value says of its counter."""

    PLAUSIBLE = auto()
    RESTARTED = auto()
    DROPPED = auto()
    JUMPED = auto()
    CLOCK_UNSET = auto()


class Counter(NamedTuple):
    """A counter's place in a layout, and how far it may rise: at once, and in each microsecond."""

    place: int
    column: bytes
    step: float
    pace: float

    @property
    def code(self) -> str:
        return body.code_of(self.column)

    @property
    def is_electric(self) -> bool:
        return _ELECTRIC.fullmatch(self.column) is not None

    def can_rise(self, amount: float, elapsed_us: int) -> bool:
        return 0 <= amount <= self.step + self.pace * elapsed_us


def counters_in(layout: bytes, max_power_w: float) -> list[Counter]:
    found = []
    for place, column in enumerate(layout.split(b",")):
        code, _, unit = column.decode().partition("=")
        if _ELECTRIC.fullmatch(column):
            found.append(Counter(place, column, ENERGY_STEP_WH, max_power_w / HOUR_US))
        elif reach := media.reach_of(code, unit or None):
            found.append(Counter(place, column, reach.step, reach.most_per_h / HOUR_US))
    return found


def judge(history: History, counter: Counter, value: float, time_us: int) -> Verdict:
    """Also notes the value in the history."""
    if counter.column in history.counters:
        return _Case(history, counter, value, time_us).decide()
    # A zero may be a placeholder, against which the true count would be a jump.
    if value and len(history.counters) < _MAX_COUNTERS:
        if not history.counters:
            history.unit_since_us = time_us
        history.counters[counter.column] = (value, time_us)
    return Verdict.PLAUSIBLE


def may_be_zero(history: History, counter: Counter) -> bool:
    """Whether it is no sign of a fault that it is zero, along with all other values.

    An electricity meter is never idle. Another one may be new, or have begun its year.
    """
    if counter.is_electric:
        return False
    last_value, _ = history.counters.get(counter.column, (0, 0))
    return not last_value or media.resets_yearly(counter.code)


def shares_wrong_unit(history: History, counter: Counter, value: float, time_us: int) -> bool:
    """A counter that begins from zero cannot show a wrong unit itself, but another one can."""
    if not value or not counter.is_electric:
        return False
    last_value, last_us = history.counters.get(counter.column, (0, 0))
    if time_us > last_us:
        return bool(history.wrong_units) and not last_value
    return any(
        level.is_wrong_unit and level.from_us <= time_us <= level.to_us
        for level in history.past_levels
    )


class _Case:
    """One value, held against the baseline that its counter had when it came."""

    def __init__(self, history: History, counter: Counter, value: float, time_us: int) -> None:
        self._history = history
        self._counter = counter
        self._column = counter.column
        self._value = value
        self._time_us = time_us
        self._last_value, self._last_us = history.counters[counter.column]

    def decide(self) -> Verdict:
        if self._time_us == self._last_us:
            return Verdict.PLAUSIBLE
        is_late = self._time_us < self._last_us
        if not is_late and self._ends_dip():
            self._move_baseline()
            self._history.restart_us = self._time_us
            return Verdict.RESTARTED
        if self._ends_wrong_leap() if is_late else self._follows(self._last_value, self._last_us):
            self._move_baseline()
            return Verdict.PLAUSIBLE
        implausible = Verdict.DROPPED if self._value < self._last_value else Verdict.JUMPED
        if self._fits_known_level():
            return implausible
        if is_late:
            if self._is_just_late():
                return Verdict.PLAUSIBLE
            has_risen = self._counter.can_rise(self._value - self._last_value, LEAP_US)
            if has_risen and self._last_us - self._time_us > _UNSET_BACK_US:
                return Verdict.CLOCK_UNSET
            if not has_risen or self._time_us <= self._history.restart_us:
                return implausible
        self._note_level()
        return self._settle() if self._has_settled() else implausible

    def _ends_dip(self) -> bool:
        dips.forget_if_over(self._history, self._column, self._value, self._time_us)
        if not dips.is_return(self._history, self._column, self._value, self._time_us):
            return False
        rise = self._value - self._last_value
        beyond_fall = rise - dips.depth_of_fall(self._history, self._column)
        return self._counter.can_rise(max(beyond_fall, 0), self._time_us - self._last_us)

    def _may_begin_year(self) -> bool:
        return 2 * self._value < self._last_value and media.resets_yearly(self._counter.code)

    def _follows(self, from_value: float, from_us: int) -> bool:
        if level := self._history.levels.get(self._column):
            level_value, *_ = level
            # Reach grows with time, but a jump does not become energy by waiting.
            if from_value < level_value <= self._value:
                return False
        elapsed_us = self._time_us - from_us
        return elapsed_us > 0 and self._counter.can_rise(self._value - from_value, elapsed_us)

    def _ends_wrong_leap(self) -> bool:
        history = self._history
        if self._time_us <= history.restart_us or self._value < self._last_value:
            return False
        # A counter that stands still has this value at either time, and the later may be wrong.
        if self._value == self._last_value:
            return self._column not in history.levels
        before = (history.before_leap or {}).get(self._column)
        return before is not None and self._last_us == history.leap_us and self._follows(*before)

    def _is_just_late(self) -> bool:
        is_placeholder = not self._value and self._last_value > 0
        rise = self._last_value - self._value
        return not is_placeholder and self._counter.can_rise(rise, self._last_us - self._time_us)

    def _fits_known_level(self) -> bool:
        """Reach is wide over hours, so a resent glitch would pass for a late value."""
        return any(
            level.column == self._column
            and level.from_us <= self._time_us <= level.to_us
            and self._counter.can_rise(level.last_value - self._value, level.to_us - self._time_us)
            for level in (*self._history.past_levels, *self._present_level())
        )

    def _present_level(self) -> list[PastLevel]:
        """The level that has yet to last, as far as it has come, if there is one."""
        if self._column not in self._history.levels:
            return []
        value, time_us, since_us, _ = self._history.levels[self._column]
        is_wrong_unit = self._column in self._history.wrong_units
        return [PastLevel(self._column, since_us, time_us, value, is_wrong_unit)]

    def _note_level(self) -> None:
        """The value carries the present level on, or begins another."""
        history = self._history
        if level := history.levels.get(self._column):
            level_value, level_us, since_us, count = level
            elapsed_us = self._time_us - level_us
            if elapsed_us >= 0 and self._counter.can_rise(self._value - level_value, elapsed_us):
                history.levels[self._column] = (self._value, self._time_us, since_us, count + 1)
                return
        self._end_level()
        history.levels[self._column] = (self._value, self._time_us, self._time_us, 1)
        if self._looks_like_wrong_unit() and not self._may_begin_year():
            history.wrong_units += (self._column,)

    def _looks_like_wrong_unit(self) -> bool:
        last_value = self._last_value
        below = 0.01 * last_value
        # What a household uses meanwhile is a large share of a young counter.
        above = max(below, min(self._counter.step, last_value))
        if self._value > last_value:
            return -below < self._value / 1000 - last_value < above
        # A swap often brings about 1,000 times a young count, but seldom a thousandth.
        above = max(above, min(10 * self._counter.step, 0.1 * last_value))
        return -below < self._value * 1000 - last_value < above

    def _has_settled(self) -> bool:
        history = self._history
        _, _, since_us, count = history.levels[self._column]
        needed_us = _SETTLED_US
        if self._column in history.wrong_units:
            former_lasted_us = since_us - history.unit_since_us
            if former_lasted_us > _BAD_START_US:
                return False
            needed_us = max(needed_us, former_lasted_us)
        needed_count = _NEW_YEAR_READINGS if self._may_begin_year() else _SETTLED_READINGS
        if count < needed_count or self._time_us - since_us < needed_us:
            return False
        return bool(self._value) or self._is_true_zero(since_us)

    def _is_true_zero(self, since_us: int) -> bool:
        """A reader that has lost its meter sends zeros. One whose other counters count has not."""
        if not self._counter.is_electric:
            return True
        if _IMPORT_TOTAL.fullmatch(self._column):
            return False
        # A meter's registers are reset together.
        if _IMPORT_REGISTER.fullmatch(self._column):
            return self._history.restart_us >= since_us
        return any(value and at_us >= since_us for value, at_us in self._history.counters.values())

    def _settle(self) -> Verdict:
        history = self._history
        if self._column in history.wrong_units or (self._value and self._counter.is_electric):
            history.unit_since_us = self._time_us
        if self._time_us > self._last_us and self._may_have_dipped():
            dips.note_fall(history, self._column, self._value, self._time_us)
        self._move_baseline()
        if self._time_us > self._last_us:
            history.restart_us = self._time_us
            return Verdict.RESTARTED
        # Resends from before the clock was set back would pass for a drop.
        from_us = max(self._time_us, self._last_us - DAY_US)
        self._remember(PastLevel(self._column, from_us, self._last_us, self._last_value))
        return Verdict.PLAUSIBLE

    def _may_have_dipped(self) -> bool:
        least_depth = ENERGY_STEP_WH if self._counter.is_electric else 0
        return self._last_value - self._value > least_depth

    def _move_baseline(self) -> None:
        history = self._history
        if self._time_us - self._last_us > LEAP_US:
            history.leap_us = self._time_us
            history.before_leap = history.before_leap or {}
            history.before_leap[self._column] = (self._last_value, self._last_us)
        history.counters[self._column] = (self._value, self._time_us)
        self._end_level()

    def _end_level(self) -> None:
        history = self._history
        for level in self._present_level():
            self._remember(level)
            del history.levels[self._column]
        history.wrong_units = tuple(each for each in history.wrong_units if each != self._column)

    def _remember(self, level: PastLevel) -> None:
        self._history.past_levels = (*self._history.past_levels, level)[-_REMEMBERED_LEVELS:]
