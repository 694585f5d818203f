"""Holds what a fitter has noted against the meter's stored readings."""

from bisect import bisect_left
from collections.abc import Sequence
from datetime import tzinfo
from operator import attrgetter
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.maintenance.nearest_counters import Counters
from vsmgw.metering import continuity, media, series, swaps
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.periods import HOUR_US, MINUTE_US, QUARTER_US, SECOND_US
from vsmgw.metering.reading import Value
from vsmgw.metering.series import Point
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import format_local
from vsmgw.metering.typed_counters import TypedCounter

_ADVICE = "check the value, its unit and --at, or give --force if the reading is wrong"
# A household seldom draws more than this share of its full power.
_USUAL_SHARE = 0.1


class Noted(NamedTuple):
    """A swap's values by code."""

    closing: dict[str, Value]
    opening: dict[str, Value]


def shown(value: Value) -> str:
    return f"{value.value:f} {value.unit or 'units'}"


def _total_of(code: str) -> str:
    return code if media.is_sub_meter(code) else series.total_of(code)


def _by_code(option: str, typed: Sequence[TypedCounter]) -> dict[str, Value]:
    values = {each.code: each.value for each in typed}
    if len(values) < len(typed):
        raise InputError(f"{option} gives one counter twice: name each, as in 2.8.0=870kWh")
    return values


def as_typed(closing: Sequence[TypedCounter], opening: Sequence[TypedCounter]) -> Noted:
    """The two devices may have different tariff registers, but must have the same totals."""
    noted = Noted(_by_code("--closing", closing), _by_code("--opening", opening))
    closed = set(map(_total_of, noted.closing))
    opened = set(map(_total_of, noted.opening))
    for code in sorted(closed ^ opened):
        raise InputError(f"{code} has no {'--opening' if code in closed else '--closing'} value")
    return noted


def time_by_readings(swap: Swap, code: str, line: Sequence[Point]) -> int:
    """The swap's time, or the nearest one that has each device's readings on its own side."""
    by_time = bisect_left(line, swap.at_us, key=attrgetter("time_us"))
    first_new = swaps.first_of_new_device(line, code, swap)
    if first_new < by_time:
        return line[first_new].time_us
    if first_new > by_time:
        return min(line[first_new - 1].time_us + SECOND_US, line[first_new].time_us)
    if 0 < by_time < len(line) and _ends_with_old_device(swap, code, line[by_time - 1 :]):
        return line[-1].time_us + SECOND_US
    return swap.at_us


def _ends_with_old_device(swap: Swap, code: str, line: Sequence[Point]) -> bool:
    """Whether these only go on towards the closing value, so that the new one has yet to send."""
    values = swaps.noted(swap, code, line[0].unit)
    if values is None:
        return False
    closing, opening = values
    first = line[0]
    is_on_course = all(
        point.serial == first.serial and first.value <= point.value <= closing for point in line
    )
    return is_on_course and closing - line[-1].value < abs(line[-1].value - opening)


class SwapCheck:
    """Refuses impossible values, and collects in `notices` what the operator should know."""

    def __init__(
        self, at_us: int, before: Counters, since: Counters, limits: PowerLimits, zone: tzinfo
    ) -> None:
        self.notices: list[str] = []
        self._at_us = at_us
        self._before = before
        self._since = since
        self._limits = limits
        self._zone = zone

    def checked(self, closing: Sequence[TypedCounter], opening: Sequence[TypedCounter]) -> Noted:
        """Raises InputError."""
        noted = as_typed(closing, opening)
        for typed in closing:
            noted.closing[typed.code] = self._with_hidden_digits(typed)
        for code in dict.fromkeys([*noted.closing, *map(_total_of, noted.closing)]):
            self._check_closing(code, noted)
        for code in noted.opening:
            self._check_opening(code, noted)
        swap = Swap(self._at_us, *noted)
        for code in self._before.main_codes():
            if swaps.concerns(swap, code) and swaps.counter_in(noted.closing, code) is None:
                self.notices.append(f"{code} has no values: its use across the swap stays unknown.")
        if not self._before.values:
            self.notices.append("No reading before the swap is stored, so nothing was checked.")
        return noted

    def _with_hidden_digits(self, typed: TypedCounter) -> Value:
        """A display in whole kWh shows less than the last reading had."""
        last = self._before.get(typed.code)
        if last is None or last.unit != typed.value.unit:
            return typed.value
        if not typed.value.value < last.value < typed.value.value + typed.resolution:
            return typed.value
        self.notices.append(
            f"{typed.code} closes at its last reading, {shown(last)}, which has more digits."
        )
        return Value(last.value, last.unit)

    def _check_closing(self, code: str, noted: Noted) -> None:
        last = self._before.get(code)
        closing = swaps.counter_in(noted.closing, code)
        opening = swaps.counter_in(noted.opening, code)
        if closing and opening and not _can_be_joined(closing, opening):
            self.notices.append(f"{code} changes its unit: its use across the swap stays unknown.")
        if last is None or closing is None:
            if code in noted.closing and self._before.values:
                sent = ", ".join(self._before.values)
                raise InputError(f"the meter's last readings have no {code}, but {sent}")
            return
        subject = f"the closing value of {code}, {shown(closing)},"
        reading = (
            f"the last reading, {shown(last)} at {format_local(last.time_us or 0, self._zone)}"
        )
        if closing.unit != last.unit:
            raise InputError(f"{subject} has another unit than {reading}")
        if closing.value < last.value:
            raise InputError(f"{subject} is below {reading}: {_ADVICE}")
        if not self._is_in_reach(code, last, Value(closing.value, closing.unit, self._at_us)):
            raise InputError(f"{subject} is too far above {reading}: {_ADVICE}")

    def _check_opening(self, code: str, noted: Noted) -> None:
        first = self._since.get(code)
        opening = noted.opening[code]
        if first is None or first.unit != opening.unit:
            return
        subject = f"the opening value of {code}, {shown(opening)},"
        reading = (
            f"the next reading, {shown(first)} at {format_local(first.time_us or 0, self._zone)}"
        )
        if first.value < opening.value:
            raise InputError(f"{subject} is above {reading}: {_ADVICE}")
        if not self._is_in_reach(code, Value(opening.value, opening.unit, self._at_us), first):
            raise InputError(f"{subject} is too far below {reading}: {_ADVICE}")

    def _is_in_reach(self, code: str, earlier: Value, later: Value) -> bool:
        line = [_point(earlier), _point(later)]
        limits = self._limits.of_line(code, line)
        hours = max(line[1].time_us - line[0].time_us, QUARTER_US) / HOUR_US
        if float(later.value - earlier.value) > limits.step_wh + limits.max_w * hours:
            return False
        steps = series.steps(continuity.checked(line, limits))
        if all(used is None for _, _, used in steps):
            self.notices.append(
                f"{code} rises from {shown(earlier)} to {shown(later)}, which is more than a "
                "household uses in that time. Bills may list it as a gap."
            )
        elif _is_unusual(line[0], line[1], limits):
            minutes = round((line[1].time_us - line[0].time_us) / MINUTE_US)
            self.notices.append(
                f"{code} rises from {shown(earlier)} to {shown(later)} in {minutes} min, which is "
                "unusually much, and will be billed. If a value is mistyped, enter the swap again."
            )
        return True


def _can_be_joined(closing: Value, opening: Value) -> bool:
    in_joules = (series.in_unit(closing, "J"), series.in_unit(opening, "J"))
    return closing.unit == opening.unit or None not in in_joules


def _is_unusual(earlier: Point, later: Point, limits: PowerLimits) -> bool:
    """By their true distance, where a bill allows any step a whole quarter-hour."""
    hours = (later.time_us - earlier.time_us) / HOUR_US
    usual = limits.step_wh + _USUAL_SHARE * limits.household_w * hours
    return float(later.value - earlier.value) > usual


def _point(value: Value) -> Point:
    time_us = value.time_us or 0
    return Point(time_us, time_us, value.value, value.unit, serial=None)
