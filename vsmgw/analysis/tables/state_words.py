"""What the words in a column such as `status` say about their rows."""

from collections.abc import Iterable
from enum import Enum, auto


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


FAILURES = (State.FAILED, State.DOWN, State.BEGUN)
RECOVERIES = (State.UP, State.GONE)
# What the readers of event logs write.
FINDINGS = {
    "failed": State.FAILED,
    # The same outage, if the caller counts unhealthy spells.
    "failed while unhealthy": State.DOWN,
    "unhealthy": State.OTHER,
    "healthy": State.UP,
    "started": State.UP,
    "removed": State.GONE,
    "other": State.OTHER,
    "unknown": State.UNKNOWN,
}

FAILED_WORDS = {"fail", "failed", "failure", "die", "died", "crash", "crashed", "error"}
FAILED_WORDS |= {"fatal", "fault", "ausfall", "fehler"}
# A list of failures does not have these.
UP_WORDS = {"up", "online", "available", "healthy"}
# The result of a check, or else that of a failure's repair.
CHECK_WORDS = {"ok", "pass", "passed", "success"}
# A row of their own in a log of alerts, or else the state of a failure in a list of tickets.
TICKET_WORDS = {"resolved", "recovered", "restored", "repaired", "closed", "cleared", "behoben"}
TICKET_WORDS |= {"acknowledged"}
# A kind of failure in one table, and no failure in another.
DOUBTFUL_WORDS = {"restart", "repair", "info", "debug", "notice", "warn", "warning"}
DOUBTFUL_WORDS |= {"create", "destroy", "stop", "stopped", "kill"}
# Only one of each pair is a failure, but nothing says which.
FLAGS = ({"0", "1"}, {"0.0", "1.0"}, {"true", "false"}, {"yes", "no"})

_BEGINS = {"start", "started", "begin", "beginn", "anfang"}
_ENDS = {"end", "ended", "ende"}
_OPPOSITES = ({"start", "stop"}, {"started", "stopped"}, {"up", "down"})
_WORDS = {
    State.FAILED: FAILED_WORDS,
    State.DOWN: {"down", "offline", "unavailable", "unhealthy", "outage", "problem", "firing"}
    | {"triggered", "ausgefallen", "störung"},
    State.UP: UP_WORDS | CHECK_WORDS | TICKET_WORDS | _BEGINS | {"recovery", "running"},
    State.GONE: {"removed", "paused"},
    # Last, since `acknowledged` is a ticket's word but ends nothing.
    State.OTHER: {"acknowledged", "maintenance", "resumed"},
}
_STATE_OF = {word: state for state, words in _WORDS.items() for word in words}


def vocabulary(cells: Iterable[str]) -> dict[str, State]:
    """The state for each distinct cell, in lower case."""
    words = {cell.casefold() for cell in cells}
    states = {word: _STATE_OF.get(word, State.UNKNOWN) for word in words}
    # `Outage start` and `Outage end` differ in their last word.
    begins = [word for word in words if _last_word(word) in _BEGINS]
    ends = [word for word in words if _last_word(word) in _ENDS]
    if len(begins) == len(ends) == 1 and set(states.values()).isdisjoint(FAILURES):
        states[begins[0]] = State.BEGUN
        states[ends[0]] = State.UP
    return states


def speaks_plainly(states: dict[str, State]) -> bool:
    """Whether the words are those of a monitor, which no list of failures would have."""
    if states.keys() & UP_WORDS or State.BEGUN in states.values():
        return True
    return State.DOWN in states.values() and bool(states.keys() & {"ok", "recovery"})


def looks_like_states(samples: list[str]) -> bool:
    states = set(vocabulary(samples).values())
    return ends_in_opposites(samples) or (State.UP in states and not states.isdisjoint(FAILURES))


def ends_in_opposites(cells: Iterable[str]) -> bool:
    """As `shop is up` and `shop is down` do."""
    return {_last_word(cell) for cell in cells} in _OPPOSITES


def _last_word(cell: str) -> str:
    return cell.casefold().rpartition(" ")[2]
