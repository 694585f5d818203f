"""Decides which rows are failures, in tables with Down and Up, Start and End, `die` and `start`.

A column such as `status` is one of three things:

1. A remark on failures, if nothing in it hints at another kind of row. Every row counts.
2. A monitor's states, if it speaks plainly and has only known words. Only its failures count.
3. In doubt. The caller has to name the failures with a filter, and what is named counts.
"""

import re
from dataclasses import dataclass

import numpy as np

from vsmgw.analysis.tables import state_words
from vsmgw.analysis.tables.filters import Filter, passing
from vsmgw.analysis.tables.names import words_of
from vsmgw.analysis.tables.state_words import (
    FAILURES,
    RECOVERIES,
    State,
    speaks_plainly,
    vocabulary,
)
from vsmgw.analysis.tables.table import Column, Mask, Table, is_missing, tally
from vsmgw.errors import InputError

_NOT_ZERO = re.compile("[1-9]")


@dataclass
class States:
    """The state of each row, and the column that told it."""

    column: Column
    of_row: list[State]
    # Before any filter. A record that shows no recoveries cannot show that one is missing.
    shows_recoveries: bool

    def are(self, *states: State) -> Mask:
        return np.array([state in states for state in self.of_row], dtype=bool)


def select_states(table: Table, filters: list[Filter]) -> States | None:
    """Applies the filters to a table with states. Without states, it leaves the table alone."""
    states = _read_states(table)
    if states is None:
        return None
    passes = passing(filters, len(table))
    telling = _telling_columns(table, states)
    if _names_failures(filters, telling):
        if (passes & states.are(State.UP)).any():
            states.shows_recoveries = False  # The caller takes them for failures.
        for index in np.flatnonzero(passes & ~states.are(*FAILURES)):
            states.of_row[index] = State.FAILED
    else:
        _refuse_doubt(table, states, passes & ~_is_sure(table, states))
    on_all_rows = [
        each
        for each in filters
        if each.column not in telling and not _is_only_for_failures(table, states, each)
    ]
    kept = passes | (states.are(*RECOVERIES) & passing(on_all_rows, len(table)))
    table.keep(kept)
    of_row = [state for state, is_kept in zip(states.of_row, kept, strict=True) if is_kept]
    return States(states.column.only(kept), of_row, states.shows_recoveries)


def require_only_failures(table: Table, filters: list[Filter]) -> None:
    """For a table with gaps or failure numbers, whose rows are not paired."""
    states = _read_states(table)
    if states and not _names_failures(filters, _telling_columns(table, states)):
        _refuse_doubt(table, states, passing(filters, len(table)) & ~states.are(*FAILURES))


def note_mixed_kinds(table: Table) -> None:
    """Where every row counts, says so if some rows look unlike the others."""
    for column in table.kinds:
        if len(set(column.cells)) > 1:
            table.notes.append(
                f"Every row counts as a failure, whatever its {column.name}: "
                f"{tally(column.cells)}. To choose among them, give --where."
            )


def _read_states(table: Table) -> States | None:
    if table.is_event_log:
        column = table.kinds[0]
        state_of = state_words.FINDINGS
    elif candidates := [each for each in table.kinds if not _is_remark(table, each)]:
        column = min(candidates, key=_vagueness)
        state_of = vocabulary(column.cells)
    else:
        return None
    of_row = [state_of[cell.casefold()] for cell in column.cells]
    return States(column, of_row, State.UP in of_row)


def _vagueness(column: Column) -> tuple[bool, int]:
    """Of `Event` with Up and Down, and `Reason` with OK and Timeout, the first says more."""
    state_of = vocabulary(column.cells)
    return not speaks_plainly(state_of), list(state_of.values()).count(State.UNKNOWN)


def _is_remark(table: Table, column: Column) -> bool:
    """Whether every row is a failure, whatever the column says."""
    if speaks_plainly(vocabulary(column.cells)):
        return False
    if "number" in table.columns:
        return True
    on_repaired_rows = {cell.casefold() for cell in column.only(_has_own_repair(table)).cells}
    return _hints_at_other_rows(table, column) <= on_repaired_rows


def _hints_at_other_rows(table: Table, column: Column) -> set[str]:
    """The column's words that may mark a row which is no failure."""
    state_of = vocabulary(column.cells)
    words = set(state_of)
    is_category = bool({"type", "kind", "level"}.intersection(words_of(column.name)))
    if state_words.ends_in_opposites(words) or (words in state_words.FLAGS and not is_category):
        return words
    failing = {word for word in words if state_of[word] in FAILURES}
    if not failing:
        return words & state_words.CHECK_WORDS
    hints = words - failing
    # Beside Down, an unknown word may be Up in another language.
    if words.isdisjoint({"down", "offline"}):
        unknown = {word for word in words if state_of[word] is State.UNKNOWN}
        hints -= unknown - state_words.DOUBTFUL_WORDS
    if _lists_tickets(table, [state_of[cell.casefold()] for cell in column.cells]):
        hints -= state_words.TICKET_WORDS
    return hints


def _lists_tickets(table: Table, states: list[State]) -> bool:
    """In a log of alerts, rows have no end of their own, and each recovery follows a failure."""
    failures = sum(1 for state in states if state in FAILURES)
    return bool(table.repair_columns) or states.count(State.UP) > failures + 1


def _has_own_repair(table: Table) -> Mask:
    """The rows with an end, or with a repair time above 0."""
    found = np.zeros(len(table), dtype=bool)
    for column in table.repair_columns:
        found |= [bool(_NOT_ZERO.search(cell)) for cell in column.cells]
    return found


def _telling_columns(table: Table, states: States) -> list[Column]:
    return table.kinds if table.is_event_log else [states.column]


def _names_failures(filters: list[Filter], telling: list[Column]) -> bool:
    return any(each.names_values and each.column in telling for each in filters)


def _is_sure(table: Table, states: States) -> Mask:
    """The rows that can be counted, or left out, without asking."""
    is_failure = states.are(*FAILURES)
    if not table.is_event_log and not speaks_plainly(vocabulary(states.column.cells)):
        return is_failure
    return is_failure | ~(states.are(State.UNKNOWN) | _has_own_repair(table))


def _refuse_doubt(table: Table, states: States, in_doubt: Mask) -> None:
    if not in_doubt.any():
        return
    about = _telling_columns(table, states)[-1]
    raise InputError(
        f"not every row is sure to be a failure, as {about.name} has "
        f"{tally(about.only(in_doubt).cells)}: choose the failures with "
        f"--where '{about.name}=VALUE' or '{about.name}~TEXT', or all rows with '{about.name}~'"
    )


def _is_only_for_failures(table: Table, states: States, where: Filter) -> bool:
    """True of a filter on the reason, and false of one that tells hosts apart."""
    column = where.column
    if column in (table.columns.get("hosts"), table.columns.get("incident")):
        return False
    recoveries = states.are(*RECOVERIES)
    values = {cell for cell in column.only(recoveries).cells if not is_missing(cell)}
    # `OK` and `Started` name no host.
    names = [word for word, state in vocabulary(values).items() if state is State.UNKNOWN]
    if not names:
        return True
    if (where.passes & recoveries).any() or values & set(column.only(states.are(*FAILURES)).cells):
        return False
    if len(names) > 1:
        raise InputError(
            f"the filter on {column.name} would leave out every recovery: "
            f"give --hosts {column.name!r} if it names hosts, "
            f"or else leave out the other failures with --where '{column.name}!=VALUE'"
        )
    table.notes.append(
        f"Recoveries were used in spite of the filter, as their {column.name} is always "
        f"{names[0][:50]!r}. If that is another host, give --hosts {column.name!r}."
    )
    return True
