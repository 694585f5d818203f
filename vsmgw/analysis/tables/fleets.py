"""The fleet that a table describes, where it names hosts or releases."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vsmgw.analysis.tables.dates import holds_dates
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.outages import FailureRows, note_overlaps, without_overlaps
from vsmgw.analysis.tables.table import Column, Table, is_missing
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.fleet import Fleet, Outage, UpTime
from vsmgw.report.wording import count

# A breakdown that nobody asked for must not make a large table slow.
_MAX_UNASKED_FAILURES = 50_000


class CountRow(NamedTuple):
    """The failures of one host on one release in one period."""

    run: UpTime
    failures: int
    # NaN if unknown.
    repair_time: float


def with_hosts(
    data: FailureData, table: Table, rows: FailureRows, others: list[str], options: TableOptions
) -> FailureData:
    """Adds the fleet to data on one clock. `others` are hosts named in rows without a failure."""
    column = table.columns.get("hosts")
    if column is None:
        return for_unnamed_hosts(data, table, options)
    is_asked = column.chosen or options.fleet_size is not None
    named = [host for host in dict.fromkeys(column.cells + others) if not is_missing(host)]
    if not is_asked:
        problem = _reason_against_breakdown(column)
        if len(named) > 1 and problem:
            table.notes.append(f"There is no breakdown by {column.name}, as {problem}.")
            note_hosts(data, table, len(named), is_asked, options)
        if len(named) < 2 or problem:
            del table.columns["hosts"]
            return data
    require_names(column)
    hosts = all_hosts(named, options)
    cut = without_overlaps(rows, table.rows_by_host())
    if is_asked:
        note_overlaps(table, rows, cut, data.unit)
    fleet = _fleet_of_failures(column, hosts, _with_ties_spread(cut, table, data.unit), data)
    note_hosts(data, table, len(hosts), is_asked, options)
    if not is_asked:
        return replace(data, fleet=fleet)
    if not fleet.up_times:
        raise InputError("no host was ever up: give the start of observation with --start")
    summed = FailureData.from_fleet(fleet)
    if summed.n < data.n:
        table.notes.append(
            f"Failures of several hosts at one time count once, so {data.n:,} became {summed.n:,}."
        )
    return replace(summed, open_outages=data.open_outages)


def _reason_against_breakdown(column: Column) -> str | None:
    if len(column.cells) > _MAX_UNASKED_FAILURES:
        return f"above {_MAX_UNASKED_FAILURES:,} failures it takes --hosts"
    if any(map(is_missing, column.cells)):
        return "it is empty for some failures"
    return None


def for_unnamed_hosts(data: FailureData, table: Table, options: TableOptions) -> FailureData:
    """Sums the time over --fleet-size hosts, where the table does not say which of them failed."""
    size = options.fleet_size
    if size is None:
        return data
    table.notes.append(f"Time is summed over {count(size, 'host')}, all observed throughout.")
    return replace(data, times=data.times * size, end=data.end * size)


def require_names(column: Column) -> None:
    is_named = np.array([not is_missing(cell) for cell in column.cells], dtype=bool)
    column.require(is_named, "but each row needs one")


def all_hosts(named: list[str], options: TableOptions) -> list[str]:
    """The named hosts, and as many more as make up --fleet-size."""
    size = options.fleet_size or len(named)
    if size < len(named):
        raise InputError(f"--fleet-size is {size:,}, but the table names {len(named):,} hosts")
    return named + [f"(unnamed {number})" for number in range(1, size - len(named) + 1)]


def note_hosts(
    data: FailureData, table: Table, hosts: int, is_asked: bool, options: TableOptions
) -> None:
    name = table.columns["hosts"].name
    notes = table.notes
    if is_asked:
        text = f"Time is summed over {count(hosts, 'host')}, all taken as observed throughout."
    else:
        text = f"The figures are for the whole fleet of {count(hosts, 'host')}."
        if hosts > 1 and len(data.repairs):
            text += " The availability is that of all hosts up at once."
            notes = table.first_notes
        text += f" For one host, give --hosts {name!r}."
    if options.fleet_size is None:
        text += " If more hosts ran and never failed, give --fleet-size."
    notes.append(text)


def _with_ties_spread(rows: FailureRows, table: Table, unit: str) -> FailureRows:
    """Failures that only share a day, or a whole number, must not pass for one common event."""
    times = table.columns.get("times")
    is_dated = times is not None and holds_dates(times.cells)
    step = SECONDS["d"] / SECONDS[unit] if is_dated else 1.0
    moments, tie, sizes = np.unique(rows.starts, return_inverse=True, return_counts=True)
    steps = np.diff(moments) / step
    if len(moments) < 2 or sizes.max() == 1 or not np.allclose(steps, steps.round(), 0, 1e-6):
        return rows
    order = np.argsort(tie, kind="stable")
    place = np.empty(len(tie))
    place[order] = np.arange(len(tie)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    shift = step * place / sizes[tie]
    starts = np.where(rows.starts + step > rows.end, rows.starts - shift, rows.starts + shift)
    table.notes.append("The times are too coarse to show failures with a common cause.")
    return replace(rows, starts=starts.clip(0))


def _fleet_of_failures(
    column: Column, hosts: list[str], rows: FailureRows, data: FailureData
) -> Fleet:
    lengths = [None if np.isnan(length) else length for length in rows.lengths.tolist()]
    fields = zip(column.cells, rows.starts.tolist(), lengths, rows.is_open.tolist(), strict=True)
    outages = [
        Outage(host, "", "", start, length, is_open) for host, start, length, is_open in fields
    ]
    by_host = defaultdict(list)
    for outage in sorted(outages, key=lambda outage: outage.start):
        by_host[outage.host].append(outage)
    up_times = [
        run
        for host in hosts
        for run in _runs(host, by_host[host], rows.end, data.includes_down_time)
    ]
    counted = [each for each, counts in zip(outages, rows.is_counted, strict=True) if counts]
    counted.sort(key=lambda outage: outage.start)
    return Fleet(tuple(up_times), tuple(counted), data.unit)


def _runs(host: str, outages: list[Outage], end: float, is_calendar: bool) -> Iterator[UpTime]:
    """From each recovery to the next failure. A clock of operating time stands during repairs."""
    up_since = 0.0
    for outage in outages:
        if outage.start > up_since:
            yield UpTime(host, "", up_since, outage.start)
        down_time = (outage.length or 0) if is_calendar else 0
        # An outage that began during another has only the length that it adds.
        up_since = end if outage.is_open else max(up_since, outage.start) + down_time
    if end > up_since:
        yield UpTime(host, "", up_since, end)


def fleet_of_counts(rows: Iterable[CountRow], unit: str) -> Fleet:
    up_times = []
    outages = []
    for run, failures, repair_time in rows:
        if run.end > run.start:
            up_times.append(run)
        length = None if np.isnan(repair_time) else repair_time
        outages += [Outage(run.host, run.version, "", run.end, length)] * failures
    outages.sort(key=lambda outage: outage.start)
    return Fleet(tuple(up_times), tuple(outages), unit, has_times=False)


def names_by_row(table: Table, role: str) -> list[str]:
    """Each row's host or version, which is empty if the table has no such column."""
    column = table.columns.get(role)
    if column is None:
        return [""] * len(table)
    require_names(column)
    return column.cells
