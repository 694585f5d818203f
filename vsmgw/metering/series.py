"""A meter's counters at each quarter-hour, which tariffs and charts are worked out from."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Context, Decimal
from functools import lru_cache, reduce
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

from vsmgw.metering import body
from vsmgw.metering.periods import TOLERANCE_US
from vsmgw.metering.reading import MAX_DIGITS, Reading, Value

# Wide enough that no sum of values is ever rounded.
EXACT = Context(prec=2 * MAX_DIGITS + 10)
IMPORTED, EXPORTED = "1-0:1.8.0", "1-0:2.8.0"
POWER, POWER_IN, POWER_OUT = "1-0:16.7.0", "1-0:1.7.0", "1-0:2.7.0"
_COUNTER = re.compile(r"1-\d+:(?:[1-8]|15)\.8\.\d+")


class QuarterValue(NamedTuple):
    """The counters of the reading that was nearest to a quarter-hour."""

    quarter_us: int
    time_us: int
    body: bytes


Mark = QuarterValue


class Point(NamedTuple):
    quarter_us: int
    time_us: int
    value: Decimal
    unit: str | None
    serial: str | None

    @property
    def punctual(self) -> bool:
        return abs(self.time_us - self.quarter_us) <= TOLERANCE_US


def is_counter(code: str) -> bool:
    return _COUNTER.fullmatch(code) is not None


@lru_cache(1024)
def _counter_columns(layout: bytes) -> tuple[bytes, tuple[int, ...]]:
    columns = layout.split(b",")
    places = [n for n, each in enumerate(columns) if is_counter(each.partition(b"=")[0].decode())]
    return b",".join(columns[n] for n in places), tuple(places)


def counters_of(data: bytes) -> tuple[bytes, bytes] | None:
    """A body's counters, as their layout and the rest. None if it has none, or is flagged."""
    layout, numbers, *extras = data.split(b"|", 2)
    kept, places = _counter_columns(layout)
    if not places:
        return None
    if not extras:
        values = numbers.split(b",")
        return kept, b",".join([values[n] for n in places])
    reading = body.unpack(0, data)
    # A value with a time of its own was not taken with the reading.
    own = {k: v for k, v in reading.values.items() if is_counter(k) and v.time_us is None}
    if reading.status != "ok" or not own:
        return None
    kept, _, rest = body.pack(Reading(0, own, reading.serial)).partition(b"|")
    return kept, rest


def total(amounts: Iterable[Decimal]) -> Decimal:
    return reduce(EXACT.add, amounts, Decimal(0))


def _parts(codes: Collection[str], code: str) -> list[str]:
    """A meter without 1.8.0 has the sum of 1.8.1, 1.8.2 and so on as its total."""
    if code in codes or not code.endswith(".0"):
        return [code] * (code in codes)
    return sorted(each for each in codes if each.startswith(code[:-1]) and is_counter(each))


def counter(values: Mapping[str, Value], code: str) -> Value | None:
    parts = [values[each] for each in _parts(values, code)]
    return Value(total(part.value for part in parts), parts[0].unit) if parts else None


def power_w(values: Mapping[str, Value]) -> Decimal | None:
    """At the grid connection. Feed-in is negative."""
    if POWER in values:
        return values[POWER].value
    if POWER_IN not in values and POWER_OUT not in values:
        return None
    drawn, fed = (values.get(code, Value(Decimal(0))).value for code in (POWER_IN, POWER_OUT))
    return EXACT.subtract(drawn, fed)


def are_sums(marks: Iterable[Mark], codes: Sequence[str]) -> bool:
    """Whether any of these marks has a total's registers without that total."""
    layouts = {mark.body.partition(b"|")[0].decode() for mark in marks}
    totals = [code for code in codes if code.endswith(".0")]
    return any(code[:-1] in each and f"{code}=" not in each for each in layouts for code in totals)


def _merged(marks: Iterable[Mark]) -> Iterator[tuple[int, Reading]]:
    """Some readers send each value as a reading of its own. Each value gets its reading's time."""
    ranked = sorted(marks, key=lambda m: (m.quarter_us, abs(m.time_us - m.quarter_us), m.time_us))
    for quarter_us, group in groupby(ranked, attrgetter("quarter_us")):
        nearest, *others = (body.unpack(mark.time_us, mark.body) for mark in group)
        values: dict[str, Value] = {}
        for reading in (nearest, *(each for each in others if each.serial == nearest.serial)):
            for code, item in reading.values.items():
                values.setdefault(code, Value(item.value, item.unit, reading.time_us))
        yield quarter_us, Reading(quarter_us, values, nearest.serial)


def points(marks: Iterable[Mark], codes: Sequence[str]) -> dict[str, list[Point]]:
    """Each counter's, in order."""
    quarters = list(_merged(marks))
    known: dict[str | None, set[str]] = {}
    for _, reading in quarters:
        known.setdefault(reading.serial, set()).update(reading.values)
    found: dict[str, list[Point]] = {code: [] for code in codes}
    for code, line in found.items():
        wanted = {serial: _parts(each, code) for serial, each in known.items()}
        for at_us, reading in quarters:
            parts = [reading.values.get(each) for each in wanted[reading.serial]]
            # A sum that lacks one of its registers would be a drop, and then a jump.
            if parts and len(values := [each for each in parts if each]) == len(parts):
                times = (each.time_us or at_us for each in values)
                time_us = max(times, key=lambda each: abs(each - at_us))
                value = total(each.value for each in values)
                line.append(Point(at_us, time_us, value, values[0].unit, reading.serial))
    return found


def steps(line: Sequence[Point]) -> Iterator[tuple[Point, Point, Decimal | None]]:
    """The energy between neighbours. None where the meter was swapped or reset."""
    for one, other in pairwise(line):
        swapped = None not in (one.serial, other.serial) and one.serial != other.serial
        broken = swapped or other.value < one.value
        yield one, other, None if broken else EXACT.subtract(other.value, one.value)
