"""A counter at each quarter-hour, for a profile that interpolates.

For such a profile, the journal also keeps the last reading before each quarter-hour: its *lead-in*.
The quarter-hour value (see series.py) is the first reading after it, unless one is punctual. So
these two are the readings on either side, in whatever order all of them have come.

A quarter-hour with a punctual reading is `measured`. Any other is `interpolated`, if the readings
on either side are near enough to each other and no break lies between them. Else it has no point.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from vsmgw.metering.interpolation import Sample, value_at
from vsmgw.metering.lines import lines_of
from vsmgw.metering.periods import QUARTER_US, TOLERANCE_US, quarter_of
from vsmgw.metering.series import Point, QuarterValue


def lines_as_read(
    values: Collection[QuarterValue],
    lead_ins: Collection[QuarterValue],
    codes: Sequence[str],
    swaps_us: Sequence[int] = (),
) -> dict[str, list[Point]]:
    """Each counter's points from both kinds of value, in the order of time."""
    # Each gets a place of its own, at the last instant that is not yet punctual.
    placed = [each._replace(quarter_us=each.quarter_us - TOLERANCE_US - 1) for each in lead_ins]
    lines = lines_of([*values, *placed], codes, swaps_us)
    return {code: list(_each_once(line)) for code, line in lines.items()}


def _each_once(line: Sequence[Point]) -> Iterator[Point]:
    """A quarter-hour's only reading is also the lead-in to the next."""
    last_us = None
    for point in line:
        if last_us is None or point.time_us > last_us:
            last_us = point.time_us
            yield point._replace(quarter_us=quarter_of(point.time_us))


def at_quarter_hours(line: Sequence[Point], limit_us: int) -> list[Point]:
    """Takes a checked line. No two readings further apart than `limit_us` are interpolated."""
    found: dict[int, Point] = {}
    for point in line:
        if point.punctual:
            found.setdefault(point.quarter_us, point)
    for before, after in pairwise(line):
        if before.stretch != after.stretch or after.time_us - before.time_us > limit_us:
            continue
        ends = (Sample(before.time_us, before.value), Sample(after.time_us, after.value))
        for quarter_us in range(before.quarter_us + QUARTER_US, after.time_us, QUARTER_US):
            if quarter_us not in found:
                found[quarter_us] = before._replace(
                    quarter_us=quarter_us,
                    time_us=quarter_us,
                    value=value_at(quarter_us, *ends),
                    is_interpolated=True,
                )
    return [found[quarter_us] for quarter_us in sorted(found)]
