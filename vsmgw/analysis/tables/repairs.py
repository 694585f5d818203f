"""How long each failure lasted: from a column of lengths, from when it was over, or from both."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vsmgw.analysis.tables import lengths
from vsmgw.analysis.tables.axis import EXCEL_DAYS, TimeAxis, own_unit
from vsmgw.analysis.tables.numbers import resolution
from vsmgw.analysis.tables.table import Column, Indices, Mask, Table, is_missing, rows_named
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.reliability.data import MAX_FAILURES, Floats
from vsmgw.report.wording import count

_STILL_OPEN = {"open", "ongoing", "still down", "offen", "laufend"}
# Starts and ends are often written to the minute.
_CLOCK_ROUNDING_S = 60
_UNITS = ("ms", "s", "min", "h", "d")


def recovery_times(table: Table, axis: TimeAxis, times: Floats) -> tuple[Floats, Mask]:
    """When each failure was over, or NaN, and which are not over yet."""
    column = table.columns.get("recovered")
    if column is None:
        return np.full(len(times), np.nan), np.zeros(len(times), dtype=bool)
    is_open = np.array([cell.lower() in _STILL_OPEN for cell in column.cells], dtype=bool)
    cells = ["" if cell.lower() in _STILL_OPEN else cell for cell in column.cells]
    recovered = axis.points(replace(column, cells=cells), optional=True)
    if _shares_the_date(column, table.columns.get("times")):
        recovered[recovered < times] += SECONDS["d"] / SECONDS[axis.unit]
    column.require(~(recovered < times), "which is before the failure")
    # An empty cell means "not yet" only in a host's last row, and only if the column is in use.
    if len(times) == 1 or not np.isnan(recovered).all():
        for rows in table.rows_by_host():
            latest = rows[times[rows] == times[rows].max()]
            is_open[latest] |= np.isnan(recovered[latest])
    return recovered, is_open


def _shares_the_date(end: Column, start: Column | None) -> bool:
    """With one date for both times of day, an end before the start lies in the next day."""
    date, joined, _ = end.name.partition(" + ")
    return bool(joined) and start is not None and start.name.startswith(date + joined)


def repair_times(table: Table, axis: TimeAxis, spans: Floats) -> Floats:
    """One for each row, or NaN. `spans` holds the lengths that follow from starts and ends."""
    if column := table.columns.get("repairs") or table.columns.get("downtime"):
        return _stated_times(table, column, axis, spans)
    # A mere `duration` may be that of anything, so it only fills gaps, and needs its own unit.
    if column := table.columns.get("duration"):
        problem = "it has no unit"
        if own_unit(column):
            try:
                return np.where(np.isnan(spans), axis.lengths(column, optional=True), spans)
            except InputError as error:
                problem = str(error)
        del table.columns["duration"]
        if np.isnan(spans).all():
            table.notes.append(f"{column.name} was not used for repair times: {problem}.")
    return spans


def _stated_times(table: Table, column: Column, axis: TimeAxis, spans: Floats) -> Floats:
    if all(map(is_missing, column.cells)):
        return spans
    has_both = ~np.isnan(spans)
    if has_both.any():
        has_both &= [not is_missing(cell) for cell in column.cells]
    if not has_both.any():
        values = _lengths(table, column, axis)
        return np.where(np.isnan(values), spans, values)
    if not column.meaning.unit and axis.unit:
        column = _with_fitting_unit(table, column, axis, spans)
    values = _lengths(table, column, axis)
    differs = _differs(column, axis, spans)
    if differs.any() and axis.epoch and not own_unit(column) and not column.chosen:
        raise column.error(
            int(np.argmax(differs)),
            "which fits its start and end in no unit: name the unit as in mttr_h, "
            "or give --repairs the column to go by",
        )
    if differs.any():
        table.notes.append(
            f"{column.name} was used, though it differs from the time between start and end "
            f"in {rows_named(column.only(differs).rows)}."
        )
    return np.where(np.isnan(values), spans, values)


def _lengths(table: Table, column: Column, axis: TimeAxis) -> Floats:
    """The column's repair times, with a note if their unit is a guess."""
    values = axis.lengths(column, optional=True)
    if axis.unit and not own_unit(column) and np.any(values > 0):
        unit = axis.written or axis.unit
        text = f"{column.name} has no unit, and was read in {unit}."
        if axis.epoch and unit != "d" and np.nanmedian(values) < 1:
            text += f" {EXCEL_DAYS}."
        table.notes.append(text)
    return values


def _with_fitting_unit(table: Table, column: Column, axis: TimeAxis, spans: Floats) -> Column:
    """The column in the unit that brings it closest to the spans, if that makes most rows agree."""
    trials = [replace(column, meaning=column.meaning._replace(unit=unit)) for unit in _UNITS]
    errors = {}
    for trial in trials:
        with suppress(InputError):
            errors[trial] = np.nansum(np.abs(axis.lengths(trial, optional=True) - spans))
    if not errors or (lengths.holds_lengths(column) and len(errors) == len(trials)):
        return column  # The cells are unreadable, or carry their own units.
    best = min(errors, key=errors.__getitem__)
    compared = np.count_nonzero(~np.isnan(axis.lengths(best, optional=True) - spans))
    if 2 * np.count_nonzero(_differs(best, axis, spans)) >= compared:
        return column
    table.notes.append(f"{column.name} was read in {best.meaning.unit}, which fits start and end.")
    return best


def _differs(column: Column, axis: TimeAxis, spans: Floats) -> Mask:
    """The rows in which the column and the span differ by more than rounding explains."""
    rounding = (resolution(column, axis.mark) or 1) * axis.factor(column)
    if axis.epoch:
        rounding += _CLOCK_ROUNDING_S / SECONDS[axis.unit]
    return np.abs(axis.lengths(column, optional=True) - spans) > rounding


def repair_time_in_each_row(table: Table, axis: TimeAxis, counts: Floats) -> Floats:
    """For a table with counts: the mean repair time of each row's failures, or NaN."""
    if counts.sum() > MAX_FAILURES:
        raise InputError(f"there are more failures than the limit of {MAX_FAILURES:,}")
    column = table.columns.get("repairs") or table.columns.get("downtime")
    if column is None:
        return np.full(len(counts), np.nan)
    values = _lengths(table, column, axis)
    column.require(~(values > 0) | (counts > 0), "but the row has no failure")
    known = ~np.isnan(values)
    note_missing(table, int(counts[~known].sum()))
    is_sum = "repairs" not in table.columns
    if np.any(counts[known] > 1):
        meaning = "sum" if is_sum else "mean"
        table.notes.append(f"{column.name} was read as the {meaning} over each row's failures.")
    return values / counts.clip(1) if is_sum else values


def for_each_failure(repairs: Floats, counts: Floats, periods: Indices) -> Floats:
    """In the order of the rows' periods."""
    order = np.argsort(periods, kind="stable")
    known = order[~np.isnan(repairs[order])]
    return np.repeat(repairs[known], counts[known].astype(int))


def note_missing(table: Table, missing: int) -> None:
    if missing:
        table.notes.append(
            f"The MTTR leaves out {count(missing, 'failure')} without a repair time."
        )
