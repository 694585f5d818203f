"""Single failures on one clock, and what keeps a table from counting the same time twice."""

from dataclasses import dataclass, replace

import numpy as np

from vsmgw.analysis.tables.axis import lead_column
from vsmgw.analysis.tables.table import Indices, Mask, Table, is_missing, rows_named
from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats
from vsmgw.report.wording import count, span


@dataclass
class FailureRows:
    """Single failures on a clock that runs from 0 to `end`, one for each row of a table."""

    starts: Floats
    # NaN where unknown.
    lengths: Floats
    is_open: Mask
    # False for a failure that only starts the clock.
    is_counted: Mask
    end: float
    # Whether the clock is a calendar, on which the rows are exact enough to show an overlap.
    can_overlap: bool

    def keep(self, kept: Mask, table: Table) -> None:
        """Drops the other rows, here and in the table."""
        self.starts = self.starts[kept]
        self.lengths = self.lengths[kept]
        self.is_open = self.is_open[kept]
        self.is_counted = self.is_counted[kept]
        table.keep(kept)


def drop_repeats(table: Table, rows: FailureRows) -> bool:
    """Counts rows once if they agree and share an id. Says whether there were any."""
    ids = table.columns.get("incident")
    # Failures may well share a day or a whole number, and a row with nothing else shows no more.
    says_little = not (rows.can_overlap or table.repair_columns)
    if "times" not in table.columns or table.columns.keys() & {"gaps", "number"} or says_little:
        return False
    if len(np.unique(rows.starts)) == len(rows.starts):
        return False
    cells = list(zip(*(column.cells for column in table.columns.values()), strict=True))
    is_repeat = np.zeros(len(cells), dtype=bool)
    seen = set()
    # Of equal rows, only one was paired with the recovery, and that one must stay.
    for index in np.argsort(np.isnan(rows.lengths) & ~rows.is_open, kind="stable").tolist():
        is_repeat[index] = cells[index] in seen
        seen.add(cells[index])
    has_id = np.array([not is_missing(cell) for cell in ids.cells] if ids else False)
    lead = lead_column(table)
    if counted := lead.only(is_repeat & ~has_id).rows:
        table.notes.append(
            f"Counted, though the same as another row in all columns used: {rows_named(counted)}."
        )
    if dropped := lead.only(is_repeat & has_id).rows:
        table.notes.append(f"Left out as repeats with the same id: {rows_named(dropped)}.")
        rows.keep(~(is_repeat & has_id), table)
    return bool(dropped)


def cut_at_start(table: Table, rows: FailureRows) -> None:
    """Leaves out what was over by time 0. An outage that goes on then counts from there."""
    is_early = rows.starts < 0
    reaches_in = is_early & (rows.is_open | (rows.starts + rows.lengths > 0))
    lead = lead_column(table)
    if reaching := lead.only(reaches_in).rows:
        table.notes.append(
            f"Down since before --start, and counted from it: {rows_named(reaching)}."
        )
    rows.lengths[reaches_in] = np.maximum(rows.lengths + rows.starts, 0)[reaches_in]
    rows.starts[reaches_in] = 0
    _leave_out(table, rows, is_early & ~reaches_in, "before --start")


def cut_at_end(table: Table, rows: FailureRows) -> None:
    """Leaves out what began later. An outage that goes on at the end is an open one."""
    _leave_out(table, rows, rows.starts > rows.end, "after --end")
    overrun = rows.starts + rows.lengths - rows.end
    reaches_out = (rows.starts < rows.end) & (overrun > 1e-9 * rows.end)
    rows.lengths[reaches_out] -= overrun[reaches_out]
    rows.is_open |= reaches_out


def _leave_out(table: Table, rows: FailureRows, is_outside: Mask, where: str) -> None:
    if outside := lead_column(table).only(is_outside).rows:
        table.notes.append(f"Left out as failures {where}: {rows_named(outside)}.")
        rows.keep(~is_outside, table)


def check_window(times: Floats, rows: FailureRows) -> None:
    """A wrong year must not pass for a time without failures. `times` are those of all rows."""
    if not len(rows.starts) and (times.max() < 0 or times.min() > rows.end):
        raise InputError(
            "every row lies outside --start and --end: correct those, "
            "or if nothing failed between them, give a table with only its header"
        )


def without_overlaps(rows: FailureRows, groups: list[Indices]) -> FailureRows:
    """Each outage keeps the time that it adds to the earlier ones of its group."""
    if not rows.can_overlap:
        return rows
    lengths = rows.lengths.copy()
    for group in groups:
        known = group[~np.isnan(lengths[group])]
        order = known[np.argsort(rows.starts[known], kind="stable")]
        starts = rows.starts[order]
        down_until = np.maximum.accumulate(starts + lengths[order])
        shared = down_until[:-1] - starts[1:]
        # Rounding must not make an overlap of outages that only touch.
        shared[shared < 1e-12 * rows.end] = 0
        lengths[order[1:]] = np.maximum(lengths[order[1:]] - shared, 0)
    return replace(rows, lengths=lengths)


def note_overlaps(table: Table, rows: FailureRows, cut: FailureRows, unit: str) -> None:
    """`cut` is what `without_overlaps` made of the rows."""
    if overlapping := int(np.count_nonzero(cut.lengths < rows.lengths)):
        mean = float(np.nanmean(rows.lengths))
        table.notes.append(
            f"{count(overlapping, 'outage')} began during another. Shared time counts once, so the "
            f"down-time is {span(np.nansum(cut.lengths), unit)}, and the MTTR is what a failure "
            f"adds to it. The mean outage on its own lasted {span(mean, unit)}."
        )
