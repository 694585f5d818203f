"""The BSI's tariff use cases (TAF), for one meter and one period.

Each is a function of the readings alone, so lateness and restarts cannot change a result.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import tzinfo
from decimal import Decimal
from typing import Any

from vsmgw.metering import series
from vsmgw.metering.periods import QUARTER_US, SECOND_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import EXACT, POWER_OUT, Mark, Point
from vsmgw.metering.times import format_time, to_datetime

TOTAL, UNASSIGNED = 0, 63
QUARTERS_A_DAY = 96
Json = dict[str, Any]


def _quantity(value: Decimal, unit: str | None) -> Json:
    return {"value": format(value, "f"), "unit": unit}


def punctual(marks: Iterable[Mark], codes: Sequence[str]) -> dict[str, list[Point]]:
    found = series.points(marks, codes)
    return {code: [each for each in line if each.punctual] for code, line in found.items()}


def readings_at(lines: Mapping[str, Sequence[Point]], quarters: Iterable[int]) -> list[Json]:
    """TAF1, TAF6 and TAF7. A gap is listed, with no values; nothing is estimated."""
    rows: dict[int, Json] = {
        quarter_us: {"time": format_time(quarter_us), "status": "missing", "values": {}}
        for quarter_us in quarters
    }
    for code, line in lines.items():
        for point in line:
            if row := rows.get(point.quarter_us):
                row["status"], row["values"][code] = "ok", _quantity(point.value, point.unit)
                if point.time_us != point.quarter_us:
                    row["values"][code]["time"] = format_time(point.time_us)
                if point.serial is not None:
                    row["serial"] = point.serial
    return list(rows.values())


def register_at(week: bytes, time_us: int, zone: tzinfo) -> int:
    """`week` has the register of each quarter-hour from Monday 00:00, by the wall clock."""
    local = to_datetime(time_us).astimezone(zone)
    return week[local.weekday() * QUARTERS_A_DAY + local.hour * 4 + local.minute // 15]


def registers(
    line: Sequence[Point], week: bytes, start_us: int, end_us: int, zone: tzinfo, since_us: int = 0
) -> Json:
    """TAF2. Energy counts in the period in which it becomes known, so none counts twice.

    `line` begins with the last point at or before the start, if there is one. Before
    `since_us`, another week was in force.
    """
    sums = dict.fromkeys((*sorted(set(week)), UNASSIGNED), Decimal(0))
    gaps = []
    for one, other, energy in series.steps(line):
        if not start_us < other.quarter_us <= end_us:
            continue
        quarters = range(one.quarter_us, other.quarter_us, QUARTER_US)
        touched = {register_at(week, each, zone) for each in quarters}
        register = touched.pop() if len(touched) == 1 and one.quarter_us >= since_us else UNASSIGNED
        if energy is not None:
            sums[register] = EXACT.add(sums[register], energy)
        if energy is None or len(quarters) > 1:
            gaps.append(_gap(one.quarter_us, other.quarter_us, energy, register))
    inside = [each.quarter_us for each in line if each.quarter_us <= end_us]
    if not inside or inside[0] > start_us:
        gaps.insert(0, _gap(start_us, inside[0] if inside else end_us, None, None))
    if inside and inside[-1] < end_us:
        gaps.append(_gap(max(inside[-1], start_us), end_us, None, None))
    sums = {TOTAL: series.total(sums.values()), **sums}
    return {
        "unit": line[0].unit if line else None,
        "registers": {str(number): format(value, "f") for number, value in sums.items()},
        "gaps": gaps,
    }


def _gap(from_us: int, to_us: int, energy: Decimal | None, register: int | None) -> Json:
    cause = "missing" if register is None or energy is not None else "meter_changed"
    span = {"from": format_time(from_us), "to": format_time(to_us)}
    return {**span, "cause": cause, "register": None if energy is None else register}


def _feed_in(values: Mapping[str, Value]) -> Value | None:
    if POWER_OUT in values:
        return values[POWER_OUT]
    net = values.get(series.POWER)
    return net and Value(net.value.copy_negate() if net.value < 0 else Decimal(0), "W")


class Sampler:
    """TAF9, TAF10 and TAF14: each value's first plausible reading in each interval."""

    def __init__(self, codes: Sequence[str], every_s: int, *, exact_times: bool) -> None:
        self._codes, self._every_us, self._exact_times = codes, every_s * SECOND_US, exact_times
        self._cells: dict[int, Json] = {}

    def add(self, time_us: int, reading: Reading) -> None:
        """In the order of time."""
        if reading.status != "ok":
            return
        cell_us = time_us - time_us % self._every_us
        cell = self._cells.get(cell_us, {})
        for code in self._codes:
            if code == POWER_OUT:
                value = _feed_in(reading.values)
            elif code == series.POWER:
                net = series.power_w(reading.values)
                value = None if net is None else Value(net, "W")
            elif series.is_counter(code):
                value = series.counter(reading.values, code)
            else:
                value = reading.values.get(code)
            if value is not None and code not in cell:
                # The number of decimals would tell a meter's make.
                number = value.value if self._exact_times else value.value.normalize(EXACT)
                cell[code] = _quantity(number, value.unit)
                if self._exact_times and (at_us := value.time_us or time_us) != cell_us:
                    cell[code]["time"] = format_time(at_us)
                self._cells[cell_us] = cell

    def readings(self) -> list[Json]:
        cells = self._cells.items()
        return [{"time": format_time(at), "status": "ok", "values": each} for at, each in cells]
