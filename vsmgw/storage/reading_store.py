"""The concentrator's store: each (meter, time) once, with the signature that it came under.

The first body of a (meter, time) stands. The same again is a duplicate. Other bytes are kept aside
as a variant, so that their batch's signature can still be verified. A variant whose values differ
is a conflict.

With the readings, the store keeps a position for each journal: how far it has that journal without
a gap. After a restore the position lags, and the host then moves its cursor back to it. No request
moves a position back, or else two copies of a journal would keep rewinding each other.

A call that raises UnavailableError may have been committed or not. Each can be repeated.
"""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

import msgspec

from vsmgw.metering.load_tests import is_load_test
from vsmgw.metering.times import MAX_US, MIN_US
from vsmgw.protocol.wire import JournalRange, Signed
from vsmgw.storage.alarms import AlarmStore
from vsmgw.storage.command_store import CommandStore
from vsmgw.storage.journal import Entry
from vsmgw.storage.tariff_store import TariffStore


class SignedBatch(msgspec.Struct):
    """Readings under one signature of a gateway. `point` is its public key."""

    gateway: str
    point: bytes
    signature: bytes
    readings: list[Signed]
    # In a batch that is read back: for each reading, whether this batch brought it first.
    first: list[bool] = []


class Query(msgspec.Struct, frozen=True):
    """Which readings to read: from `from_us` up to, but without, `to_us`."""

    # Empty means all but those of load tests, which are read only by name.
    meters: Collection[str] = ()
    gateway: str | None = None
    from_us: int = MIN_US
    to_us: int = MAX_US + 1
    # Asks for the conflicts that were kept aside, in place of the readings.
    conflicts: bool = False

    @property
    def has_range(self) -> bool:
        return self.from_us > MIN_US or self.to_us <= MAX_US

    def wants(self, gateway: str, meter: str) -> bool:
        is_meant = meter in self.meters if self.meters else not is_load_test(meter)
        return is_meant and self.gateway in (None, gateway)

    def start_us(self, meter: str, after: tuple[str, int]) -> int:
        """Where a meter's readings start on the page that follows a (meter, time)."""
        after_meter, after_us = after
        return max(self.from_us, after_us + 1) if meter == after_meter else self.from_us


EVERYTHING = Query()


class Added(msgspec.Struct):
    """What became of one request's readings."""

    # How far the store has the host's journal.
    position: int | None = None
    stored: int = 0
    duplicates: int = 0
    conflicts: int = 0
    # Readings that the store lacks, and that the journal no longer has.
    missed: int = 0


class Outgoing(msgspec.Struct):
    """A batch for the head end."""

    entries: list[Entry]
    # Names the batch to the outbox that made it, and means nothing to anyone else.
    token: Any


class Outbox(Protocol):
    """Hands out, batch by batch, the readings that the head end has not confirmed yet."""

    async def lead(self) -> bool:
        """Whether this replica may serve the head end. A yes holds for a few seconds."""

    async def last_round_us(self) -> int:
        """When the last finished round of sending began."""

    async def end_round(self, began_us: int) -> None: ...

    async def newest(self) -> int:
        """As `upto`, this keeps what arrives later out of a round."""

    async def begin(self, upto: int, limit: int) -> Outgoing | None:
        """About `limit` readings. Until they are confirmed, it returns the same again."""

    async def confirm(self, batch: Outgoing) -> None: ...


class ReadingStore(Protocol):
    """Keeps the readings that the hosts have delivered."""

    @property
    def command_store(self) -> CommandStore: ...

    @property
    def outbox(self) -> Outbox: ...

    @property
    def alarms(self) -> AlarmStore: ...

    @property
    def tariffs(self) -> TariffStore: ...

    async def add(self, covered: JournalRange | None, batches: Sequence[SignedBatch]) -> Added:
        """Returns once the batches and the host's position are on disk.

        The same commit raises the alarm for readings that were missed.
        """

    async def page(self, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
        """The readings that follow a (meter, time), in that order."""

    async def newest_time_us(self, gateways: Collection[str]) -> int | None:
        """Of these gateways' readings, if they have any."""

    async def note_hours(self) -> bool:
        """Takes one short step with the table of `hours`. Returns whether there was any to take."""

    def loss(self) -> str | None:
        """Why nothing can be stored until it is opened anew, as when its file was deleted."""

    async def size_bytes(self) -> int: ...

    async def close(self) -> None: ...
