"""A meter's device is swapped for another, and its history goes on under the same id.

The fitter notes the old device's *closing* values and the new one's *opening* values. The use
across the swap is then known: from the last reading up to the closing value, and from the opening
value up to the first new reading. `joined` puts that into a line, by raising the new device's
values so that they go on from the old one's. Each side is judged by itself, so that a long gap on
one cannot hide a mistyped value on the other.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from decimal import Decimal
from operator import attrgetter

import msgspec

from vsmgw.metering import channels, continuity, media, series
from vsmgw.metering.continuity import CONTEXT_US, NEARBY_STEPS, PowerLimits
from vsmgw.metering.reading import Value
from vsmgw.metering.series import EXACT, Point
from vsmgw.metering.times import format_time

# A noted value is judged with this many of its device's points.
_JUDGED_POINTS = NEARBY_STEPS + 2


class Swap(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """What the fitter noted. Its fields' names are stored keys."""

    # A reading at this very time is the new device's.
    at_us: int
    # By OBIS code, in units without a prefix: the old device's last values, the new one's first.
    closing: dict[str, Value]
    opening: dict[str, Value]
    old_serial: str | None = None
    new_serial: str | None = None
    # How often it has been entered anew.
    corrections: int = 0


def counter_in(values: Mapping[str, Value], code: str) -> Value | None:
    """As in a reading, a total may be the sum of its registers, or be on channel 1."""
    return series.counter(channels.with_channel_zero(values, channels.stand_in(values)), code)


def concerns(swap: Swap, code: str) -> bool:
    """A sub-meter is swapped apart from the meter that it hangs on."""
    codes = {*swap.closing, *swap.opening}
    if media.is_sub_meter(code):
        return code in codes
    return not codes or not all(map(media.is_sub_meter, codes))


def times_us(swaps: Sequence[Swap]) -> list[int]:
    """When the meter itself was swapped, and not a sub-meter."""
    return [swap.at_us for swap in swaps if concerns(swap, series.IMPORTED)]


def value_in(values: Mapping[str, Value], code: str, unit: str | None) -> Decimal | None:
    found = counter_in(values, code)
    return None if found is None else series.in_unit(found, unit)


def noted(swap: Swap, code: str, unit: str | None) -> tuple[Decimal, Decimal] | None:
    """A counter's closing and opening value. None unless both can be given in this unit."""
    closing = value_in(swap.closing, code, unit)
    opening = value_in(swap.opening, code, unit)
    if closing is None or opening is None:
        return None
    return closing, opening


def between(swaps: Sequence[Swap], earlier_us: int, later_us: int) -> list[Swap]:
    """Those that lie between two readings with these times."""
    return [swap for swap in swaps if earlier_us < swap.at_us <= later_us]


def _used_across(
    swaps: Sequence[Swap], code: str, unit: str | None, from_value: Decimal, to_value: Decimal
) -> Decimal | None:
    """The use from one value to a later one. None if a value is not noted, or a count falls."""
    rises = []
    value = from_value
    for swap in swaps:
        values = noted(swap, code, unit)
        if values is None:
            return None
        closing, opening = values
        rises.append(EXACT.subtract(closing, value))
        value = opening
    rises.append(EXACT.subtract(to_value, value))
    return series.total(rises) if min(rises) >= 0 else None


def _devices_around(
    old: Sequence[Point], new: Sequence[Point], code: str, swaps: Sequence[Swap]
) -> list[list[Point]]:
    """Each device's points, between its opening and its closing value. All must be noted."""
    unit = new[0].unit
    devices = [list(old)]
    for swap in swaps:
        values = noted(swap, code, unit)
        assert values is not None
        closing, opening = values
        at_us = min(max(swap.at_us, old[-1].time_us + 1), new[0].time_us - 1)
        devices[-1].append(Point(at_us, at_us, closing, unit, serial=None))
        devices.append([Point(at_us, at_us, opening, unit, serial=None)])
    # The intake has taken the swap for a restart, if it was entered late.
    devices[-1] += [point._replace(follows_restart=False) for point in new]
    return devices


def _opens_without_break(device: Sequence[Point], limits: PowerLimits) -> bool:
    kept = continuity.checked(device, limits)
    return len(kept) > 1 and kept[0].time_us == device[0].time_us and _is_one_stretch(kept[:2])


def _closes_without_break(device: Sequence[Point], limits: PowerLimits) -> bool:
    kept = continuity.checked(device, limits)
    return len(kept) > 1 and kept[-1].time_us == device[-1].time_us and _is_one_stretch(kept[-2:])


def _is_one_stretch(points: Sequence[Point]) -> bool:
    return len({point.stretch for point in points}) == 1


def _are_believed(devices: Sequence[Sequence[Point]], limits: PowerLimits) -> bool:
    """Whether each noted value passes as a reading of its own device would."""
    closes = all(_closes_without_break(device, limits) for device in devices[:-1])
    return closes and all(_opens_without_break(device, limits) for device in devices[1:])


def joined(
    line: Sequence[Point], code: str, swaps: Sequence[Swap], site_limits: PowerLimits
) -> list[Point]:
    """A line as it was read, as if its first device had gone on counting. Check it afterwards.

    Only the differences of its values mean anything. Where the use across a swap is unknown, the
    line restarts.
    """
    result = list(line)
    swaps_by_first: dict[int, list[Swap]] = {}
    for swap in swaps:
        first = first_of_new_device(line, code, swap)
        if concerns(swap, code) and 0 < first < len(line):
            swaps_by_first.setdefault(first, []).append(swap)
    limits = site_limits.of_line(code, line)
    starts = [0, *sorted(swaps_by_first), len(line)]
    for start, first, stop in zip(starts, starts[1:], starts[2:], strict=False):
        passed = swaps_by_first[first]
        old = line[max(start, first - _JUDGED_POINTS) : first]
        new = line[first : min(stop, first + _JUDGED_POINTS)]
        used = _used_across(passed, code, new[0].unit, old[-1].value, new[0].value)
        if used is not None and _are_believed(_devices_around(old, new, code, passed), limits):
            _join_at(result, first, used)
        else:
            result[first] = result[first]._replace(follows_restart=True)
    return result


def first_of_new_device(line: Sequence[Point], code: str, swap: Swap) -> int:
    """The index of that point. A fitter's time is often a little off, and the values show it."""
    by_time = bisect_left(line, swap.at_us, key=attrgetter("time_us"))
    values = noted(swap, code, line[0].unit) if line else None
    if values is None:
        return by_time
    closing, opening = values
    jump = abs(EXACT.subtract(closing, opening))
    first_near = bisect_left(line, swap.at_us - CONTEXT_US, key=attrgetter("time_us"))
    last_near = bisect_left(line, swap.at_us + CONTEXT_US, key=attrgetter("time_us"))
    for index in range(max(first_near, 1), min(last_near + 1, len(line))):
        earlier = line[index - 1]
        later = line[index]
        used = _used_across([swap], code, later.unit, earlier.value, later.value)
        # Between two points of one device, this would be None or at least the jump.
        if used is not None and used < jump:
            return index
    return by_time


def described(swaps: Sequence[Swap], codes: Sequence[str]) -> list[dict[str, object]]:
    """Those that concern these counters, as a result lists them. Its keys are public."""
    return [
        {
            "time": format_time(swap.at_us),
            "old_serial": swap.old_serial,
            "new_serial": swap.new_serial,
            "closing": _quantities(swap.closing, codes),
            "opening": _quantities(swap.opening, codes),
        }
        for swap in swaps
        if any(concerns(swap, code) for code in codes)
    ]


def _quantities(values: Mapping[str, Value], codes: Sequence[str]) -> dict[str, object]:
    found = {code: counter_in(values, code) for code in codes}
    return {
        code: {"value": format(item.value, "f"), "unit": item.unit}
        for code, item in found.items()
        if item is not None
    }


def _join_at(line: list[Point], first: int, used: Decimal) -> None:
    """Makes the step to the point at `first` an ordinary one of this size."""
    earlier = line[first - 1]
    later = line[first]
    raised_by = EXACT.subtract(EXACT.add(earlier.value, used), later.value)
    near_from_us = earlier.time_us - CONTEXT_US
    near_to_us = later.time_us + CONTEXT_US
    serials = {point.serial for point in line if near_from_us <= point.time_us <= near_to_us}
    for index, point in enumerate(line):
        if point.serial in serials:
            point = point._replace(serial=earlier.serial)
        if index >= first:
            point = point._replace(value=EXACT.add(point.value, raised_by))
            if point.time_us <= near_to_us:
                # The intake has taken the swap for a restart, if it was entered late.
                point = point._replace(follows_restart=False)
        line[index] = point
