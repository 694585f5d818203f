"""Turns a meter's quarter-hour values into a line for each counter (see series.py).

Each of the meter's devices is read by itself, since the next one may have other codes.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

from vsmgw.metering import body, channels, media, register_sums
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import (
    IMPORTED,
    Point,
    QuarterValue,
    codes_adding_up,
    in_unit,
    restart_body,
    total,
)


def _nearest_first(value: QuarterValue) -> tuple[int, int, int]:
    return value.quarter_us, abs(value.time_us - value.quarter_us), value.time_us


class _Device(NamedTuple):
    """Tells a meter's devices apart, also if they send no serial number."""

    serial: str | None
    swaps_before: int


def _by_device(
    values: Iterable[QuarterValue], swaps_us: Sequence[int]
) -> dict[_Device, dict[int, Reading]]:
    """One reading for each quarter-hour, in which each counter has the time that it was read.

    Some readers send each counter as a reading of its own.
    """
    found: dict[_Device, dict[int, Reading]] = {}
    for quarter_us, group in groupby(sorted(values, key=_nearest_first), attrgetter("quarter_us")):
        nearest: _Device | None = None
        counters: dict[str, Value] = {}
        for value in group:
            reading = body.unpack(value.time_us, value.body)
            device = _Device(reading.serial, bisect_right(swaps_us, value.time_us))
            nearest = nearest or device
            if device == nearest:
                for code, item in reading.values.items():
                    counters.setdefault(code, Value(item.value, item.unit, reading.time_us))
        assert nearest is not None
        found.setdefault(nearest, {})[quarter_us] = Reading(quarter_us, counters, nearest.serial)
    return found


def _point(quarter_us: int, reading: Reading, part_codes: Sequence[str]) -> Point | None:
    """The sum of these codes. It is only as punctual as the least punctual of them."""
    parts = [reading.values[code] for code in part_codes if code in reading.values]
    # A sum that lacks one of its registers would be a drop, and then a jump.
    if not parts or len(parts) < len(part_codes):
        return None
    times_us = (part.time_us or quarter_us for part in parts)
    furthest_us = max(times_us, key=lambda time_us: abs(time_us - quarter_us))
    value = total(part.value for part in parts)
    return Point(quarter_us, furthest_us, value, parts[0].unit, reading.serial)


def _points_of(readings: Mapping[int, Reading], part_codes: Sequence[str]) -> list[Point]:
    found = (_point(quarter_us, reading, part_codes) for quarter_us, reading in readings.items())
    return [point for point in found if point]


def _line_of_device(readings: Mapping[int, Reading], part_codes: Sequence[str]) -> list[Point]:
    """With the sums from before its last registers appeared, as far as they are certain."""
    line = _points_of(readings, part_codes)
    if len(part_codes) < 2:
        return line
    first_quarters_us = {
        code: next(at_us for at_us, reading in readings.items() if code in reading.values)
        for code in part_codes
    }
    start_us = min(first_quarters_us.values())
    newcomers = {code: at_us for code, at_us in first_quarters_us.items() if at_us > start_us}
    if not newcomers:
        return line
    end_us = min(newcomers.values())
    early = _points_of(readings, [code for code in part_codes if code not in newcomers])
    early = [point for point in early if point.quarter_us < end_us]
    are_zero = not any(readings[at_us].values[code].value for code, at_us in newcomers.items())
    certain = register_sums.certain_sums(
        [point.time_us for point in early],
        [point.value for point in early],
        newcomers_are_zero=are_zero,
    )
    if certain and line and not are_zero:
        line[0] = line[0]._replace(follows_restart=True)
    return [early[index] for index in certain] + line


def _in_one_unit(line: Sequence[Point]) -> list[Point]:
    """In the latest unit, or in J if there are both Wh and J. A change of unit is a restart."""
    units = {point.unit for point in line}
    if len(units) < 2:
        return list(line)
    unit = "J" if units == {"Wh", "J"} else line[-1].unit
    found: list[Point] = []
    unit_before = None
    for point in line:
        value = in_unit(Value(point.value, point.unit), unit)
        if value is None:
            continue
        restarts = point.follows_restart or (bool(found) and point.unit != unit_before)
        found.append(point._replace(value=value, unit=unit, follows_restart=restarts))
        unit_before = point.unit
    return found


def _without_placeholders(line: Sequence[Point]) -> list[Point]:
    """An import that stands at zero is a reader that has not heard its meter. It is unknown."""
    standing: set[int] = set()
    for earlier, later in pairwise(line):
        if not earlier.value and not later.value:
            standing.update((earlier.quarter_us, later.quarter_us))
    return [point for point in line if point.quarter_us not in standing]


def _restart_times_us(restarts: Iterable[QuarterValue], codes: Iterable[str]) -> list[int]:
    bodies = {restart_body(code) for code in codes}
    return [restart.time_us for restart in restarts if restart.body in bodies]


def _mark_restarts(line: list[Point], times_us: Iterable[int]) -> None:
    for time_us in times_us:
        index = bisect_left(line, time_us, key=attrgetter("time_us"))
        if index < len(line):
            line[index] = line[index]._replace(follows_restart=True)


def lines_of(
    values: Collection[QuarterValue], codes: Sequence[str], swaps_us: Sequence[int] = ()
) -> dict[str, list[Point]]:
    """Each counter's line, as it was read. After each of `swaps_us`, the codes may be others."""
    restarts = [value for value in values if value.is_restart]
    devices = _by_device((value for value in values if not value.is_restart), swaps_us)
    lines = {}
    for code in codes:
        line = []
        all_part_codes = set()
        for readings in devices.values():
            sent = {each for reading in readings.values() for each in reading.values}
            part_codes = codes_adding_up(sent, channels.as_sent(code, channels.stand_in(sent)))
            line += _line_of_device(readings, part_codes)
            all_part_codes.update(part_codes)
        line.sort(key=attrgetter("quarter_us"))
        if code == IMPORTED:
            line = _without_placeholders(line)
        elif media.is_counter(code):
            line = _in_one_unit(line)
        _mark_restarts(line, _restart_times_us(restarts, all_part_codes))
        lines[code] = line
    return lines
