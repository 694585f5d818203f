"""Decides which steps of a counter's line are energy.

Theory of operation

Readings are judged as they arrive (plausibility.py), when nothing is known of what follows. A bill
sees the line on both sides of each step, and so checks it once more:

1. A step is a *break* if the counter falls, restarts, belongs to another meter, or rises by more
   than could have been used. Breaks divide the line into *stretches*. The energy across one is
   unknown.
2. If the counter leaves its course and returns within `CONTEXT_US`, the points between are an
   *excursion*. They are left out, as if they were missing, and the energy across them is known.
3. If a fall takes back one step up of the week before the last value, that step is a break too.
4. A stretch of one point, such as a bad first reading, has nothing to confirm it. It is left out
   too, once the same meter has gone on from elsewhere.
5. So are the values of a reader that was stuck, or had a wrong scale for a while (stretches.py).

So a point's fate depends on the points up to `CONTEXT_US` away. Two periods that both look that far
agree on the point between them, and no energy counts twice. The third and fifth rules look as
far as the line goes. They only take energy away, or give it to a time in which nothing was counted.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from vsmgw.metering import media, stretches
from vsmgw.metering.baselines import ENERGY_STEP_WH
from vsmgw.metering.periods import DAY_US, HOUR_US, QUARTER_US
from vsmgw.metering.series import EXACT, Point

_EXCURSION_US = 2 * HOUR_US
CONTEXT_US = _EXCURSION_US + QUARTER_US
# How far before a fall a step is looked for that it takes back.
TAKEN_BACK_US = 7 * DAY_US
# A fall of less than this share of the step is backflow.
_TAKEN_BACK_SHARE = 0.1
# A fall matches the week's largest step if it has this share of it, and no other step has that one.
_MATCHING_SHARE = 0.5
_RIVAL_SHARE = 0.25
# A household draws its full power for this long at most, and then this share of it.
_FULL_POWER_H = 2
_LASTING_SHARE = 0.1
# A step beyond a household's is believed if two of the nearby steps have this share of its power.
# One is too few, since a wrong value makes two steps.
NEARBY_STEPS = 4
_VOUCHING_STEPS = 2
_NEIGHBOUR_SHARE = 0.1


class PowerLimits(NamedTuple):
    """No meter counts more than `max_w`. Only a large consumer counts more than `household_w`."""

    max_w: float
    household_w: float
    step_wh: float = ENERGY_STEP_WH
    # No fall takes back a step of up to this much.
    certain_step_wh: float = ENERGY_STEP_WH

    def of_line(self, code: str, line: Sequence[Point]) -> "PowerLimits":
        return self.of_counter(code, line[0].unit) if line else self

    def of_counter(self, code: str, unit: str | None) -> "PowerLimits":
        """Another medium has limits of its own. Its unit then takes the place of Wh."""
        reach = media.reach_of(code, unit)
        if reach is None:
            return self
        return PowerLimits(reach.most_per_h, reach.household_per_h, reach.step, certain_step_wh=0)

    @property
    def lasting_w(self) -> float:
        """The most that a household draws for days on end."""
        return _LASTING_SHARE * self.household_w

    @property
    def unquestioned_rise(self) -> float:
        """A rise of up to this much is no break by itself, however short its step."""
        return self.step_wh + min(self.max_w, self.household_w) * QUARTER_US / HOUR_US


def checked(line: Sequence[Point], limits: PowerLimits) -> list[Point]:
    """The line without the points that are wrong, and with each point's stretch."""
    line = with_checked_steps(line, limits)
    breaks = frozenset(i for i in range(1, len(line)) if line[i - 1].stretch != line[i].stretch)
    course = stretches.Course(
        [point.time_us for point in line],
        [float(point.value) for point in line],
        breaks,
        frozenset(index for index in breaks if _is_swap(line[index - 1], line[index])),
    )
    verdict = stretches.judged(course, limits.lasting_w)
    if not verdict.left_out:
        return line
    numbered = []
    stretch = 0
    for index, point in enumerate(line):
        if index in verdict.breaks:
            stretch += 1
        if index not in verdict.left_out:
            numbered.append(point._replace(stretch=stretch))
    return numbered


def with_checked_steps(line: Sequence[Point], limits: PowerLimits) -> list[Point]:
    """The first four rules."""
    breaks = _breaks(line, limits)
    strays: set[int] = set()
    for index in breaks:
        if _rise_wh(line[index - 1], line[index]) < 0:
            strays.update(_excursion_above(line, index, breaks, limits))
            strays.update(_excursion_below(line, index, breaks, limits))
    if strays:
        line = list(_without(line, strays))
        breaks = _breaks(line, limits)
    if not breaks:
        return list(line)
    undone = {risen for fallen in breaks for risen in _taken_back(line, fallen)}
    breaks |= {i for i in undone if _rise_wh(line[i - 1], line[i]) > limits.certain_step_wh}
    numbered = []
    stretch = 0
    for index, point in enumerate(line):
        if index in breaks:
            stretch += 1
        is_alone = (index == 0 or index in breaks) and index + 1 in breaks
        if not is_alone or _is_swap(point, line[index + 1]):
            numbered.append(point._replace(stretch=stretch))
    return numbered


def _rise_wh(earlier: Point, later: Point) -> float:
    """Only for comparing."""
    return float(EXACT.subtract(later.value, earlier.value))


def _hours(earlier: Point, later: Point) -> float:
    return max(later.time_us - earlier.time_us, QUARTER_US) / HOUR_US


def _is_swap(earlier: Point, later: Point) -> bool:
    return None not in (earlier.serial, later.serial) and earlier.serial != later.serial


def _is_possible(earlier: Point, later: Point, limits: PowerLimits) -> bool:
    if _is_swap(earlier, later):
        return False
    return 0 <= _rise_wh(earlier, later) <= limits.step_wh + limits.max_w * _hours(earlier, later)


def _suits_a_household(earlier: Point, later: Point, limits: PowerLimits) -> bool:
    hours = _hours(earlier, later)
    full_power_h = min(hours, _FULL_POWER_H)
    lasting_h = hours - full_power_h
    most_wh = limits.household_w * (full_power_h + _LASTING_SHARE * lasting_h)
    return _rise_wh(earlier, later) <= limits.step_wh + most_wh


def _breaks(line: Sequence[Point], limits: PowerLimits) -> set[int]:
    """The indexes of the points that follow a break."""
    breaks = set()
    power_w = {}
    for index, (earlier, later) in enumerate(pairwise(line), 1):
        if later.follows_restart or not _is_possible(earlier, later, limits):
            breaks.add(index)
        else:
            power_w[index] = _rise_wh(earlier, later) / _hours(earlier, later)
    for index, own_w in power_w.items():
        if _suits_a_household(line[index - 1], line[index], limits):
            continue
        nearby = range(index - NEARBY_STEPS, index + NEARBY_STEPS + 1)
        vouching = [
            other
            for other in nearby
            if other != index and power_w.get(other, 0) >= _NEIGHBOUR_SHARE * own_w
        ]
        if len(vouching) < _VOUCHING_STEPS:
            breaks.add(index)
    return breaks


def _excursion_above(
    line: Sequence[Point], fallen: int, breaks: set[int], limits: PowerLimits
) -> range:
    """The points before a fall that were too high, if one step up explains it."""
    for risen in range(fallen - 1, 0, -1):
        if line[fallen].quarter_us - line[risen].quarter_us > _EXCURSION_US:
            break
        is_explained = _explains_fall(line, risen, fallen, breaks)
        if is_explained and _is_on_course(line[risen - 1], line[fallen], limits):
            return range(risen, fallen)
    return range(0)


def _excursion_below(
    line: Sequence[Point], fallen: int, breaks: set[int], limits: PowerLimits
) -> range:
    """The points from a fall on that were too low, if one step up makes good for it."""
    for risen in range(fallen + 1, len(line)):
        if line[risen].quarter_us - line[fallen].quarter_us > _EXCURSION_US:
            break
        is_explained = _explains_fall(line, risen, fallen, breaks)
        if is_explained and _is_on_course(line[fallen - 1], line[risen], limits):
            return range(fallen, risen)
    return range(0)


def _taken_back(line: Sequence[Point], fallen: int) -> Iterator[int]:
    """The point after a step up that a fall has undone, if there is such a step."""
    fall_wh = -_rise_wh(line[fallen - 1], line[fallen])
    if fall_wh <= 0 or _is_swap(line[fallen - 1], line[fallen]):
        return
    since_us = line[fallen - 1].quarter_us - TAKEN_BACK_US
    week = range(bisect_left(line, since_us, 1, fallen, key=attrgetter("quarter_us")), fallen)
    rises_wh = {index: _rise_wh(line[index - 1], line[index]) for index in week}

    def is_undone(risen: int, share: float) -> bool:
        undone_wh = fall_wh + _hidden_wh(line, risen, fallen)
        return fall_wh <= rises_wh[risen] and share * rises_wh[risen] <= undone_wh

    below = [index for index in week if line[index - 1].value <= line[fallen].value]
    if below and is_undone(below[-1], _TAKEN_BACK_SHARE):
        yield below[-1]
    # After days of use, a fall ends above the step that it undoes. Their sizes still match.
    largest_wh = max(rises_wh.values(), default=0)
    large = [index for index in week if rises_wh[index] > _RIVAL_SHARE * largest_wh]
    if len(large) == 1 and is_undone(large[0], _MATCHING_SHARE):
        yield large[0]


def _hidden_wh(line: Sequence[Point], risen: int, fallen: int) -> float:
    """A fall across a gap looks smaller than it is, by what was used meanwhile."""
    gap_h = _hours(line[fallen - 1], line[fallen])
    if gap_h <= NEARBY_STEPS * _hours(line[risen - 1], line[risen]):
        return 0
    earlier = line[max(risen - 1 - NEARBY_STEPS, 0)]
    usual_w = _rise_wh(earlier, line[risen - 1]) / _hours(earlier, line[risen - 1])
    return max(usual_w, 0) * gap_h


def _is_on_course(before: Point, after: Point, limits: PowerLimits) -> bool:
    """Whether the point after an excursion follows from the one before it."""
    return _is_possible(before, after, limits) and _suits_a_household(before, after, limits)


def _explains_fall(line: Sequence[Point], risen: int, fallen: int, breaks: set[int]) -> bool:
    """Whether the step up to one point is the other half of the fall to another."""
    fall_wh = -_rise_wh(line[fallen - 1], line[fallen])
    if _rise_wh(line[risen - 1], line[risen]) < fall_wh:
        return False
    # A young meter that is reset soon passes its old count again, by true use.
    may_be_reset = 2 * line[fallen].value < line[fallen - 1].value
    is_wrong_unit = line[fallen - 1].value <= 1000 * line[fallen].value <= line[risen].value
    return risen in breaks or is_wrong_unit or not may_be_reset


def _without(line: Sequence[Point], strays: set[int]) -> Iterator[Point]:
    for index, point in enumerate(line):
        if index in strays:
            continue
        # The restart was the return from the excursion.
        yield point._replace(follows_restart=False) if index - 1 in strays else point
