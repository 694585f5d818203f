"""From a table in which each row is one failure, or one event, to failure data."""

from dataclasses import replace

import numpy as np

from vsmgw.analysis.tables import repairs
from vsmgw.analysis.tables.axis import (
    TimeAxis,
    check_bounds,
    check_starts_near_zero,
    lead_column,
    read_times,
    time_axis,
)
from vsmgw.analysis.tables.filters import Filter, passing
from vsmgw.analysis.tables.fleets import FailureRows, with_hosts
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.pairing import pair_up
from vsmgw.analysis.tables.states import note_mixed_kinds, require_only_failures, select_states
from vsmgw.analysis.tables.table import Table
from vsmgw.errors import InputError
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.report.wording import count


def read_failures(table: Table, filters: list[Filter], options: TableOptions) -> FailureData:
    if version := table.columns.pop("version", None):
        table.notes.append(
            f"{version.name} was not used: single failures do not show how long a release ran."
        )
    if options.start is not None and "times" not in table.columns:
        raise InputError("--start needs a column of times or dates")
    _drop_running_columns(table)
    states = None
    if table.columns.keys() & {"gaps", "number"}:
        # Gaps and failure numbers hold only among all rows, so filters have to wait.
        require_only_failures(table, filters)
        is_failure = passing(filters, len(table))
    else:
        states = select_states(table, filters)
        if states is None:
            table.keep(passing(filters, len(table)))
        is_failure = np.ones(len(table), dtype=bool)

    axis = time_axis(table, options)
    times = _times(table, axis)
    recovered, is_open = repairs.recovery_times(table, axis, times)
    if states:
        pairs = pair_up(table, states, times)
        is_failure = pairs.is_failure
        if "recovered" not in table.columns:
            recovered = pairs.recovered
            is_open = pairs.is_open
    hosts = table.columns.get("hosts")
    all_hosts = hosts.cells if hosts and states else []
    table.keep(is_failure)
    if states is None:
        note_mixed_kinds(table)
        table.columns.pop("incident", None)
    else:
        table.kinds = []
        table.columns["kind"] = states.column

    starts = times[is_failure]
    zero = _observation_start(table, axis, times, options)
    stop = _observation_end(table, axis, times, starts, zero, options)
    spans = recovered[is_failure] - starts
    lengths = repairs.repair_times(table, axis, spans)
    is_open = is_open[is_failure]
    if "duration" not in table.columns:
        is_open &= np.isnan(lengths)
    rows = FailureRows(starts - zero, lengths, is_open, np.ones(len(starts), bool), stop - zero)
    _settle_open_outages(table, rows)
    if axis.epoch and options.start is None and zero in starts:
        rows.is_counted[np.argmin(starts)] = False
        table.notes.append(
            "Without --start, the first failure starts the clock and is not counted."
        )
    elif axis.epoch and options.start is None:
        table.notes.append("Without --start, observation begins at the first row.")

    data = replace(
        _on_one_clock(rows, axis.unit),
        includes_down_time=axis.epoch is not None or not np.isnan(spans).all(),
    )
    return with_hosts(data, table, rows, all_hosts, options)


def _drop_running_columns(table: Table) -> None:
    """With --hosts, gaps and failure numbers may run for each host, so the times alone count."""
    hosts = table.columns.get("hosts")
    if hosts and hosts.chosen:
        table.columns.pop("number", None)
        if "times" in table.columns:
            table.columns.pop("gaps", None)


def _times(table: Table, axis: TimeAxis) -> Floats:
    lead = lead_column(table)
    hosts = table.columns.get("hosts")
    if hosts and hosts.chosen and "gaps" in table.columns:
        times = axis.lengths(lead)
        for rows in table.rows_by_host():
            times[rows] = np.cumsum(times[rows])
        table.notes.append(f"{lead.name} was added up for each {hosts.name} on its own.")
        return times
    times = read_times(table, axis)
    is_rising = np.diff(times, prepend=-np.inf) >= 0
    if not axis.epoch and not is_rising.all():
        for rows in table.rows_by_host():
            is_rising[rows] = np.diff(times[rows], prepend=-np.inf) >= 0
        lead.require(is_rising, "which is before the row above (if these are gaps, give --gaps)")
    return times


def _observation_start(table: Table, axis: TimeAxis, times: Floats, options: TableOptions) -> float:
    if options.start is not None:
        return axis.start(options.start)
    if axis.epoch:
        return float(times.min())
    check_starts_near_zero(table, times)
    return 0.0


def _observation_end(
    table: Table, axis: TimeAxis, times: Floats, starts: Floats, zero: float, options: TableOptions
) -> float:
    """`times` are those of all rows, and `starts` those of the failures among them."""
    last = float(starts.max(initial=-np.inf))
    stop = None if options.end is None else axis.end(options.end, zero)
    check_bounds(lead_column(table), starts, last, zero, stop)
    if stop is not None:
        return max(stop, last)
    what = "failure" if times.max() == last else "row"
    table.notes.append(f"Without --end, observation ends at the last {what}.")
    if times.max() == zero:
        raise InputError("no time was observed: give the end of observation")
    return float(times.max())


def _settle_open_outages(table: Table, rows: FailureRows) -> None:
    """Gives each open outage its length so far, and says which lengths are unknown."""
    so_far = np.fmax(rows.lengths, rows.end - rows.starts)
    # If observation ends where the outage begins, a length of 0 would flatter the MTTR.
    has_lasted = rows.is_open & (so_far > 0)
    rows.lengths[has_lasted] = so_far[has_lasted]
    if still_open := int(rows.is_open.sum()):
        effect = "The time so far counts as repair time"
        if not has_lasted.any():
            effect = "Give --end, so that the time so far counts as repair time"
        table.notes.append(f"{count(still_open, 'outage')} had not ended by the end. {effect}.")
    unknown = np.isnan(rows.lengths)
    if not unknown.all() or table.repair_columns:
        repairs.note_missing(table, int(np.count_nonzero(unknown & ~rows.is_open)))


def _on_one_clock(rows: FailureRows, unit: str) -> FailureData:
    times = np.sort(rows.starts[rows.is_counted])
    known = rows.lengths[~np.isnan(rows.lengths)]
    data = FailureData.from_times(times, rows.end, repairs=known, unit=unit)
    return replace(data, open_outages=int(rows.is_open.sum()))
