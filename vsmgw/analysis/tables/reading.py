"""Takes a file or a data frame through all the steps, and says which columns were used."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vsmgw.analysis.tables import counts, dates, exposure
from vsmgw.analysis.tables.axis import axis_of_lengths, is_date_bound, own_unit, time_axis
from vsmgw.analysis.tables.collecting import asked_names, collect
from vsmgw.analysis.tables.event_logs import event_grid
from vsmgw.analysis.tables.failures import read_failures
from vsmgw.analysis.tables.filters import Filter, passing
from vsmgw.analysis.tables.frames import Frame, frame_grid
from vsmgw.analysis.tables.grid import Grid
from vsmgw.analysis.tables.headings import Heading
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.table import Table, is_missing
from vsmgw.analysis.tables.text import text_grid
from vsmgw.analysis.tables.workbook import workbook_grid
from vsmgw.errors import InputError
from vsmgw.reliability.data import FailureData
from vsmgw.report.wording import listed
from vsmgw.sheets.text import decode
from vsmgw.sheets.workbook import is_workbook

Progress = Callable[[str], None]

_PURPOSES = {
    "period": "the order of the rows",
    "times": "the time",
    "from": "the interval's start",
    "gaps": "the time since the row before",
    "number": "the failure's number",
    "kind": "the kind of row",
    "incident": "the outage that a row belongs to",
    "exposure": "the exposure",
    "counts": "the failures",
    "cumulative": "the failures so far",
    "recovered": "the outage's end",
    "repairs": "the repair time",
    "downtime": "the down-time",
    "duration": "the repair time",
    "unit names": "the unit",
    "hosts": "the host",
    "version": "the release",
}


def read_file(content: bytes, options: TableOptions, progress: Progress) -> FailureData:
    if is_workbook(content):
        return _read(workbook_grid(content, options.sheet), options, progress)
    _refuse_sheet(options)
    text = decode(content, "a CSV, TSV or xlsx table or a failure log")
    grid = event_grid(text, options) or text_grid(text, options.decimal, asked_names(options))
    return _read(grid, options, progress)


def read_frame(frame: Frame, options: TableOptions, progress: Progress) -> FailureData:
    _refuse_sheet(options)
    return _read(frame_grid(frame), options, progress)


def _refuse_sheet(options: TableOptions) -> None:
    if options.sheet:
        raise InputError("--sheet applies only to xlsx files")


def _read(grid: Grid, options: TableOptions, progress: Progress) -> FailureData:
    table, filters, headings = collect(grid, options, progress)
    table.notes += [each.note() for each in filters]
    _apply_unit_names(table)
    if not len(table):
        data = _without_rows(table, options)
    elif table.has_counts:
        data = _with_counts(table, filters, options)
    else:
        data = read_failures(table, filters, options)
    notes = (*table.first_notes, *_column_notes(table, filters, headings), *table.notes)
    return replace(data, notes=notes)


def _apply_unit_names(table: Table) -> None:
    """A column that holds `min` or `h` gives its unit to the lengths in the same row."""
    names = table.columns.get("unit names")
    if names is None:
        return
    roles = ("repairs", "downtime", "duration", "exposure", "usage", "gaps", "times")
    candidates = [table.columns[role] for role in roles if role in table.columns]
    bare = [each for each in candidates if not own_unit(each) and not dates.is_date(each.cells[0])]
    if len(bare) > 1 and len(set(names.cells)) > 1:
        raise InputError(
            f"{names.name} holds units of time, but could belong to {bare[0].name} or "
            f"{bare[1].name}: give the other one its unit, as in time_h"
        )
    if len(bare) != 1:
        del table.columns["unit names"]
        return
    [column] = bare
    pairs = zip(column.cells, names.cells, strict=True)
    column.cells = [cell if is_missing(cell) else f"{cell} {unit}" for cell, unit in pairs]


def _without_rows(table: Table, options: TableOptions) -> FailureData:
    if options.end is None:
        raise InputError("the table has no rows: if nothing failed, give the time with --end")
    lead = table.columns.get("times") or next(iter(table.columns.values()))
    if is_date_bound(options.start):
        # The start stands in for the first date, so that it sets the axis.
        stand_in = replace(lead, cells=[str(options.start)], rows=[1])
        axis = time_axis(Table({"times": stand_in}, table.mark), options)
    else:
        axis = axis_of_lengths(table, lead, options)
    zero = 0.0 if options.start is None else axis.start(options.start)
    length = (axis.end(options.end, zero) - zero) * (options.fleet_size or 1)
    return FailureData.from_times([], length, unit=axis.unit)


def _with_counts(table: Table, filters: list[Filter], options: TableOptions) -> FailureData:
    """Each row is an amount of exposure, a single failure, or else an interval."""
    _check_releases_have_their_time(table, options)
    selected = passing(filters, len(table))
    if not _filters_must_wait(table, filters, options):
        table.keep(selected)
        selected = np.ones(len(table), dtype=bool)
    _drop_incomplete_versions(table)
    if "usage" in table.columns:
        exposure.settle_usage(table, options)
    if "exposure" in table.columns:
        return exposure.read_exposure(table, selected, options)
    if "hosts" not in options.columns and not counts.has_rows_side_by_side(table):
        table.columns.pop("hosts", None)  # With one row for each interval, it is only a remark.
    if counts.lists_single_failures(table, options):
        table.notes.append(
            "Every row has one failure, so the times were read as exact failure times."
        )
        return read_failures(table, [] if selected.all() else filters, options)
    return counts.read_intervals(table, selected, options)


def _check_releases_have_their_time(table: Table, options: TableOptions) -> None:
    has_exposure = table.columns.keys() & {"exposure", "usage"}
    if options.versions and counts.has_rows_side_by_side(table) and not has_exposure:
        raise InputError("--version needs a column of exposure where rows share their times")


def _filters_must_wait(table: Table, filters: list[Filter], options: TableOptions) -> bool:
    """In a single series, a row's length or count follows from the row before it."""
    if counts.has_rows_side_by_side(table) or "hosts" in options.columns:
        return False
    is_on_time = any(each.column is table.columns.get("times") for each in filters)
    return "cumulative" in table.columns or not is_on_time


def _drop_incomplete_versions(table: Table) -> None:
    column = table.columns.get("version")
    if column and any(map(is_missing, column.cells)):
        del table.columns["version"]
        table.notes.append(f"There is no table by release, as {column.name} is empty in some rows.")


def _column_notes(table: Table, filters: list[Filter], headings: list[Heading]) -> list[str]:
    purposes: dict[str, str] = {}
    for role, purpose in _PURPOSES.items():
        if column := table.columns.get(role):
            purposes.setdefault(column.name, purpose)
    for each in filters:
        purposes.setdefault(each.column.name, "a filter")
    text = f"Columns used: {', '.join(f'{name} for {use}' for name, use in purposes.items())}."
    unused = [each for each in headings if each.name not in purposes and each.samples]
    if unused and not table.is_event_log:
        text += f" Not used: {listed([each.name for each in unused])}."
    notes = [text]
    efforts = [each.name for each in unused if each.meaning.role in ("effort", "usage", "amount")]
    if efforts and table.has_counts and "exposure" not in table.columns:
        notes.append(f"To count failures against {efforts[0]}, give --exposure {efforts[0]!r}.")
    return notes
