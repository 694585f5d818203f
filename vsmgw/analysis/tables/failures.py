"""From a table in which each row is one failure, or one event, to failure data."""

from dataclasses import replace
from datetime import time

import numpy as np

from vsmgw.analysis.tables import outages, repairs
from vsmgw.analysis.tables.axis import (
    TimeAxis,
    check_bounds,
    check_starts_near_zero,
    is_date_bound,
    lead_column,
    read_times,
    time_axis,
)
from vsmgw.analysis.tables.filters import Filter, passing
from vsmgw.analysis.tables.fleets import with_hosts
from vsmgw.analysis.tables.options import TableOptions
from vsmgw.analysis.tables.outages import FailureRows
from vsmgw.analysis.tables.pairing import pair_up
from vsmgw.analysis.tables.states import note_mixed_kinds, require_only_failures, select_states
from vsmgw.analysis.tables.table import Table
from vsmgw.durations import SECONDS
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
    all_hosts = hosts.cells if hosts else []
    table.keep(is_failure)
    if states is None:
        note_mixed_kinds(table)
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
    has_ends = not np.isnan(spans).all()
    rows = FailureRows(
        starts - zero,
        lengths,
        is_open,
        is_counted=np.ones(len(starts), dtype=bool),
        end=stop - zero,
        can_overlap=has_ends or _has_times_of_day(table, axis, times),
    )
    has_repeats = outages.drop_repeats(table, rows)
    if states is None and not has_repeats:
        table.columns.pop("incident", None)
    if axis.epoch:
        outages.cut_at_start(table, rows)
        if is_date_bound(options.end):
            outages.cut_at_end(table, rows)
        outages.check_window(times - zero, rows)
    _settle_open_outages(table, rows)
    if axis.epoch and options.start is None and 0 in rows.starts:
        rows.is_counted[np.argmin(rows.starts)] = False
        table.notes.append(
            "Without --start, the first failure starts the clock and is not counted."
        )
    elif axis.epoch and options.start is None:
        table.notes.append("Without --start, observation begins at the first row.")

    # Where time is summed over hosts, their outages add up, also those at one time.
    is_summed = options.fleet_size is not None or bool(hosts and hosts.chosen)
    cut = rows if is_summed else outages.without_overlaps(rows, [np.arange(len(rows.starts))])
    outages.note_overlaps(table, rows, cut, axis.unit)
    is_calendar = axis.epoch is not None or has_ends
    data = replace(_on_one_clock(cut, axis.unit), includes_down_time=is_calendar)
    return with_hosts(data, table, rows, all_hosts, options)


def _has_times_of_day(table: Table, axis: TimeAxis, times: Floats) -> bool:
    if axis.epoch is None:
        return False
    days = times * SECONDS[axis.unit] / SECONDS["d"]
    # Daylight saving moves midnight by an hour.
    has_times = axis.epoch.time() != time.min or np.abs(days - days.round()).max() > 1 / 23
    if not has_times and table.repair_columns and len(np.unique(times)) < len(times):
        table.notes.append("The dates have no time of day, so outages of one day were added up.")
    return bool(has_times)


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
    if stop is not None and is_date_bound(options.end):
        if stop <= zero:
            raise InputError("--end must lie after --start, or without that after the first row")
        return stop
    # Dates before --start are left out later.
    check_bounds(lead_column(table), starts.clip(zero) if axis.epoch else starts, last, zero, stop)
    if stop is not None:
        return max(stop, last)
    what = "failure" if times.max() == last else "row"
    table.notes.append(f"Without --end, observation ends at the last {what}.")
    if times.max() <= zero:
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
    lengths = rows.lengths[np.argsort(rows.starts, kind="stable")]
    known = lengths[~np.isnan(lengths)]
    data = FailureData.from_times(times, rows.end, repairs=known, unit=unit)
    return replace(data, open_outages=int(rows.is_open.sum()))
