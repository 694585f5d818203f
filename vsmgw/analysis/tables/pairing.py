"""Pairs each failure with the next recovery of the same host."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from vsmgw.analysis.tables.numbers import is_number
from vsmgw.analysis.tables.state_words import FAILURES, State
from vsmgw.analysis.tables.states import States
from vsmgw.analysis.tables.table import Column, Mask, Table, is_missing, rows_named, tally
from vsmgw.reliability.data import Floats
from vsmgw.report.wording import count


@dataclass
class Pairs:
    """For each row: whether a failure begins in it, when that ended, and whether it goes on."""

    is_failure: Mask
    recovered: Floats
    is_open: Mask


def pair_up(table: Table, states: States, times: Floats) -> Pairs:
    pairs = Pairs(states.are(*FAILURES), np.full(len(times), np.nan), np.zeros(len(times), bool))
    if not states.shows_recoveries:
        _note(table, states, pairs, [])
        return pairs
    keys = _keys(table)
    # Rows of one moment keep their order, also in a file that has the newest first.
    direction = -1 if times[0] > times[-1] else 1
    order = np.lexsort((direction * np.arange(len(times)), times))
    has_own_ends = bool(table.repair_columns)
    going_on: dict[object, list[int]] = defaultdict(list)
    # For each row that repeats or ends an outage, the row in which that began.
    repeats: dict[int, int] = {}
    ends: dict[int, int] = {}
    for index in order.tolist():
        state = states.of_row[index]
        outages = going_on[keys[index]]
        if state is State.DOWN and outages and not has_own_ends:
            pairs.is_failure[index] = False
            repeats[index] = outages[-1]
        elif state is State.BEGUN:
            outages.append(index)
        elif state in FAILURES:
            outages[:] = [index]
        elif state is State.UP and outages:
            ends[index] = outages.pop()
            pairs.recovered[ends[index]] = times[index]
        elif state is State.GONE:
            outages.clear()
    for outages in going_on.values():
        pairs.is_open[outages] = True
    for column in table.possible_hosts:
        if column.name != states.column.name:
            _require_same(column, repeats | _ends_that_name_a_host(column, states, ends))
    _note(table, states, pairs, sorted(states.column.rows[index] for index in repeats))
    return pairs


def _keys(table: Table) -> list[object]:
    """What ties a recovery to its failure: the incident if rows share one, or else the host."""
    incidents = table.columns.get("incident")
    if incidents and len(set(incidents.cells)) == len(table):
        del table.columns["incident"]
        incidents = None
    columns = [column.cells for column in (table.columns.get("hosts"), incidents) if column]
    return list(zip(*columns, strict=True)) if columns else [None] * len(table)


def _ends_that_name_a_host(column: Column, states: States, ends: dict[int, int]) -> dict[int, int]:
    """A recovery's `OK` is no name, while a word that a failure has too may be one."""
    of_failures = set(column.only(states.are(*FAILURES)).cells)
    names = {cell for cell in of_failures if not is_number(cell)}
    return {end: start for end, start in ends.items() if column.cells[end] in names}


def _require_same(column: Column, start_of: dict[int, int]) -> None:
    """Rows that were taken for one outage must not differ in a column that may name the host."""
    for index, start in start_of.items():
        cells = {column.cells[index], column.cells[start]}
        if len(cells) > 1 and not any(map(is_missing, cells)):
            raise column.error(
                index,
                f"unlike in row {column.rows[start]}, where the outage began: give "
                f"--hosts {column.name!r} if it names what failed, "
                f"or else --where '{column.name}~'",
            )


def _note(table: Table, states: States, pairs: Pairs, repeated: list[int]) -> None:
    name = states.column.name
    failures = states.column.only(pairs.is_failure).cells
    text = f"By {name}, the failures are {tally(failures)}." if failures else "No row is a failure."
    if others := states.column.only(~states.are(*FAILURES)).cells:
        text += f" Not counted: {tally(others)}."
    if ended := np.count_nonzero(~np.isnan(pairs.recovered)):
        text += f" Those rows give the ends of {count(int(ended), 'outage')}."
    table.notes.append(text)
    if repeated:
        table.notes.append(f"Not counted, as the outage had begun before: {rows_named(repeated)}.")
