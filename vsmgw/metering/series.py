"""A meter's counters at each quarter-hour, which tariffs and charts are worked out from.

For each quarter-hour, the journal keeps the counters of the nearest plausible reading: a
*quarter-hour value*. lines.py turns these into a *line* for each counter, which is its *points*
in the order of time. A quarter-hour without a reading has no point; nothing is estimated. Once
continuity.py has checked a line, `steps` gives the energy from each point to the next, which is all
that a tariff or a chart adds up.

A counter's *restart* on a new level is kept as a quarter-hour value too, under a layout of its own.
So is a *lead-in* (see boundaries.py).
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Context, Decimal
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

from vsmgw.metering import body, channels, media
from vsmgw.metering.periods import LATE_US, TOLERANCE_US
from vsmgw.metering.reading import MAX_DIGITS, Reading, Value

# Wide enough that no sum of values is ever rounded.
EXACT = Context(prec=2 * MAX_DIGITS + 10)
IMPORTED = "1-0:1.8.0"
EXPORTED = "1-0:2.8.0"
POWER = "1-0:16.7.0"
POWER_IN = "1-0:1.7.0"
POWER_OUT = "1-0:2.7.0"
_ELECTRIC_COUNTER = re.compile(r"1-\d+:(?:[1-8]|15)\.8\.\d+")
JOULES_PER_WH = 3600
_RESTART = b"restart:"
# Each column of a lead-in begins with this, so that release 0.1.0 takes none for a counter.
LEAD_IN = b"before:"


class QuarterValue(NamedTuple):
    """The counters of the reading that was nearest to a quarter-hour."""

    quarter_us: int
    time_us: int
    body: bytes

    @property
    def is_restart(self) -> bool:
        return self.body.startswith(_RESTART)


class Point(NamedTuple):
    """One counter at one quarter-hour. `time_us` is when it was really read."""

    quarter_us: int
    time_us: int
    value: Decimal
    unit: str | None
    serial: str | None
    # Whether the counter has restarted since the point before.
    follows_restart: bool = False
    # Rises with each break in the line.
    stretch: int = 0
    is_interpolated: bool = False

    @property
    def punctual(self) -> bool:
        return abs(self.time_us - self.quarter_us) <= TOLERANCE_US

    @property
    def late(self) -> bool:
        """Whether it has missed the tolerance by no more than a minute or so."""
        return TOLERANCE_US < self.time_us - self.quarter_us <= LATE_US


@lru_cache(1024)
def is_counter(code: str) -> bool:
    """Whether the series keeps it."""
    return _ELECTRIC_COUNTER.fullmatch(code) is not None or media.is_counter(code)


@lru_cache(1024)
def _counter_columns(layout: bytes) -> tuple[bytes, tuple[int, ...]]:
    """The layout with its counters alone, and their places in the whole."""
    columns = layout.split(b",")
    codes = [body.code_of(column) for column in columns]
    places = tuple(place for place, code in enumerate(codes) if is_counter(code))
    return b",".join(columns[place] for place in places), places


def restart_body(code: str) -> bytes:
    return _RESTART + code.encode() + b"=|0"


def has_counters(data: bytes) -> bool:
    _, places = _counter_columns(data[: data.index(b"|")])
    return bool(places)


def lead_in_body(data: bytes) -> bytes | None:
    """A body's plausible counters, marked as a lead-in. None if it has none."""
    counters = counters_of(data)
    if counters is None:
        return None
    layout, rest = counters
    return LEAD_IN + layout.replace(b",", b"," + LEAD_IN) + b"|" + rest


def counters_of(data: bytes) -> tuple[bytes, bytes] | None:
    """A body's plausible counters, as their layout and the rest. None if it has none."""
    layout, numbers, *extras = data.split(b"|", 2)
    counter_layout, places = _counter_columns(layout)
    if not places:
        return (layout, numbers) if layout.startswith(_RESTART) else None
    if not extras or body.is_only_serial(extras[0]):
        # Most bodies are this plain, and need no decoding.
        values = numbers.split(b",")
        counted = b",".join([values[place] for place in places])
        return counter_layout, b"|".join((counted, *extras))
    reading = body.unpack(0, data)
    # Without one of its registers, the others must not pass for a total.
    spoilt = {total_of(code) for code in reading.implausible} - reading.values.keys()
    # A value with a time of its own was not taken with the reading.
    counters = {
        code: item
        for code, item in reading.plausible_values().items()
        if is_counter(code) and item.time_us is None and total_of(code) not in spoilt
    }
    if not counters:
        return None
    counter_layout, _, rest = body.pack(Reading(0, counters, reading.serial)).partition(b"|")
    return counter_layout, rest


def total_of(code: str) -> str:
    return code.rpartition(".")[0] + ".0"


def total(amounts: Iterable[Decimal]) -> Decimal:
    return reduce(EXACT.add, amounts, Decimal(0))


def codes_adding_up(codes: Collection[str], code: str) -> list[str]:
    """The codes that add up to `code`. Without 1.8.0, the total is 1.8.1 plus 1.8.2 and so on."""
    if code in codes:
        return [code]
    if not code.endswith(".0"):
        return []
    return sorted(each for each in codes if each.startswith(code[:-1]) and is_counter(each))


def counter(values: Mapping[str, Value], code: str) -> Value | None:
    parts = [values[each] for each in codes_adding_up(values, code)]
    return Value(total(part.value for part in parts), parts[0].unit) if parts else None


def power_w(values: Mapping[str, Value]) -> Decimal | None:
    """At the grid connection. Feed-in is negative."""
    if POWER in values:
        return values[POWER].value
    if POWER_IN not in values and POWER_OUT not in values:
        return None
    zero = Value(Decimal(0))
    return EXACT.subtract(values.get(POWER_IN, zero).value, values.get(POWER_OUT, zero).value)


def codes_in(values: Iterable[QuarterValue]) -> set[str]:
    layouts = {value.body.partition(b"|")[0] for value in values if not value.is_restart}
    return {body.code_of(column) for each in layouts for column in each.split(b",")}


def are_derived(values: Collection[QuarterValue], codes: Sequence[str]) -> bool:
    """Whether any of the codes would come from another channel, or be a sum of registers."""
    channel = channels.stand_in(codes_in(values))
    if any(channels.as_sent(code, channel) != code for code in codes):
        return True
    layouts = {value.body.partition(b"|")[0].decode() for value in values}
    totals = [code for code in codes if code.endswith(".0")]
    return any(code[:-1] in each and f"{code}=" not in each for each in layouts for code in totals)


def in_unit(item: Value, unit: str | None) -> Decimal | None:
    """None unless it can be given exactly. One heat meter counts Wh, and the next one J."""
    if item.unit == "Wh" and unit == "J":
        return EXACT.multiply(item.value, JOULES_PER_WH)
    return item.value if item.unit == unit else None


def steps(line: Sequence[Point]) -> Iterator[tuple[Point, Point, Decimal | None]]:
    """The energy between neighbours of a checked line. None across a break."""
    for earlier, later in pairwise(line):
        if earlier.stretch == later.stretch:
            yield earlier, later, EXACT.subtract(later.value, earlier.value)
        else:
            yield earlier, later, None
