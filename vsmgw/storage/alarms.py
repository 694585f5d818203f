"""Alarms about lost or doubled data, which the concentrator's store keeps until acknowledged."""

from typing import Protocol

import msgspec

# The causes. These names are stored.
# The store lacks readings that no journal has any more. Its host is empty.
MISSED = "missed"
# A host that had a journal has begun a new one.
NEW_JOURNAL = "new_journal"
# The store has more of a journal than its host has.
OVERTAKEN = "overtaken"
# Two processes forward as one host.
COPIED = "copied"
# The database has lost the end of a journal.
SHORTENED = "shortened"

# In the order of the fields of `Alarm`.
ALARM_COLUMNS = "host, cause, raised_us, readings, newest_us"


class Alarm(msgspec.Struct, frozen=True):
    """There is at most one for each host and cause."""

    # Its service name, such as h1.
    host: str
    cause: str
    raised_us: int
    # How many are concerned, where that is known.
    readings: int = 0
    # The time of the newest reading that the store had of this host's gateways.
    newest_us: int | None = None


class AlarmStore(Protocol):
    """Keeps alarms across restarts, for all replicas."""

    async def add(self, alarm: Alarm) -> None:
        """An earlier one of the same host and cause stays as it is."""

    async def all(self) -> list[Alarm]: ...

    async def take_all(self) -> list[Alarm]:
        """Deletes them."""
