"""Puts cells and options on one time axis, in one unit.

The lead column, which holds the times or else the gaps, sets the axis: its unit, and whether it has
dates. Every other column and option is converted to it.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import chain

import numpy as np

from vsmgw.analysis.tables import dates, lengths
from vsmgw.analysis.tables.names import words_of
from vsmgw.analysis.tables.numbers import is_number, numbers, resolution
from vsmgw.analysis.tables.options import Bound, TableOptions
from vsmgw.analysis.tables.table import ROWS_FOR_A_PATTERN, Column, Table
from vsmgw.analysis.units import amount
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats

EXCEL_DAYS = "Excel keeps durations in days: for those, add [d] to the name or give --unit d"

_POINTS_IN_TIME = ("times", "from", "recovered")
_NAMES_OF_DATES = {"date", "datetime", "datum", "fecha", "created", "opened"}


@dataclass(frozen=True)
class _DayCount:
    """A way to write dates as numbers. Its range covers the years from 1982 or 2001 to 2096."""

    name: str
    origin: datetime
    step: timedelta
    lowest: float
    highest: float


_UNIX_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)
_SERIAL = _DayCount("Excel's serial dates", datetime(1899, 12, 30), timedelta(1), 30_000, 72_000)
_DAY_COUNTS = (
    _SERIAL,
    _DayCount("Unix times", _UNIX_ORIGIN, timedelta(seconds=1), 1e9, 4e9),
    _DayCount("Unix times in ms", _UNIX_ORIGIN, timedelta(milliseconds=1), 1e12, 4e12),
)


@dataclass
class TimeAxis:
    """Converts cells and options to numbers in `unit`."""

    unit: str
    # Whether the unit came from the caller or a header, and so holds for columns without one.
    stated: bool
    # The unit of the lead column as written.
    written: str | None
    mark: str
    order: str | None = None
    # The date that is 0 on the axis, if the table has dates.
    epoch: datetime | None = None

    def factor(self, column: Column) -> float:
        """What converts the column's numbers to the unit of the axis."""
        own = own_unit(column) or self.written
        if own and not self.unit:
            raise InputError(f"{column.name} has a unit, but the times have none: give --unit")
        if not own and self.epoch and not self.stated:
            raise InputError(
                f"{column.name} has no unit: give --unit, or name it as in mttr_h. {EXCEL_DAYS}"
            )
        return SECONDS[own] / SECONDS[self.unit] if own else 1.0

    def lengths(self, column: Column, optional: bool = False) -> Floats:
        if lengths.holds_lengths(column):
            return lengths.seconds(column, self.mark, optional) * self.factor(column)
        return lengths.in_header_unit(column, self.mark, optional) * self.factor(column)

    def points(self, column: Column, optional: bool = False) -> Floats:
        if self.epoch is None:
            return self.lengths(column, optional)
        return dates.moments(column, self.order, self.epoch, optional) / SECONDS[self.unit]

    def start(self, value: Bound) -> float:
        if self.epoch and not is_date_bound(value):
            raise InputError(f"--start must be a date, as the table's times are, not {value}")
        return self._bound(value, "--start", 0)

    def end(self, value: Bound, zero: float) -> float:
        """In a table of dates, a number counts from `zero`."""
        return self._bound(value, "--end", zero)

    def _bound(self, value: Bound, option: str, zero: float) -> float:
        if not isinstance(value, datetime) and not is_date_bound(value):
            return amount(value, self.unit, option) + (zero if self.epoch else 0)
        if self.epoch is None:
            raise InputError(f"{option} is a date, but the table's times are numbers")
        try:
            time = value if isinstance(value, datetime) else dates.moment(str(value), self.order)
            return dates.seconds_after(time, self.epoch) / SECONDS[self.unit]
        except (ValueError, OverflowError) as error:
            raise InputError(f"{option} is {value}, {error}") from None


def is_date_bound(value: Bound | None) -> bool:
    return isinstance(value, datetime) or dates.is_date(str(value))


def own_unit(column: Column) -> str | None:
    return "s" if lengths.holds_lengths(column) else column.meaning.unit


def axis_of_lengths(table: Table, lead: Column, options: TableOptions) -> TimeAxis:
    unit = options.unit or own_unit(lead) or ""
    if not options.unit and lengths.holds_lengths(lead) and ":" not in lead.cells[0]:
        unit = lead.meaning.unit or "h"
    return TimeAxis(unit, stated=True, written=lead.meaning.unit, mark=table.mark)


def time_axis(table: Table, options: TableOptions) -> TimeAxis:
    columns = table.columns
    lead = lead_column(table)
    if "times" in columns and lead.cells:
        _spell_out_dates(table, options)
    if "times" not in columns or not dates.holds_dates(lead.cells):
        return axis_of_lengths(table, lead, options)
    cells = chain.from_iterable(columns[role].cells for role in _POINTS_IN_TIME if role in columns)
    order = options.date_order or (None if lead.cells[0][4:5] == "-" else dates.date_order(cells))
    try:
        epoch = dates.moment(lead.cells[0], order)
    except ValueError as error:
        raise lead.error(0, str(error)) from None
    return TimeAxis(options.unit or "h", bool(options.unit), None, table.mark, order, epoch)


def lead_column(table: Table) -> Column:
    roles = [role for role in ("times", "gaps", "counts", "cumulative") if role in table.columns]
    return table.columns[roles[0]]


def _spell_out_dates(table: Table, options: TableOptions) -> None:
    """Turns numbers into dates, where the column's name or a date in the options calls for it."""
    lead = table.columns["times"]
    if not is_number(lead.cells[0]) or (
        options.start is not None and not is_date_bound(options.start)
    ):
        return
    if is_date_bound(options.start) or is_date_bound(options.end):
        possible = list(_DAY_COUNTS)
    elif options.end is None and _is_named_like_a_date(lead):
        possible = [_SERIAL]
    else:
        return
    values = numbers(lead, table.mark)
    fitting = [way for way in possible if way.lowest <= values.min() <= values.max() <= way.highest]
    if not fitting:
        return
    [way] = fitting
    for role in table.columns.keys() & _POINTS_IN_TIME:
        column = table.columns[role]
        values = numbers(column, table.mark, optional=True)
        column.require(~(values > way.highest), f"which is beyond {way.name}")
        column.cells = ["" if np.isnan(value) else _date(way, value) for value in values]
    table.notes.append(f"{lead.name} was read as {way.name}.")


def _is_named_like_a_date(column: Column) -> bool:
    return not column.meaning.unit and not _NAMES_OF_DATES.isdisjoint(words_of(column.name))


def _date(way: _DayCount, value: float) -> str:
    milliseconds = round(value * (way.step / timedelta(milliseconds=1)))
    return (way.origin + timedelta(milliseconds=milliseconds)).isoformat()


def read_times(table: Table, axis: TimeAxis) -> Floats:
    """Each row's time, from the times or the gaps. Columns that say the same thing must agree."""
    columns = table.columns
    lead = lead_column(table)
    if number := columns.get("number"):
        values = numbers(number, axis.mark)
        due = np.arange(len(values)) + min(values[0], 1)
        number.require(values == due, "but with no row missing or repeated it would be", due)
    if "times" not in columns:
        return np.cumsum(axis.lengths(lead))
    times = axis.points(lead)
    if "gaps" in columns:
        _check_gaps(columns["gaps"], lead, axis, times)
    return times


def _check_gaps(gaps: Column, lead: Column, axis: TimeAxis, times: Floats) -> None:
    """The gaps must match the times, to within the rounding of both."""
    given = axis.lengths(gaps, optional=axis.epoch is not None)
    due = np.diff(times, prepend=0)
    rounding = resolution(gaps, axis.mark) * axis.factor(gaps) / 2
    if not axis.epoch:
        rounding += resolution(lead, axis.mark) * axis.factor(lead)
    fine = np.abs(given - due) <= rounding + 1e-9 * np.abs(times)
    if axis.epoch:
        # With dates, the first gap reaches back to a start that the table does not show.
        fine[0] = True
    gaps.require(fine, f"but by {lead.name} it would be", due / axis.factor(gaps))


def check_starts_near_zero(table: Table, times: Floats) -> None:
    """Unix times and the like would pass for a long run without failures."""
    far = 10 if len(times) >= ROWS_FOR_A_PATTERN else 300
    if "times" in table.columns and len(times) and times.min() > far * np.ptp(times) > 0:
        raise table.columns["times"].error(
            0,
            "far from 0, like a clock reading: give the start of observation with --start, "
            "as a date if these are Unix times or Excel's serial dates",
        )


def check_bounds(lead: Column, times: Floats, last: float, zero: float, stop: float | None) -> None:
    """No row may lie before the start, and the last failure not after the end."""
    lead.require(times >= zero, "which is before --start: give an earlier one, or drop the row")
    # A sum of gaps may round to a hair beyond the end.
    if stop is not None and last - stop > 1e-12 * abs(last):
        row = lead.rows[int(np.argmax(times == last))]
        raise InputError(
            f"row {row}: the last failure, at {last - zero:.10g}, "
            f"lies after the end of observation, {stop - zero:.10g}: give a later --end"
        )
