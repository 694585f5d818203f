"""From a table in which each row has its own exposure, such as test hours, to failure data.

The clock is the exposure summed over the rows. Weeks or dates only put the rows in order, and rows
of one period make one interval. Hosts without periods have no order, so they make one interval too.
"""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vsmgw.analysis.tables import dates, fleets, releases, repairs
from vsmgw.analysis.tables.axis import axis_of_lengths, time_axis
from vsmgw.analysis.tables.counts import read_counts
from vsmgw.analysis.tables.fleets import CountRow
from vsmgw.analysis.tables.numbers import is_number, numbers
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.table import ROWS_FOR_A_PATTERN, Column, Indices, Mask, Table, rows_named
from vsmgw.errors import InputError
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.fleet import UpTime

# A running total with a few mistakes in it still rises in this share of its steps.
_MOSTLY = 0.8
_FEW_ROWS = 3
# Labels that sort by their numbers: `Sprint 3`, `2026-W10` and `2026-03`, but not `03/2026`.
_SORTABLE_PERIOD = re.compile(r"\D*\d+|\d{4}\D+\d+")


def settle_usage(table: Table, options: TableOptions) -> None:
    """Decides whether a column such as `test hours` is each row's own amount or a running total."""
    column = table.columns.pop("usage")
    values = axis_of_lengths(table, column, options).lengths(column)
    versions = table.columns.get("version")
    if versions and len(set(versions.cells)) == len(table):
        table.columns["exposure"] = column
    elif _is_the_clock(table, column, values, options):
        table.columns["times"] = column
        table.notes.append(
            f"{column.name} was read as a running total. If it is each row's own, give --exposure."
        )
    elif not _keeps_rising(table, values, options):
        table.columns["exposure"] = column
    else:
        raise InputError(
            f"{column.name} keeps rising, so it may be a running total: "
            f"give --exposure {column.name!r} for each row's own, or else --times {column.name!r}"
        )


def _is_the_clock(table: Table, column: Column, values: Floats, options: TableOptions) -> bool:
    """Whether a name that usually means a running total rises from each row to the next."""
    has_order = "times" in table.columns
    if column.meaning.role == "effort" or (column.meaning.role == "amount" and has_order):
        return False
    if "hosts" in table.columns and len(table.rows_by_host()) == len(table):
        return False
    with suppress(InputError):
        if has_order and np.all(np.diff(_periods(table, options)) < 0):
            return False  # The newest row comes first.
    return len(values) > 1 and bool(np.all(np.diff(values) > 0))


def _keeps_rising(table: Table, values: Floats, options: TableOptions) -> bool:
    periods = _periods(table, options)
    series = [rows[np.argsort(periods[rows], kind="stable")] for rows in table.rows_by_host()]
    # Hosts on their second or third release show too few steps to tell.
    if len(series) > 1 and max(map(len, series)) <= _FEW_ROWS:
        return False
    rises = np.concatenate([np.diff(values[rows]) > 0 for rows in series])
    enough = _MOSTLY if len(rises) >= ROWS_FOR_A_PATTERN else 1
    return bool(len(rises) and rises.mean() >= enough)


def read_exposure(table: Table, selected: Mask, options: TableOptions) -> FailureData:
    column = table.columns["exposure"]
    if options.start is not None or dates.is_date(str(options.end)):
        raise InputError(f"the clock is the sum of {column.name}, so it has no --start or dates")
    if options.fleet_size is not None:
        raise InputError(f"--fleet-size does not go with {column.name}: give each host a row")
    table.columns.pop("from", None)
    _check_total_is_running(table)
    counts = read_counts(table)[selected]
    table.keep(selected)
    column = table.columns["exposure"]
    axis = axis_of_lengths(table, column, options)
    exposure = axis.lengths(column)
    each = repairs.repair_time_in_each_row(table, axis, counts)
    periods = _periods(table, options)
    _note_order(table)
    _note_idle_rows(table, exposure, counts)

    has_order = "times" in table.columns or "hosts" not in table.columns
    ends, found = _intervals(periods if has_order else np.zeros_like(periods), exposure, counts)
    stop = None if options.end is None else axis.end(options.end, 0)
    each_failure = repairs.for_each_failure(each, counts, periods)
    data = FailureData.from_counts(ends, found, stop, repairs=each_failure, unit=axis.unit)
    if not table.columns.keys() & {"hosts", "version"}:
        return data
    if stop is not None:
        raise InputError(f"--end does not go with {column.name} for each host or release")
    runs = _runs(table, periods, exposure)
    rows = map(CountRow, runs, counts.astype(int).tolist(), each.tolist())
    return replace(data, fleet=fleets.fleet_of_counts(rows, axis.unit))


def _check_total_is_running(table: Table) -> None:
    column = table.columns.get("cumulative")
    if column is None or column.chosen or table.columns.keys() & {"counts", "hosts", "times"}:
        return
    if column.name.lower().startswith("total"):
        raise InputError(
            f"{column.name} may be each row's own or a running total: "
            f"give --counts {column.name!r} or --cumulative {column.name!r}"
        )


def _periods(table: Table, options: TableOptions) -> Indices:
    """Each row's place in time, from 0. Rows may share one."""
    if column := table.columns.get("times"):
        if dates.holds_dates(column.cells):
            keys = time_axis(table, options).points(column)
            return np.unique(keys, return_inverse=True)[1]
        fleets.require_names(column)
        if all(map(is_number, column.cells)):
            keys = numbers(column, table.mark)
            _check_one_direction(table, keys)
            return np.unique(keys, return_inverse=True)[1]
        return _ranks(column.cells, _periods_in_order(column.cells))
    if versions := table.columns.get("version"):
        return _ranks(versions.cells, _releases_in_order(versions))
    if "hosts" in table.columns:
        return np.zeros(len(table), dtype=np.intp)
    return np.arange(len(table))


def _check_one_direction(table: Table, keys: Floats) -> None:
    """Sorting weeks that start again with the year would put the newest first."""
    hosts = fleets.names_by_row(table, "hosts")
    versions = fleets.names_by_row(table, "version")
    series = defaultdict(list)
    for index, key in enumerate(zip(hosts, versions, strict=True)):
        series[key].append(index)
    for rows in series.values():
        steps = np.diff(keys[rows])
        if np.any(steps > 0) and np.any(steps < 0):
            raise table.columns["times"].error(
                rows[int(np.argmax(steps < 0)) + 1],
                "which is before the row above: sort the rows, and number the periods through",
            )


def _periods_in_order(cells: list[str]) -> list[str]:
    """By the numbers in the labels if they allow it, and else as they first appear."""
    labels = list(dict.fromkeys(cells))
    if all(map(_SORTABLE_PERIOD.fullmatch, labels)):
        labels.sort(key=lambda label: [int(digits) for digits in re.findall(r"\d{1,18}", label)])
    return labels


def _releases_in_order(column: Column) -> list[str]:
    names = releases.oldest_first(list(dict.fromkeys(column.cells)))
    if names is None:
        raise InputError(
            f"the names in {column.name} and the order of the rows disagree on which release is "
            "the newest: add a column of dates or running numbers, and name it with --times"
        )
    return names


def _ranks(cells: list[str], labels: list[str]) -> Indices:
    rank = {label: place for place, label in enumerate(labels)}
    return np.array([rank[cell] for cell in cells], dtype=np.intp)


def _note_order(table: Table) -> None:
    columns = table.columns
    text = f"Time is the sum of {columns['exposure'].name}."
    if "times" in columns:
        columns["period"] = columns["times"]
    elif "hosts" in columns:
        text += " The rows have no order in time, so they show no trend."
    if "version" in columns and "times" not in columns:
        newest = _releases_in_order(columns["version"])[-1]
        text += f" The newest release was taken to be {newest[:40]!r}."
    table.notes.append(text)


def _note_idle_rows(table: Table, exposure: Floats, counts: Floats) -> None:
    column = table.columns["exposure"]
    if not exposure.any():
        raise InputError(f"no time was observed: {column.name} is 0 in every row")
    if idle := column.only((exposure == 0) & (counts == 0)).rows:
        table.notes.append(
            f"Without exposure or failures, and so without effect: {rows_named(idle)}."
        )
    if failing := column.only((exposure == 0) & (counts > 0)).rows:
        table.notes.append(
            "Failures without exposure count with the nearest earlier exposure: "
            f"{rows_named(failing)}."
        )


def _intervals(periods: Indices, exposure: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The ends of the periods that have exposure, and their failures."""
    lengths = np.bincount(periods, exposure)
    has_length = lengths > 0
    # An interval without length cannot hold a failure, so it joins the one before.
    interval = (np.cumsum(has_length) - 1).clip(0)
    found = np.bincount(interval[periods], counts, minlength=int(has_length.sum()))
    return np.cumsum(lengths[has_length]), found.astype(np.float64)


def _runs(table: Table, periods: Indices, exposure: Floats) -> list[UpTime]:
    """Each row on a calendar on which a period lasts as long as its busiest host."""
    hosts = fleets.names_by_row(table, "hosts")
    versions = fleets.names_by_row(table, "version")
    listed = list(dict.fromkeys(versions))
    ranks = _ranks(versions, releases.oldest_first(listed) or listed)
    runs = {}
    period = 0
    period_start = 0.0
    reached: dict[str, float] = {}
    for index in np.lexsort((ranks, periods)).tolist():
        if periods[index] != period:
            period = periods[index]
            period_start = max(reached.values(), default=period_start)
            reached.clear()
        host = hosts[index]
        start = reached.get(host, period_start)
        reached[host] = start + float(exposure[index])
        runs[index] = UpTime(host, versions[index], start, reached[host])
    return [runs[index] for index in range(len(hosts))]
