"""From a table's columns to failure data. Columns that say the same thing must agree.

The lead column, which holds the times or else the gaps, sets the axis: its unit, and whether it has
dates. Every other column and option is put on that axis. A table with counts is "grouped": its
times are the ends of intervals. At last the axis is shifted, so that observation starts at 0.
"""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from vsmgw.analysis import cells
from vsmgw.analysis.tables import Column, FailureTable
from vsmgw.analysis.units import amount
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.reliability.data import MAX_FAILURES, FailureData, Floats
from vsmgw.report.wording import count

Bound = float | str | datetime | None

# So many rows make a pattern in them more than chance.
_ROWS_FOR_A_PATTERN = 5


@dataclass
class _TimeAxis:
    """Puts cells and options on one time axis, in one unit."""

    unit: str
    # Whether the unit came from the caller or a header, and so holds for columns without one.
    stated: bool
    # The unit of the time column as written.
    written: str | None
    mark: str
    order: str | None = None
    # The date that is 0 on the axis, if the table has dates.
    epoch: datetime | None = None

    def factor(self, column: Column) -> float:
        """What converts the column's numbers to the unit of the axis."""
        own = "s" if cells.holds_durations(column) else column.unit or self.written
        if own and not self.unit:
            raise InputError(f"{column.name} has a unit, but the times have none: give --unit")
        if not own and self.epoch and not self.stated:
            raise InputError(f"{column.name} has no unit: give --unit, or name it as in mttr_h")
        return SECONDS[own] / SECONDS[self.unit] if own else 1.0

    def lengths(self, column: Column, optional: bool = False) -> Floats:
        return cells.numbers(column, self.mark, optional) * self.factor(column)

    def points(self, column: Column, optional: bool = False) -> Floats:
        if self.epoch is None:
            return self.lengths(column, optional)
        return cells.moments(column, self.order, self.epoch, optional) / SECONDS[self.unit]

    def bound(self, value: float | str | datetime, option: str, zero: float) -> float:
        """A date, or a number. In a table of dates, a number counts from `zero`."""
        if not isinstance(value, datetime) and not cells.is_date(str(value)):
            return amount(value, self.unit, option) + (zero if self.epoch else 0)
        if self.epoch is None:
            raise InputError(f"{option} is a date, but the table's times are numbers")
        try:
            time = value if isinstance(value, datetime) else cells.moment(str(value), self.order)
            return cells.seconds_after(time, self.epoch) / SECONDS[self.unit]
        except (ValueError, OverflowError) as error:
            raise InputError(f"{option} is {value}, {error}") from None


def to_data(
    table: FailureTable,
    unit: str | None,
    start: Bound,
    end: Bound,
    decimal: str | None,
    date_order: str | None,
) -> FailureData:
    columns = table.columns
    notes = table.notes
    lead = columns.get("times") or columns.get("gaps") or next(iter(columns.values()))
    axis = _time_axis(table, lead, unit, decimal, date_order)
    if not lead.rows:
        if end is None:
            raise InputError("the table has no rows: if nothing failed, give the time with --end")
        empty = FailureData.from_times([], axis.bound(end, "--end", 0), unit=axis.unit)
        return replace(empty, notes=tuple(notes))

    counts = _counts(columns, axis.mark)
    times = _times(table, lead, axis, counts is not None)
    if counts is not None and _lists_single_failures(columns, times, counts):
        counts = None
        notes.append("Every row has one failure, so the times were read as exact failure times.")
    if start is not None and "times" not in columns:
        raise InputError("--start needs a column of times or dates")
    zero = _observation_start(table, lead, axis, times, start, counts is not None)
    repairs = _repairs(table, axis, times, counts)
    stop = None if end is None else axis.bound(end, "--end", zero)
    _check_bounds(lead, times, counts, zero, stop)
    length = None if stop is None else max(stop, _last_failure(times, counts)) - zero

    if counts is not None:
        data = FailureData.from_counts(times - zero, counts, length, repairs=repairs)
    else:
        times = np.sort(times) - zero
        if axis.epoch and start is None:
            times = times[1:]
            notes.append("Without --start, the first failure starts the clock and is not counted.")
        if end is None:
            notes.append("Without --end, observation ends at the last failure.")
        data = FailureData.from_times(times, length, repairs=repairs)
    return replace(data, unit=axis.unit, notes=tuple(notes))


def _time_axis(
    table: FailureTable, lead: Column, unit: str | None, decimal: str | None, order: str | None
) -> _TimeAxis:
    is_bare_pair = not table.has_header and table.delimiter == "," and table.width == 2
    if is_bare_pair and len(table.columns) == 1 and decimal != "point":
        raise InputError(
            "without a header, a comma may part two columns or mark decimals: "
            "give --decimal comma for one column, or --decimal point for two"
        )
    mark = cells.decimal_mark(table.columns.values(), table.delimiter, decimal)
    if "times" in table.columns and cells.holds_dates(lead):
        order = cells.date_order(lead, order)
        try:
            epoch = cells.moment(lead.cells[0], order)
        except ValueError as error:
            raise lead.error(0, str(error)) from None
        return _TimeAxis(
            unit or "h", stated=bool(unit), written=None, mark=mark, order=order, epoch=epoch
        )
    written = "s" if cells.holds_durations(lead) else lead.unit
    return _TimeAxis(unit or written or "", stated=True, written=lead.unit, mark=mark)


def _require(
    column: Column, fine: NDArray[np.bool_], problem: str, due: Floats | None = None
) -> None:
    """Raises for the first row that is not fine. `due` holds what each row should have said."""
    if fine.all():
        return
    index = int(np.argmin(fine))
    if due is not None:
        problem += f" {due[index]:.10g}"
    raise column.error(index, problem)


def _counts(columns: dict[str, Column], mark: str) -> Floats | None:
    found = {}
    for role in ("counts", "cumulative"):
        if column := columns.get(role):
            found[role] = cells.numbers(column, mark)
            _require(column, found[role] % 1 == 0, "but must be a whole number")
    if "cumulative" in found:
        column = columns["cumulative"]
        steps = np.diff(found["cumulative"], prepend=0)
        if "counts" in found:
            due = np.cumsum(found["counts"])
            problem = f"but {columns['counts'].name} adds up to"
            _require(column, found["cumulative"] == due, problem, due)
        _require(column, steps >= 0, "which is less than in the row before")
        return steps
    counts = found.get("counts")
    if counts is not None:
        column = columns["counts"]
        rising = (
            len(counts) >= _ROWS_FOR_A_PATTERN
            and counts[-1] > counts[0]
            and min(np.diff(counts)) >= 0
        )
        if rising and not column.chosen and column.name.upper() != "FC":
            raise InputError(
                f"{column.name} never falls, so it may be a running total: "
                f"give --counts {column.name!r} or --cumulative {column.name!r}"
            )
    return counts


def _times(table: FailureTable, lead: Column, axis: _TimeAxis, grouped: bool) -> Floats:
    columns = table.columns
    if number := columns.get("number"):
        values = cells.numbers(number, axis.mark)
        due = np.arange(len(values)) + min(values[0], 1)
        _require(number, values == due, "but with no row missing or repeated it would be", due)
    if "times" in columns:
        times = axis.points(lead)
    elif "gaps" in columns:
        times = np.cumsum(axis.lengths(lead))
    else:
        table.notes.append("There is no time column, so each row counts as one unit of time.")
        return np.arange(1.0, len(lead.rows) + 1)

    if "times" in columns and "gaps" in columns:
        _check_gaps(columns["gaps"], lead, axis, times)
    steps = np.diff(times, prepend=-np.inf)
    if grouped:
        _require(lead, steps > 0, "but each interval must end after the one before")
    elif not axis.epoch:
        _require(lead, steps >= 0, "which is before the row above (if these are gaps, give --gaps)")
    return times


def _check_gaps(gaps: Column, lead: Column, axis: _TimeAxis, times: Floats) -> None:
    """The gaps must match the times, to within the rounding of both."""
    given = axis.lengths(gaps, optional=axis.epoch is not None)
    due = np.diff(times, prepend=0)
    rounding = cells.resolution(gaps, axis.mark) * axis.factor(gaps) / 2
    if not axis.epoch:
        rounding += cells.resolution(lead, axis.mark) * axis.factor(lead)
    fine = np.abs(given - due) <= rounding + 1e-9 * np.abs(times)
    if axis.epoch:
        # With dates, the first gap reaches back to a start that the table does not show.
        fine[0] = True
    _require(gaps, fine, f"but by {lead.name} it would be", due / axis.factor(gaps))


def _lists_single_failures(columns: dict[str, Column], times: Floats, counts: Floats) -> bool:
    """Unevenly spaced rows with a count of 1 each are failure times, and not intervals."""
    chosen = any(columns[role].chosen for role in ("counts", "cumulative") if role in columns)
    if chosen or "from" in columns or len(counts) < _ROWS_FOR_A_PATTERN or np.any(counts != 1):
        return False
    return not np.allclose(np.diff(times), times[1] - times[0], atol=0)


def _observation_start(
    table: FailureTable, lead: Column, axis: _TimeAxis, times: Floats, start: Bound, grouped: bool
) -> float:
    """Where observation began."""
    if start is not None:
        if axis.epoch and not isinstance(start, datetime) and not cells.is_date(str(start)):
            raise InputError(f"--start must be a date, as the table's times are, not {start}")
        return axis.bound(start, "--start", 0)
    if grouped and "from" in table.columns:
        column = table.columns["from"]
        starts = axis.points(column)
        adjoining = np.isclose(starts[1:], times[:-1], rtol=1e-12, atol=0)
        fine = np.append(starts[0] < times[0], adjoining)
        _require(column, fine, "but an interval must start where the one before ends")
        return float(starts[0])
    if axis.epoch and grouped:
        if len(times) < 2:
            raise InputError("give the start of the interval with --start")
        table.notes.append(
            "Each date was read as the end of its interval. "
            "Without --start, the first interval is as long as the second."
        )
        return float(2 * times[0] - times[1])
    if axis.epoch:
        return float(times.min())
    # Unix times, years and a spreadsheet's day numbers would pass for a long run without failures.
    far = 10 if len(times) >= _ROWS_FOR_A_PATTERN else 300
    if "times" in table.columns and times[0] > far * (times[-1] - times[0]) > 0:
        raise lead.error(
            0, "far from 0, like a clock reading: give the start of observation with --start"
        )
    return 0.0


def _last_failure(times: Floats, counts: Floats | None) -> float:
    with_failures = times if counts is None else times[counts > 0]
    return float(with_failures.max(initial=-np.inf))


def _check_bounds(
    lead: Column, times: Floats, counts: Floats | None, zero: float, stop: float | None
) -> None:
    _require(lead, times >= zero, "which is before the start given with --start")
    last = _last_failure(times, counts)
    # A sum of gaps may round to a hair beyond the end.
    if stop is not None and last - stop > 1e-12 * abs(last):
        row = lead.rows[int(np.argmax(times == last))]
        raise InputError(
            f"row {row}: the last failure, at {last - zero:.10g}, "
            f"lies after the end of observation, {stop - zero:.10g}"
        )


def _repairs(table: FailureTable, axis: _TimeAxis, times: Floats, counts: Floats | None) -> Floats:
    """One repair time for each failure that has one."""
    columns = table.columns
    column = columns.get("repairs") or columns.get("downtime")
    if column:
        values = axis.lengths(column, optional=True)
    elif counts is None and "recovered" in columns:
        column = columns["recovered"]
        values = axis.points(column, optional=True) - times
        _require(column, ~(values < 0), "which is before the failure")
    else:
        return np.empty(0)
    known = ~np.isnan(values)
    missing = int(np.count_nonzero(~known) if counts is None else counts[~known].sum())
    if missing:
        table.notes.append(
            f"The MTTR leaves out {count(missing, 'failure')} without a repair time."
        )
    if counts is None:
        return values[known]
    _require(column, ~(values > 0) | (counts > 0), "but the row has no failure")
    summed = "repairs" not in columns
    if np.any(counts[known] > 1):
        meaning = "sum" if summed else "mean"
        table.notes.append(f"{column.name} was read as the {meaning} over each row's failures.")
    if counts.sum() > MAX_FAILURES:
        raise InputError(f"there are more failures than the limit of {MAX_FAILURES:,}")
    each = values / counts.clip(1) if summed else values
    return np.repeat(each[known], counts[known].astype(int))
