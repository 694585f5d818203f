"""Gathers one meter's counters for a span of time, from its readings and its entered swaps.

Each of the meter's *devices* is read by itself, since the next one may have other codes. A swap's
closing value ends the old device's line, and its opening value begins the new one's. So both are
checked like any reading, and no use is lost between them.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from vsmgw.consumption import derived, fetching, horizon, remarks, validation
from vsmgw.consumption.curve import Curve
from vsmgw.consumption.decoding import Column, Decoder
from vsmgw.consumption.line import Line
from vsmgw.consumption.remarks import Remark
from vsmgw.consumption.request import Request, Subject
from vsmgw.consumption.tracking import Tracker
from vsmgw.metering import channels, media, serials, series, swaps
from vsmgw.metering.continuity import CONTEXT_US, PowerLimits
from vsmgw.metering.erasure import OPENING_US
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import DAY_US, QUARTER_US, Period
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import MAX_US, MIN_US
from vsmgw.storage.scanner import Columns, Scanner

# How far outside of a span a value can bear on it: a dip of an electricity meter is remembered for
# two days, and a fall of another medium can take back a step of the last week.
_ELECTRIC_MARGIN_US = 2 * DAY_US
_OTHER_MARGIN_US = 7 * DAY_US
# A counter that a device has stopped sending is missed for this long, as in a TAF result.
_COUNTERS_KNOWN_US = 42 * DAY_US
# Enough to see each counter of a reader that sends them one by one.
_SAMPLE_READINGS = 16


class Counters(NamedTuple):
    """What is known of one meter in a span."""

    curves: dict[Column, Curve]
    # With those that have no usable value in the span.
    columns: set[Column]
    # The status of readings that were not used, by the start of their quarter-hour.
    flags: dict[int, str]
    device_types: dict[str, bytes]
    # The totals that are sums of registers.
    summed: set[Column]


class _Piece(NamedTuple):
    """One counter of one device, with the swaps that it lies between."""

    line: Line
    begun_by: Swap | None
    ended_by: Swap | None


class CounterReader:
    """Reads one meter's counters."""

    def __init__(
        self, scanner: Scanner, subject: Subject, request: Request, limits: PowerLimits
    ) -> None:
        self._scanner = scanner
        self._name = subject.name
        self._meter = subject.meter
        self._known_from_us = subject.known_from_us
        # An erasure keeps the readings that the time after it opens with.
        self._kept_from_us = subject.known_from_us - OPENING_US
        self._request = request
        self._limits = limits
        self._summed: set[Column] = set()

    def read(self, marks_us: Sequence[int]) -> Counters:
        """For counts at these times, which rise."""
        if marks_us[0] < self._known_from_us < marks_us[-1]:
            marks_us = sorted({*marks_us, self._known_from_us})
        from_us, to_us = self._span_to_read(Period(marks_us[0], marks_us[-1]))
        decoder = self._decoder()
        entered = swaps.between(self._meter.swaps, from_us - 1, to_us - 1)
        devices = []
        for start_us, end_us in pairwise([from_us, *(swap.at_us for swap in entered), to_us]):
            devices.append(self._read_device(decoder, marks_us, start_us, end_us))
        columns = {column for device in devices for column in device}
        _add_heat_in_joules(devices, columns)
        curves = {column: self._curve(column, devices, entered) for column in columns}
        if not columns:
            columns = _with_totals(decoder.columns or self._columns_ever_sent())
        return Counters(curves, columns, decoder.flags, decoder.device_types, self._summed)

    def _span_to_read(self, asked: Period) -> Period:
        margin_us = self._margin_us(*asked)
        from_us = max(asked.start_us - margin_us, self._kept_from_us)
        usual = Period(from_us, max(asked.end_us + margin_us, from_us))
        # Another device tells nothing of this one.
        swaps_us = [swap.at_us for swap in self._meter.swaps]
        earlier_us = [at_us for at_us in swaps_us if at_us <= asked.start_us]
        later_us = [at_us for at_us in swaps_us if at_us >= asked.end_us]
        first_us = max(self._kept_from_us, EARLIEST_US, *earlier_us)
        most = Period(first_us, max(min(later_us, default=MAX_US), first_us))
        return horizon.span_to_read(self._scanner, self._name, self._decoder(), asked, usual, most)

    def _decoder(self) -> Decoder:
        return Decoder(partial(serials.is_expected, self._meter.serial, self._meter.swaps))

    def _columns_in(self, page: Columns) -> set[Column]:
        decoder = self._decoder()
        list(decoder.runs(page))
        return decoder.columns

    def _columns_ever_sent(self) -> set[Column]:
        page = self._scanner.page(self._name, self._kept_from_us, MAX_US, _SAMPLE_READINGS)
        return self._columns_in(page)

    def _margin_us(self, from_us: int, to_us: int) -> int:
        is_electric = self._meter.medium is Medium.ELECTRICITY
        if self._meter.medium is None:
            sample = self._scanner.page(self._name, from_us, to_us, 1)
            is_electric = any(media.is_electric(each.code) for each in self._columns_in(sample))
        margin_us = _ELECTRIC_MARGIN_US if is_electric else _OTHER_MARGIN_US
        return max(margin_us, self._request.max_gap_us or 0) + CONTEXT_US

    def _read_device(
        self, decoder: Decoder, marks_us: Sequence[int], from_us: int, to_us: int
    ) -> dict[Column, Line]:
        trackers: dict[Column, Tracker] = {}
        kept_us = _with_quarter_hours(marks_us, from_us, to_us)
        for page in fetching.pages(self._scanner, self._name, marks_us, from_us, to_us):
            for run in decoder.runs(page):
                if run.column not in trackers:
                    trackers[run.column] = Tracker(run.column, kept_us, self._limits.max_w)
                trackers[run.column].add(run)
        lines = {column: tracker.finished() for column, tracker in trackers.items()}
        if lines:
            lines = {column: Line() for column in self._sent_before(from_us, lines)} | lines
        channel = channels.stand_in(column.code for column in lines)
        lines = {_as_asked(column, channel): line for column, line in lines.items()}
        for total, registers in _totals_lacking(lines).items():
            lines[total] = derived.total_of_registers([lines[register] for register in registers])
            self._summed.add(total)
        for column, line in lines.items():
            if column.code == series.IMPORTED:
                lines[column] = validation.without_placeholders(line)
        return lines

    def _sent_before(self, time_us: int, lines: Mapping[Column, Line]) -> set[Column]:
        """The counters that the same device has sent on the days before, and may lack now."""
        since_us = max(time_us - _COUNTERS_KNOWN_US, self._kept_from_us)
        for swap in swaps.between(self._meter.swaps, since_us, time_us):
            since_us = swap.at_us
        lacking = _totals_lacking(lines)
        # A forgotten register would spoil a sum. Any other counter would only lack its rows.
        probes_us = list(range(since_us, time_us, DAY_US if lacking else 7 * DAY_US))
        page = self._scanner.probe(
            self._name,
            since_us,
            time_us,
            next_from_us=probes_us,
            last_before_us=[*probes_us, time_us],
        )
        own_serials = {line.serials[0] for line in lines.values() if line}
        sent = {
            run.column
            for run in self._decoder().runs(page)
            if run.serial in own_serials or media.is_sub_meter(run.column.code)
        }
        return sent - lacking.keys()

    def _curve(
        self, column: Column, devices: Sequence[Mapping[Column, Line]], entered: Sequence[Swap]
    ) -> Curve:
        whole = Line()
        breaks = set()
        joints = set()
        found: list[Remark] = []
        confirmed_us = self._meter.baseline_reset_us or MIN_US
        for piece in _pieces(column, [device.get(column, Line()) for device in devices], entered):
            line, breaks_us, own_remarks = validation.validated(
                column, _with_noted(column, piece), self._limits, confirmed_us
            )
            found += own_remarks
            if not line:
                continue
            if whole and _is_joint(column, whole, line, piece.begun_by):
                joints.add(len(whole))
            elif whole:
                breaks.add(len(whole))
            breaks.update(len(whole) + bisect_left(line.times_us, each) for each in breaks_us)
            whole.extend(line)
        if column.code == series.IMPORTED:
            found += remarks.on_standing_import(self._scanner, self._name, whole, self._limits)
        gap_limit_us = self._request.gap_limit_us(column.code)
        return Curve(whole, breaks, joints, gap_limit_us, self._known_from_us, found)


def _with_quarter_hours(marks_us: Sequence[int], from_us: int, to_us: int) -> Sequence[int]:
    quarters_us = range(from_us - from_us % QUARTER_US, to_us, QUARTER_US)
    others_us = [mark_us for mark_us in marks_us if mark_us % QUARTER_US]
    return sorted([*quarters_us, *others_us]) if others_us else quarters_us


def _add_heat_in_joules(devices: Sequence[dict[Column, Line]], columns: set[Column]) -> None:
    """A counter that comes in both Wh and J gets all of its values in J too."""
    for in_j in columns:
        in_wh = in_j._replace(unit="Wh")
        if in_j.unit == "J" and in_wh in columns:
            for device in devices:
                device[in_j] = derived.in_joules(
                    device.get(in_wh, Line()), device.get(in_j, Line())
                )


def _as_asked(column: Column, channel: str | None) -> Column:
    return column._replace(code=channels.as_asked(column.code, channel))


def _total_of(column: Column) -> Column:
    return column._replace(code=series.total_of(column.code))


def _totals_lacking(columns: Iterable[Column]) -> dict[Column, list[Column]]:
    """Each total that a device does not send, with the registers that add up to it."""
    sent = sorted(columns, key=lambda column: column.code)
    found: dict[Column, list[Column]] = {}
    for column in sent:
        if series.is_counter(column.code) and _total_of(column) not in sent:
            found.setdefault(_total_of(column), []).append(column)
    return found


def _with_totals(sent: set[Column]) -> set[Column]:
    channel = channels.stand_in(column.code for column in sent)
    columns = {_as_asked(column, channel) for column in sent}
    return columns | set(_totals_lacking(columns))


def _from(line: Line, time_us: int) -> Line:
    first = bisect_left(line.times_us, time_us)
    return line.only(range(first, len(line))) if first else line


def _pieces(column: Column, lines: Sequence[Line], entered: Sequence[Swap]) -> list[_Piece]:
    """`lines` has one line before the first swap, and one after each."""
    pieces = [_Piece(lines[0], None, None)]
    for swap, line in zip(entered, lines[1:], strict=True):
        before = pieces[-1].line
        if swaps.concerns(swap, column.code):
            pieces[-1] = pieces[-1]._replace(ended_by=swap)
            pieces.append(_Piece(line, swap, None))
        else:
            before.extend(_from(line, before.times_us[-1] + 1 if before else MIN_US))
    return pieces


def _noted(values: Mapping[str, Value], column: Column) -> bytes | None:
    noted = swaps.value_in(values, *column)
    return None if noted is None else format(noted, "f").encode()


def _with_noted(column: Column, piece: _Piece) -> Line:
    """The device's line between its opening and its closing value."""
    line, begun_by, ended_by = piece
    whole = Line()
    if begun_by:
        line = _from(line, begun_by.at_us)
        if opening := _noted(begun_by.opening, column):
            whole.append(begun_by.at_us, opening, None)
            line = _from(line, begun_by.at_us + 1)
    if ended_by:
        line = line.only(range(bisect_right(line.times_us, ended_by.at_us - 1)))
    whole.extend(line)
    if ended_by and (closing := _noted(ended_by.closing, column)):
        whole.append(ended_by.at_us, closing, None)
    return whole


def _is_joint(column: Column, old: Line, new: Line, swap: Swap | None) -> bool:
    """Whether both of the swap's values were noted, and have passed the check."""
    if swap is None or swaps.noted(swap, *column) is None:
        return False
    return old.times_us[-1] == swap.at_us == new.times_us[0]
