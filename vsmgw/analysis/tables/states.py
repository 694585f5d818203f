"""Tables in which only some rows are failures: Down and Up, Start and End, `die` and `start`.

A column's words sort the rows into failures, recoveries and others. Then each failure is paired
with the next recovery of the same host. A word that is not known is never guessed at: the caller
has to choose the failures with a filter.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from vsmgw.analysis.tables.filters import Filter, passing
from vsmgw.analysis.tables.names import words_of
from vsmgw.analysis.tables.table import Column, Mask, Table, rows_named, tally
from vsmgw.errors import InputError
from vsmgw.reliability.data import Floats
from vsmgw.report.wording import count


class State(Enum):
    """What a row says about its host."""

    # Each such row is a failure.
    FAILED = auto()
    # A failure, unless the host was down already.
    DOWN = auto()
    # A failure that may overlap with others, and has an end of its own.
    BEGUN = auto()
    UP = auto()
    # No longer watched, so an outage ends with an unknown length.
    GONE = auto()
    OTHER = auto()
    UNKNOWN = auto()


# Where every row has one of these, it may as well be the result of a failure's repair.
_OF_A_CHECK = {"ok", "pass", "passed", "success"}
# These alone show that a row is no failure. A list of failures does not have them.
_SURELY_UP = {"up", "online", "available", "healthy"} | _OF_A_CHECK
# In a list of tickets, these are the state of a failure and not a row of their own.
_TICKET_WORDS = {"resolved", "recovered", "restored", "repaired", "closed", "cleared", "behoben"}
_BEGINS = {"start", "started", "begin", "beginn", "anfang"}
_ENDS = {"end", "ended", "ende"}
# Only one of each pair is a failure, but nothing says which.
_FLAGS = ({"0", "1"}, {"0.0", "1.0"}, {"true", "false"}, {"yes", "no"})
_OPPOSITES = ({"start", "stop"}, {"started", "stopped"}, {"up", "down"})
_WORDS = {
    State.FAILED: {"fail", "failed", "failure", "die", "died", "crash", "crashed", "error"}
    | {"fatal", "fault", "ausfall", "fehler"},
    State.DOWN: {"down", "offline", "unavailable", "unhealthy", "outage", "problem", "firing"}
    | {"triggered", "ausgefallen", "störung"},
    State.UP: _SURELY_UP | _TICKET_WORDS | _BEGINS | {"recovery", "restart", "running", "repair"},
    State.GONE: {"removed", "destroy", "paused"},
    State.OTHER: {"other", "info", "debug", "notice", "warn", "warning", "acknowledged"}
    | {"maintenance", "resumed", "create", "stop", "stopped", "kill"},
}
_STATE_OF = {word: state for state, words in _WORDS.items() for word in words}
_FAILURES = (State.FAILED, State.DOWN, State.BEGUN)
_HARMLESS = (State.UP, State.GONE, State.OTHER)


@dataclass
class States:
    """The state of each row, and the column that told it."""

    column: Column
    of_row: list[State]

    def are(self, *states: State) -> Mask:
        return np.array([state in states for state in self.of_row], dtype=bool)


@dataclass
class Pairs:
    """For each row: whether a failure begins in it, when that ended, and whether it goes on."""

    is_failure: Mask
    recovered: Floats
    is_open: Mask


def looks_like_states(samples: list[str]) -> bool:
    states = set(_vocabulary(samples).values())
    return _ends_in_opposites(samples) or (State.UP in states and not states.isdisjoint(_FAILURES))


def _ends_in_opposites(cells: Iterable[str]) -> bool:
    """As `shop is up` and `shop is down` do."""
    return {_last_word(cell) for cell in cells} in _OPPOSITES


def _last_word(cell: str) -> str:
    return cell.casefold().rpartition(" ")[2]


def _vocabulary(cells: list[str]) -> dict[str, State]:
    """The state for each distinct cell."""
    # `Outage start` and `Outage end` differ in their last word.
    last_words = {cell: _last_word(cell) for cell in set(cells)}
    states = {cell: _STATE_OF.get(cell.casefold(), State.UNKNOWN) for cell in last_words}
    begins = [cell for cell, word in last_words.items() if word in _BEGINS]
    ends = [cell for cell, word in last_words.items() if word in _ENDS]
    if len(begins) == len(ends) == 1 and set(states.values()).isdisjoint(_FAILURES):
        states[begins[0]] = State.BEGUN
        states[ends[0]] = State.UP
    words = {cell.casefold() for cell in states}
    if words <= _OF_A_CHECK or (words in _OPPOSITES and "down" not in words):
        return dict.fromkeys(states, State.UNKNOWN)
    return states


def select_states(table: Table, filters: list[Filter]) -> States | None:
    """Applies the filters to a table with states. Without states, it leaves the table alone."""
    column = _state_column(table)
    if column is None:
        return None
    vocabulary = _vocabulary(column.cells)
    states = States(column, [vocabulary[cell] for cell in column.cells])
    passes = passing(filters, len(table))
    telling = table.kinds if table.is_event_log else [column]
    is_picked = any(each.names_values and each.column in telling for each in filters)
    recoveries = states.are(State.UP, State.GONE)
    if is_picked:
        if not (passes & ~recoveries).any():
            return None  # The caller counts the restarts themselves.
        for index in np.flatnonzero(passes & states.are(State.OTHER, State.UNKNOWN)):
            states.of_row[index] = State.FAILED
    elif (unknown := passes & states.are(State.UNKNOWN)).any():
        about = telling[-1]
        raise InputError(
            f"not every row is sure to be a failure, as {about.name} has "
            f"{tally(about.only(passes if table.is_event_log else unknown).cells)}: "
            f"choose the failures with --where '{about.name}=VALUE' or '{about.name}~TEXT'"
        )
    # A filter that no recovery passes, such as one on the reason, is meant for the failures.
    on_all_rows = [each for each in filters if (each.passes & recoveries).any()]
    kept = passes | (recoveries & passing(on_all_rows, len(table)))
    table.keep(kept)
    of_row = [state for state, is_kept in zip(states.of_row, kept, strict=True) if is_kept]
    return States(column.only(kept), of_row)


def _state_column(table: Table) -> Column | None:
    if table.is_event_log:
        return table.kinds[0]
    mixed = [column for column in table.kinds if _mixes_states(table, column)]
    # Of `Event` with Up and Down, and `Reason` with OK and Timeout, the first says more.
    return min(mixed, key=_unknown_words, default=None)


def _unknown_words(column: Column) -> int:
    return list(_vocabulary(column.cells).values()).count(State.UNKNOWN)


def _mixes_states(table: Table, column: Column) -> bool:
    vocabulary = _vocabulary(column.cells)
    words = {cell.casefold() for cell in vocabulary}
    if words & _SURELY_UP or _ends_in_opposites(words):
        return True
    if words in _FLAGS and not set(words_of(column.name)) & {"type", "kind", "level"}:
        return True
    states = [vocabulary[cell] for cell in column.cells]
    # Beside Down, an unknown word may be Up in another language.
    says_down = words & {"down", "offline"}
    if says_down and State.UNKNOWN in states and not _has_own_end(table):
        return True
    failures = sum(1 for state in states if state in _FAILURES)
    harmless = {cell.casefold() for cell, state in vocabulary.items() if state in _HARMLESS}
    if not failures or not harmless:
        return False
    if harmless <= _TICKET_WORDS | {"acknowledged"}:
        # Rows of recoveries are no more than the failures, and have no end of their own.
        return not _has_own_end(table) and states.count(State.UP) <= failures + 1
    return True


def _has_own_end(table: Table) -> bool:
    return bool(table.columns.keys() & {"recovered", "repairs", "downtime"})


def pair_up(table: Table, states: States, times: Floats) -> Pairs:
    pairs = Pairs(states.are(*_FAILURES), np.full(len(times), np.nan), np.zeros(len(times), bool))
    if State.UP not in states.of_row:
        # A record that shows no recoveries cannot show that one is missing.
        _note(table, states, pairs, [])
        return pairs
    keys = _keys(table)
    # Rows of one moment keep their order, also in a file that has the newest first.
    direction = -1 if times[0] > times[-1] else 1
    order = np.lexsort((direction * np.arange(len(times)), times))
    going_on: dict[object, list[int]] = defaultdict(list)
    repeated = []
    for index in order.tolist():
        state = states.of_row[index]
        outages = going_on[keys[index]]
        if state is State.DOWN and outages and not _has_own_end(table):
            pairs.is_failure[index] = False
            repeated.append(states.column.rows[index])
        elif state is State.BEGUN:
            outages.append(index)
        elif state in _FAILURES:
            outages[:] = [index]
        elif state is State.UP and outages:
            pairs.recovered[outages.pop()] = times[index]
        elif state is State.GONE:
            outages.clear()
    for outages in going_on.values():
        pairs.is_open[outages] = True
    _note(table, states, pairs, sorted(repeated))
    return pairs


def _keys(table: Table) -> list[object]:
    """What ties a recovery to its failure: the incident if rows share one, or else the host."""
    incidents = table.columns.get("incident")
    if incidents and len(set(incidents.cells)) == len(table):
        del table.columns["incident"]
        incidents = None
    columns = [column.cells for column in (table.columns.get("hosts"), incidents) if column]
    return list(zip(*columns, strict=True)) if columns else [None] * len(table)


def _note(table: Table, states: States, pairs: Pairs, repeated: list[int]) -> None:
    name = states.column.name
    failures = states.column.only(pairs.is_failure).cells
    text = f"By {name}, the failures are {tally(failures)}." if failures else "No row is a failure."
    if others := states.column.only(~states.are(*_FAILURES)).cells:
        text += f" Not counted: {tally(others)}."
    if ended := np.count_nonzero(~np.isnan(pairs.recovered)):
        text += f" Those rows give the ends of {count(int(ended), 'outage')}."
    table.notes.append(text)
    if repeated:
        table.notes.append(f"Not counted, as the outage had begun before: {rows_named(repeated)}.")


def note_mixed_kinds(table: Table) -> None:
    """Where every row counts, says so if some rows look unlike the others."""
    for column in table.kinds:
        if len(set(column.cells)) > 1:
            table.notes.append(
                f"Every row counts as a failure, whatever its {column.name}: "
                f"{tally(column.cells)}. To choose among them, give --where."
            )
