"""Turns a page of one meter's readings into runs of each counter's values.

Values stay the text that they were stored as. Neighbouring readings nearly always have the same
layout, serial number and status, so they are split all at once.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby, repeat
from operator import attrgetter, itemgetter
from typing import NamedTuple

from vsmgw.metering import baselines, body, media, series
from vsmgw.metering.body import Extras
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.plausibility import AHEAD_US
from vsmgw.metering.reading import HARMLESS_STATUSES
from vsmgw.metering.serials import WRONG_SERIAL
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.scanner import Columns

# A value's own time that lies further before its reading's is from a wrong clock.
_OLDEST_VALUE_US = 2 * DAY_US
_KIND = attrgetter("serial", "status", "implausible", "sub_serials")


class Column(NamedTuple):
    """A counter, as a layout names it."""

    code: str
    unit: str | None


class Run(NamedTuple):
    """Values of one counter that follow each other, from one device."""

    column: Column
    serial: str | None
    # Such values are never billed, but they show how the counter came to a new level.
    is_implausible: bool
    times_us: Sequence[int]
    numbers: Sequence[bytes]


@lru_cache(1024)
def counters_in(layout: bytes) -> dict[int, Column]:
    """By their places."""
    found = {}
    for counter in baselines.counters_in(layout, max_power_w=0):
        if series.is_counter(counter.code) or media.is_sub_meter(counter.code):
            _, _, unit = counter.column.decode().partition("=")
            found[counter.place] = Column(counter.code, unit or None)
    return found


def has_counters(layout: bytes) -> bool:
    return bool(counters_in(layout))


class Decoder:
    """Decodes one meter's pages, and notes what it has seen and what it has left out.

    `is_expected` says whether a serial number is the right one at a time.
    """

    def __init__(self, is_expected: Callable[[str | None, int], bool]) -> None:
        self._is_expected = is_expected
        self.columns: set[Column] = set()
        # The status of readings that were not used, by the start of their quarter-hour.
        self.flags: dict[int, str] = {}
        # The latest device types of a P1 port's sub-meters, by their codes.
        self.device_types: dict[str, bytes] = {}

    def runs(self, page: Columns) -> Iterator[Run]:
        """Each counter's are in the order of time. A page must not reach across a swap."""
        parts = list(_by_layout(page))
        if len(parts) == 1:
            yield from self._runs_of_layout(*parts)
            return
        by_column: dict[Column, list[Run]] = {}
        for part in parts:
            for run in self._runs_of_layout(part):
                by_column.setdefault(run.column, []).append(run)
        for runs in by_column.values():
            yield from _in_order(runs)

    def _runs_of_layout(self, page: Columns) -> Iterator[Run]:
        layout = page.layouts[0]
        numbers, extras = _split_rests(page.rests)
        start = 0
        for count in _counts_of_one_kind(extras):
            part = slice(start, start + count)
            yield from self._runs_of_kind(layout, page.times_us[part], numbers[part], extras[part])
            start += count

    def _runs_of_kind(
        self,
        layout: bytes,
        times_us: Sequence[int],
        numbers: Sequence[bytes],
        extras: Sequence[Extras],
    ) -> Iterator[Run]:
        counters = counters_in(layout)
        self.columns.update(counters.values())
        kind = extras[0]
        if not self._is_expected(kind.serial, times_us[0]):
            self._note_flag(WRONG_SERIAL, times_us)
            return
        # Today's registry decides on the serial number, whatever it said when the reading came.
        if kind.status not in (*HARMLESS_STATUSES, WRONG_SERIAL):
            self._note_flag(kind.status, times_us)
            if not kind.implausible:
                return
        width = layout.count(b",") + 1
        values = b",".join(numbers).split(b",")
        if len(values) != width * len(numbers):
            raise DamagedError("the store", "a reading's numbers do not fit its layout")
        has_own_times = bool(kind.times) or extras.count(kind) < len(extras)
        for place, column in counters.items():
            serial = kind.serial
            if media.is_sub_meter(column.code):
                serial = kind.sub_serials.get(column.code)
                self._note_device_type(column.code, layout, values[-width:])
            is_implausible = column.code in kind.implausible
            run = Run(column, serial, is_implausible, times_us, values[place::width])
            if has_own_times:
                run = _at_own_times(run, extras)
            if run.times_us:
                yield run

    def _note_flag(self, status: str, times_us: Sequence[int]) -> None:
        for time_us in times_us:
            self.flags[time_us - time_us % QUARTER_US] = status

    def _note_device_type(self, code: str, layout: bytes, values: Sequence[bytes]) -> None:
        type_code = media.device_type_code(code)
        for column, value in zip(layout.split(b","), values, strict=True):
            if body.code_of(column) == type_code:
                self.device_types[type_code] = value


def _by_layout(page: Columns) -> Iterator[Columns]:
    """Without the layouts that have no counter."""
    if len(set(page.layouts)) == 1:
        if has_counters(page.layouts[0]):
            yield page
        return
    rows: dict[bytes, list[tuple[int, bytes, bytes]]] = {}
    for row in zip(*page, strict=True):
        rows.setdefault(row[1], []).append(row)
    for layout, own_rows in rows.items():
        if has_counters(layout):
            yield Columns(*zip(*own_rows, strict=True))


def _split_rests(rests: Sequence[bytes]) -> tuple[Sequence[bytes], Sequence[Extras]]:
    """Each reading's numbers, and its extras."""
    _, bar, first_extras = rests[0].partition(b"|")
    # Extras are JSON, which has no line break in it.
    text = b"\n".join(rests) + b"\n"
    ending = bar + first_extras + b"\n"
    numbers = text.split(ending)[:-1]
    if len(numbers) == len(rests) and (bar or b"|" not in text):
        return numbers, body.unpack_extras([first_extras]) * len(rests)
    numbers_of_each, _, extras = zip(*map(bytes.partition, rests, repeat(b"|")), strict=True)
    return numbers_of_each, body.unpack_extras(extras)


def _counts_of_one_kind(extras: Sequence[Extras]) -> list[int]:
    """How many readings in a row have the same serial numbers and status."""
    if extras.count(extras[0]) == len(extras):
        return [len(extras)]
    return [len(list(group)) for _, group in groupby(map(_KIND, extras))]


def _at_own_times(run: Run, extras: Sequence[Extras]) -> Run:
    """A sub-meter's value comes with the time that it was read, and is repeated until the next."""
    code = run.column.code
    own_times_us = [each.times.get(code) for each in extras]
    if not any(own_times_us):
        return run
    numbers: dict[int, bytes] = {}
    for sent_us, own_us, number in zip(run.times_us, own_times_us, run.numbers, strict=True):
        if own_us is None:
            numbers.setdefault(sent_us, number)
        elif -AHEAD_US <= sent_us - own_us <= _OLDEST_VALUE_US:
            numbers.setdefault(own_us, number)
    times_us = sorted(numbers)
    return run._replace(times_us=times_us, numbers=[numbers[each] for each in times_us])


def _in_order(runs: list[Run]) -> Iterator[Run]:
    """One counter's runs, which interleave if it comes in several layouts."""
    if len(runs) == 1:
        yield from runs
        return
    values: dict[int, tuple[tuple[str | None, bool], int, bytes]] = {}
    for run in runs:
        kind = (run.serial, run.is_implausible)
        for time_us, number in zip(run.times_us, run.numbers, strict=True):
            values.setdefault(time_us, (kind, time_us, number))
    in_order = sorted(values.values(), key=itemgetter(1))
    for (serial, is_implausible), group in groupby(in_order, itemgetter(0)):
        _, times_us, numbers = zip(*group, strict=True)
        yield Run(runs[0].column, serial, is_implausible, times_us, numbers)
