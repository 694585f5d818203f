"""Finds the days or weeks of a line whose values rise calmly or stand still, and yet are wrong.

Theory of operation

continuity.py judges each step by the hours around it. Two faults show only at their ends:

- A *stuck* reader repeats its last value with fresh times, and then *catches up* in one step. An
  empty flat stands still too, so only that step tells. The values that were repeated are left out.
  The energy across them is known, if the step is what this meter usually counts in such a time.
- A reader with a wrong *scale* shows ten or a hundred times the count, or such a part of it. The
  values from the change until the change back are left out. A factor of 1,000 never gets this far,
  since it stays flagged (baselines.py).

The rules work on plain columns, and look closely only at breaks and at days without use.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vsmgw.metering.periods import DAY_US, HOUR_US, QUARTER_US
from vsmgw.metering.times import MAX_US

# A meter's habits are taken from this long before and after.
HABIT_US = 7 * DAY_US
# A standstill counts from this length on. The short one must end in a break.
SHORT_STANDSTILL_US = 2 * HOUR_US
LONG_STANDSTILL_US = DAY_US
# A meter's mean rate is taken to vary by this factor.
RATE_SPREAD = 3
# A step stands out if it is this many times as steep as any other.
OUTSTANDING = 10
_SCALES = {-2: 0.01, -1: 0.1, 1: 10, 2: 100}
_SCALE_TOLERANCE = 0.01


class Course(NamedTuple):
    """A line without its strays. `levels` only compare."""

    times_us: Sequence[int]
    levels: Sequence[float]
    # The indexes of the values that follow a break, and of those from another meter.
    breaks: frozenset[int] = frozenset()
    swaps: frozenset[int] = frozenset()

    def rise(self, index: int) -> float:
        return self.levels[index] - self.levels[index - 1]

    def rate(self, index: int) -> float:
        """Of the step to this value, for each microsecond."""
        return self.rise(index) / max(self.times_us[index] - self.times_us[index - 1], QUARTER_US)

    def mean_rate(self, first: int, last: int) -> float:
        if first >= last:
            return 0
        rise = self.levels[last] - self.levels[first]
        return rise / (self.times_us[last] - self.times_us[first])

    def week_before(self, index: int) -> int:
        """The first value of the week up to this one, with no break between them."""
        first = bisect_left(self.times_us, self.times_us[index] - HABIT_US)
        return max([first, *(each for each in self.breaks if each <= index)])

    def week_after(self, index: int) -> int:
        last = bisect_right(self.times_us, self.times_us[index] + HABIT_US) - 1
        return min([last, *(each - 1 for each in self.breaks if each > index)])

    def standing_since(self, index: int) -> int:
        """The first of the values up to this one that are all the same."""
        first = max((each for each in self.breaks if each <= index), default=0)
        return bisect_left(self.levels, self.levels[index], first, index)

    def standing_until(self, index: int) -> int:
        stop = min((each for each in self.breaks if each > index), default=len(self.levels))
        return bisect_right(self.levels, self.levels[index], index, stop) - 1


class Stuck(NamedTuple):
    """The values after `first` and before `caught_up` only repeat the first."""

    first: int
    caught_up: int
    is_energy: bool


class Rescaled(NamedTuple):
    """The values from `first` on and before `stop` have another scale than those before."""

    first: int
    stop: int
    has_returned: bool


def stuck(course: Course, lasting_per_h: float) -> Iterator[Stuck]:
    """`lasting_per_h` is the most that a household uses for days on end."""
    ends = (course.breaks | set(_ends_of_long_standstills(course))) - course.swaps
    for caught_up in sorted(ends):
        first = course.standing_since(caught_up - 1)
        stood_us = course.times_us[caught_up - 1] - course.times_us[first]
        if stood_us < SHORT_STANDSTILL_US or course.rise(caught_up) <= 0:
            continue
        if _is_taken_back(course, caught_up):
            continue
        if caught_up in course.breaks:
            is_usual = _is_usual_use(course, first, caught_up)
            suits_a_household = course.mean_rate(first, caught_up) * HOUR_US <= lasting_per_h
            # A line that opens with the standstill does not show how long it has lasted.
            if is_usual or suits_a_household or first == 0:
                yield Stuck(first, caught_up, is_usual)
        elif _is_sudden(course, first, caught_up):
            yield Stuck(first, caught_up, is_energy=True)


def _ends_of_long_standstills(course: Course) -> Iterator[int]:
    """Two looks a day meet each of them."""
    times_us = course.times_us
    if not times_us:
        return
    half_us = LONG_STANDSTILL_US // 2
    index = 0
    while (later := bisect_left(times_us, times_us[index] + half_us)) < len(times_us):
        if course.levels[later - 1] == course.levels[later]:
            later = course.standing_until(later)
            stood_us = times_us[later] - times_us[course.standing_since(later)]
            if stood_us >= LONG_STANDSTILL_US and later + 1 < len(times_us):
                yield later + 1
        index = later


def _is_taken_back(course: Course, risen: int) -> bool:
    """Then it was a spike on a counter that truly stood still."""
    fallen = course.week_after(risen) + 1
    if fallen not in course.breaks or fallen in course.swaps:
        return False
    return course.levels[risen - 1] <= course.levels[fallen] < course.levels[risen]


def _is_usual_use(course: Course, first: int, caught_up: int) -> bool:
    """Else it may be a swap that nobody has entered, or the way back from a dip."""
    week_first = course.week_before(first)
    if week_first in course.breaks and course.rise(week_first) < 0:
        return False
    before = course.mean_rate(week_first, first)
    after = course.mean_rate(caught_up, course.week_after(caught_up))
    return course.mean_rate(first, caught_up) <= RATE_SPREAD * max(before, after)


def _is_sudden(course: Course, first: int, caught_up: int) -> bool:
    """Whether a step that a household could have used is one that this one has not."""
    week_first = course.week_before(first)
    if course.times_us[first] - course.times_us[week_first] < DAY_US:
        return False
    usual = course.mean_rate(week_first, first)
    if not usual / RATE_SPREAD <= course.mean_rate(first, caught_up) <= usual * RATE_SPREAD:
        return False
    others = (
        *range(week_first + 1, first + 1),
        *range(caught_up + 1, course.week_after(caught_up) + 1),
    )
    most = course.rate(caught_up) / OUTSTANDING
    return all(course.rate(index) <= most for index in others)


def rescaled(course: Course) -> Iterator[Rescaled]:
    first = 0
    exponent = 0
    for index in sorted(course.breaks):
        change = _change_of_scale(course, index)
        if not exponent:
            first = index
            exponent = change
        elif index in course.swaps or exponent + change == 0:
            yield Rescaled(first, index, has_returned=index not in course.swaps)
            exponent = 0
        else:
            exponent += change
    if exponent:
        yield Rescaled(first, len(course.levels), has_returned=False)


def _change_of_scale(course: Course, index: int) -> int:
    """The power of ten by which the value differs from where the counter was heading, or 0."""
    earlier = course.levels[index - 1]
    if index in course.swaps or earlier <= 0:
        return 0
    usual = course.mean_rate(course.week_before(index - 1), index - 1)
    elapsed_us = course.times_us[index] - course.times_us[index - 1]
    # A young meter that is reset may show a hundredth of its count by chance.
    if course.levels[index] <= usual * max(RATE_SPREAD * elapsed_us, DAY_US):
        return 0
    tolerance = _SCALE_TOLERANCE * earlier
    most = min(tolerance + RATE_SPREAD * usual * elapsed_us, earlier)
    for exponent, factor in _SCALES.items():
        if -tolerance <= course.levels[index] / factor - earlier <= most:
            return exponent
    return 0


class Verdict(NamedTuple):
    """What these rules change in a line, by the indexes that it has."""

    left_out: set[int]
    breaks: set[int]
    stuck: list[Stuck]
    rescaled: list[Rescaled]


def judged(course: Course, lasting_per_h: float, confirmed_us: int = MAX_US) -> Verdict:
    """A scale that has not changed back is believed if it began by `confirmed_us`."""
    left_out: set[int] = set()
    breaks = set(course.breaks)
    standstills = list(stuck(course, lasting_per_h))
    for found in standstills:
        left_out.update(range(found.first + 1, found.caught_up))
        if found.is_energy:
            breaks.discard(found.caught_up)
    wrong_scales = [
        stretch
        for stretch in rescaled(course)
        if stretch.has_returned or course.times_us[stretch.first - 1] > confirmed_us
    ]
    for stretch in wrong_scales:
        left_out.update(range(stretch.first, stretch.stop))
    return Verdict(left_out, breaks, standstills, wrong_scales)
