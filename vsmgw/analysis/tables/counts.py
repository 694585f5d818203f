"""From a table in which each row counts the failures of an interval, to failure data."""

from dataclasses import dataclass, replace

import numpy as np

from vsmgw.analysis.tables import fleets, repairs
from vsmgw.analysis.tables.axis import (
    TimeAxis,
    check_bounds,
    check_starts_near_zero,
    lead_column,
    read_times,
    time_axis,
)
from vsmgw.analysis.tables.fleets import CountRow
from vsmgw.analysis.tables.numbers import numbers
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.table import ROWS_FOR_A_PATTERN, Column, Mask, Table
from vsmgw.errors import InputError
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.fleet import Fleet, UpTime


@dataclass
class _Intervals:
    """Each row's interval, on a clock that starts at 0, with its failures."""

    ends: Floats
    counts: Floats
    repairs: Floats
    # Where observation ends, if the caller said so.
    stop: float | None


def read_counts(table: Table) -> Floats:
    """Each row's failures. A running total runs for each host on its own."""
    found = {}
    for role in ("counts", "cumulative"):
        if column := table.columns.get(role):
            found[role] = numbers(column, table.mark)
            column.require(found[role] % 1 == 0, "but must be a whole number")
    if "cumulative" not in found:
        _check_is_no_running_total(table, found["counts"])
        return found["counts"]
    column = table.columns["cumulative"]
    totals = found["cumulative"]
    steps = np.empty_like(totals)
    for rows in table.rows_by_host():
        steps[rows] = np.diff(totals[rows], prepend=0)
    if "counts" in found:
        problem = f"but {table.columns['counts'].name} adds up to"
        column.require(steps == found["counts"], problem, totals - steps + found["counts"])
    column.require(steps >= 0, "which is less than in the row before")
    return steps


def _check_is_no_running_total(table: Table, counts: Floats) -> None:
    column = table.columns["counts"]
    if column.chosen or column.name.upper() == "FC":
        return
    series = [counts[rows] for rows in table.rows_by_host()]
    never_falls = all(np.all(np.diff(each) >= 0) for each in series)
    rises = any(len(each) >= ROWS_FOR_A_PATTERN and each[-1] > each[0] for each in series)
    if never_falls and rises:
        raise InputError(
            f"{column.name} never falls, so it may be a running total: "
            f"give --counts {column.name!r} or --cumulative {column.name!r}"
        )


def lists_single_failures(table: Table, options: TableOptions) -> bool:
    """Unevenly spaced rows with a count of 1 each are failure times, and not intervals."""
    columns = table.columns
    counting = [columns[role] for role in ("counts", "cumulative") if role in columns]
    if any(column.chosen for column in counting) or len(table) < ROWS_FOR_A_PATTERN:
        return False
    if "from" in columns or not columns.keys() & {"times", "gaps"}:
        return False
    if np.any(read_counts(table) != 1):
        return False
    steps = np.diff(read_times(table, time_axis(table, options)))
    return not np.allclose(steps, steps[0], atol=0)


def has_rows_side_by_side(table: Table) -> bool:
    """Whether several rows cover the same time, as those of several hosts do."""
    times = table.columns.get("times")
    if times is None:
        return "hosts" in table.columns and "gaps" not in table.columns
    return len(set(times.cells)) < len(table)


def read_intervals(table: Table, selected: Mask, options: TableOptions) -> FailureData:
    """The rows that are not selected take their time with them."""
    if options.start is not None and "times" not in table.columns:
        raise InputError("--start needs a column of times or dates")
    axis = time_axis(table, options)
    intervals = _intervals(table, axis, options)
    if not selected.all():
        intervals = _only(intervals, selected)
        table.keep(selected)
        table.notes.append("The time of the rows that were left out does not count.")
    ends, period = np.unique(intervals.ends, return_inverse=True)
    data = FailureData.from_counts(
        ends,
        np.bincount(period, intervals.counts),
        intervals.stop,
        repairs=repairs.for_each_failure(intervals.repairs, intervals.counts, period),
        unit=axis.unit,
    )
    data = replace(data, includes_down_time=axis.epoch is not None)
    if "hosts" in table.columns:
        return _with_hosts(data, table, intervals, options)
    if options.fleet_size:
        table.columns.pop("version", None)
    elif "version" in table.columns:
        data = replace(data, fleet=_fleet(table, intervals, [""], data))
    return fleets.for_unnamed_hosts(data, table, options)


def _intervals(table: Table, axis: TimeAxis, options: TableOptions) -> _Intervals:
    lead = lead_column(table)
    counts = read_counts(table)
    times = _times(table, axis, options)
    for rows in table.rows_by_host():
        is_rising = np.ones(len(times), dtype=bool)
        is_rising[rows[1:]] = np.diff(times[rows]) > 0
        hint = " (for each row's own length, give --exposure)" if not axis.epoch else ""
        lead.require(is_rising, f"but each interval must end after the one before{hint}")
    zero = _observation_start(table, axis, times, counts, options)
    each = repairs.repair_time_in_each_row(table, axis, counts)
    stop = None if options.end is None else axis.end(options.end, zero)
    last = float(times[counts > 0].max(initial=-np.inf))
    check_bounds(lead, times, last, zero, stop)
    return _Intervals(times - zero, counts, each, None if stop is None else max(stop, last) - zero)


def _times(table: Table, axis: TimeAxis, options: TableOptions) -> Floats:
    if table.columns.keys() & {"times", "gaps"}:
        return read_times(table, axis)
    if "hosts" in table.columns and options.end is not None:
        return np.full(len(table), axis.end(options.end, 0))
    if column := table.columns.get("hosts") or table.columns.get("version"):
        way = ", or give --end" if "hosts" in table.columns else ""
        raise InputError(f"the table does not say how long each {column.name} ran: add hours{way}")
    table.notes.append("There is no time column, so each row counts as one unit of time.")
    return np.arange(1.0, len(table) + 1)


def _observation_start(
    table: Table, axis: TimeAxis, times: Floats, counts: Floats, options: TableOptions
) -> float:
    if options.start is not None:
        return axis.start(options.start)
    if column := table.columns.get("from"):
        starts = axis.points(column)
        fine = starts < times
        for rows in table.rows_by_host():
            fine[rows[1:]] = np.isclose(starts[rows[1:]], times[rows[:-1]], rtol=1e-12, atol=0)
        column.require(fine, "but an interval must start where the one before ends")
        return float(starts.min())
    ends = np.unique(times)
    if axis.epoch:
        if len(ends) < 2:
            raise InputError("give the start of the interval with --start")
        table.notes.append(
            "Each date was read as the end of its interval. "
            "Without --start, the first interval is as long as the second."
        )
        return float(2 * ends[0] - ends[1])
    if "times" in table.columns and len(ends) > 1:
        return _start_of_numbered_rows(table, axis, ends, counts[times == ends[0]].sum())
    return 0.0


def _start_of_numbered_rows(
    table: Table, axis: TimeAxis, ends: Floats, first_count: float
) -> float:
    """Week 10 is one week long like the others, while the time 10 ends all that came before."""
    lead = table.columns["times"]
    factor = axis.factor(lead)
    labels = (ends / factor).round(9)
    steps = np.diff(labels)
    step = float(steps.min())
    zero = (float(labels[0]) - step) * factor
    # A row at 0 without failures may only mark the start.
    if labels[0] == 0 and not first_count and (step != 1 or "counts" not in table.columns):
        return 0.0
    if np.isclose(labels[0], step):
        return 0.0
    start = f"{zero:.10g}"
    if not _numbers_periods(lead, labels):
        check_starts_near_zero(table, ends)
        if zero > 0 and len(steps) > 1 and np.allclose(steps, step):
            table.notes.append(
                "The first interval runs from 0, so it is longer than the others. "
                f"If it is not, give --start {start}."
            )
        return 0.0
    if zero > 0 and "counts" not in table.columns:
        raise lead.error(
            0, f"and its total may be of that row or of all before: give --start {start} or 0"
        )
    table.notes.append(
        f"{lead.name} was read as numbering the periods, so the first is as long as the next. "
        "If it reaches further back, give --start."
    )
    return zero


def _numbers_periods(lead: Column, labels: Floats) -> bool:
    """Whether the column counts through weeks or the like, perhaps with a few left out."""
    if lead.meaning.role != "period" or np.any(labels % 1):
        return False
    steps = np.diff(labels)
    if lead.meaning.unit not in (None, "d", "wk"):
        return bool(np.all(steps == 1))
    return bool(2 * np.count_nonzero(steps == 1) >= len(steps))


def _only(intervals: _Intervals, selected: Mask) -> _Intervals:
    lengths = np.diff(intervals.ends, prepend=0)
    ends = np.cumsum(lengths[selected])
    stop = None
    if intervals.stop is not None:
        # Time after the last row belongs to that row.
        reach = np.minimum(intervals.ends, intervals.stop)
        reach[-1] = intervals.stop
        stop = float(np.cumsum(np.diff(reach, prepend=0)[selected])[-1])
    return _Intervals(ends, intervals.counts[selected], intervals.repairs[selected], stop)


def _with_hosts(
    data: FailureData, table: Table, intervals: _Intervals, options: TableOptions
) -> FailureData:
    column = table.columns["hosts"]
    hosts = fleets.all_hosts(list(dict.fromkeys(fleets.names_by_row(table, "hosts"))), options)
    is_asked = column.chosen or options.fleet_size is not None
    fleets.note_hosts(data, table, len(hosts), is_asked, options)
    data = replace(data, fleet=_fleet(table, intervals, hosts, data))
    if not is_asked:
        return data
    return replace(data, times=data.times * len(hosts), end=data.end * len(hosts))


def _fleet(table: Table, intervals: _Intervals, hosts: list[str], data: FailureData) -> Fleet:
    """Each host runs throughout. Where it has no row, it stays on its release and does not fail."""
    row_hosts = fleets.names_by_row(table, "hosts")
    versions = fleets.names_by_row(table, "version")
    ends = np.minimum(intervals.ends, data.end).tolist()
    latest = {host: UpTime(host, "", 0.0, 0.0) for host in hosts}
    rows = []
    for index, host in enumerate(row_hosts):
        latest[host] = UpTime(host, versions[index], latest[host].end, ends[index])
        failures = int(intervals.counts[index])
        rows.append(CountRow(latest[host], failures, float(intervals.repairs[index])))
    for run in latest.values():
        rows.append(CountRow(run._replace(start=run.end, end=data.end), 0, np.nan))
    return fleets.fleet_of_counts(rows, data.unit)
