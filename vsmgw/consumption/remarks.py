"""What a person should know about a time of one counter, whatever the quality of its rows."""

from collections.abc import Iterator, Sequence
from heapq import nlargest
from typing import NamedTuple

from vsmgw.consumption.line import Line, steps
from vsmgw.metering import body, series
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.periods import HOUR_US, Period
from vsmgw.metering.stretches import LONG_STANDSTILL_US, OUTSTANDING, Course
from vsmgw.storage.scanner import Scanner

STUCK = "the counter was stuck and then caught up"
RESCALED = "the counter had another scale"
UNCONFIRMED = "the counter has changed its scale (if it is right: vsmgw meter reset-baseline)"
LARGE_STEP = "one step is over ten times as large as any other"
DRAWS_POWER = "the counter stands still although power is drawn"
# A step is not worth a remark if a household's full power makes it in this time.
_SMALL_STEP_H = 0.05
_LEAST_STEPS = 10
_POWER_SAMPLES = 8


class Remark(NamedTuple):
    """It is for each row that overlaps its time."""

    start_us: int
    end_us: int
    text: str


def on_large_step(course: Course, limits: PowerLimits) -> Iterator[Remark]:
    """A false step that a household could have used is billed, but it need not pass unseen."""
    rises = steps(course.levels)
    if len(rises) < _LEAST_STEPS:
        return
    for index in course.breaks:
        rises[index - 1] = 0
    if max(rises) <= _SMALL_STEP_H * limits.household_w:
        return
    largest, second = nlargest(2, rises)
    if largest <= OUTSTANDING * second:
        return
    index = rises.index(largest) + 1
    start_us, end_us = course.times_us[index - 1 : index + 1]
    # The step across a gap is large by right.
    others_us = course.times_us[-1] - course.times_us[0] - (end_us - start_us)
    if course.rate(index) > OUTSTANDING * (sum(rises) - largest) / others_us:
        yield Remark(start_us, end_us, LARGE_STEP)


def on_standing_import(
    scanner: Scanner, meter: str, line: Line, limits: PowerLimits
) -> Iterator[Remark]:
    """A counter that is still stuck has not caught up, so only the power can tell."""
    if not line:
        return
    start_us = line.times_us[line.levels.index(line.levels[-1])]
    end_us = line.times_us[-1]
    if end_us - start_us < LONG_STANDSTILL_US:
        return
    looks_us = sorted(range(end_us, start_us, (start_us - end_us) // _POWER_SAMPLES))
    page = scanner.probe(meter, start_us, end_us, next_from_us=[], last_before_us=looks_us)
    powers_w = sorted(
        series.power_w(body.unpack(time_us, layout + b"|" + rest).values) or 0
        for time_us, layout, rest in zip(*page, strict=True)
    )
    if not powers_w:
        return
    median_w = float(powers_w[(len(powers_w) - 1) // 2])
    if median_w * (end_us - start_us) / HOUR_US > limits.step_wh:
        yield Remark(start_us, end_us, DRAWS_POWER)


def texts_in(period: Period, remarks: Sequence[Remark]) -> list[str]:
    overlapping = (
        each.text
        for each in remarks
        if each.start_us < period.end_us and period.start_us < each.end_us
    )
    return list(dict.fromkeys(overlapping))
