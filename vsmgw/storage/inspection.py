"""Looks at single meters in a store of any size. Each call reads a bounded number of rows."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from vsmgw.metering.periods import Period
from vsmgw.storage.journal import Rejected

# Some readers send each value as a reading of its own, so a code is sought among so many.
READINGS_OF_ONE_ROUND = 64
# Only a reading whose status is not "ok" has this in its body.
STATUS_KEY = b'"status":'


class StoredReading(NamedTuple):
    """One reading of a meter that the caller knows."""

    time_us: int
    body: bytes


class OldestReading(NamedTuple):
    """Its own time, and when the concentrator committed it."""

    time_us: int
    stored_us: int


class Slot(NamedTuple):
    """The first and the last reading of a period. They are the same if it has only one."""

    first: StoredReading
    last: StoredReading


class Flagged(NamedTuple):
    """What a search through the newest readings of a period found."""

    searched: int
    # The time of the oldest reading that was searched.
    oldest_us: int | None
    flagged: int
    # The newest of the flagged ones, newest first.
    readings: list[StoredReading]


class Conflict(NamedTuple):
    """Two bodies for one time. `stored` is None if that reading is gone."""

    time_us: int
    stored: bytes | None
    kept_aside: bytes


class Inspector(Protocol):
    """Answers the console's questions about meters. It blocks, and writes nothing."""

    def newest(self, meter: str, period: Period, limit: int) -> list[StoredReading]:
        """Newest first."""

    def slots(self, meter: str, code: str, edges_us: Sequence[int]) -> list[Slot]:
        """Of the readings with this OBIS code between each two edges, where there are any."""

    def flagged(self, meter: str, period: Period, *, search: int, limit: int) -> Flagged:
        """Looks through the newest `search` readings for those with a status."""

    def conflicts(self, meter: str, limit: int) -> list[Conflict]:
        """Newest first."""

    def quarantine(self, shard: str, meter: str) -> list[Rejected]:
        """Newest first. A journal keeps only a few entries of each meter."""

    def oldest(self) -> dict[str, OldestReading]:
        """Of every meter that has a reading."""


def column_pattern(code: str) -> bytes:
    """What a layout holds if it has this code, once a comma is put before it."""
    return f",{code}=".encode()
