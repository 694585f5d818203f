"""What commands and load tests read of a site's data."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from vsmgw.protocol.tariffs import GatewayTariffs
from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.inspection import Inspector
from vsmgw.storage.journal import Entry, Rejected
from vsmgw.storage.log_rows import Row
from vsmgw.storage.meter_records import CommittedReading, MeterRecords
from vsmgw.storage.proofs import KeyCheck, Proven
from vsmgw.storage.reading_store import EVERYTHING, Query
from vsmgw.storage.records import Kind
from vsmgw.storage.scanner import Scanner

# Each page is a short transaction, so that a slow reader holds up no service.
_READINGS_PAGE = 10_000
_RESULTS_PAGE = 200


class StoredTime(NamedTuple):
    """A reading's own time, and when the concentrator committed it."""

    time_us: int
    stored_us: int


class StoreReader(Protocol):
    """Reads the concentrator's store and the journals, also while their services run.

    It blocks, and writes nothing. A shard is named by its host's service name, such as h1.
    """

    def readings(self, query: Query) -> Iterator[Entry]:
        """By meter and time. A slow reader holds nothing up."""

    def inspector(self) -> Inspector:
        """For a close look at single meters. It lasts as long as this reader."""

    def tariffs(self, gateways: Sequence[str]) -> list[GatewayTariffs]:
        """As `TariffStore.of`."""

    def scanner(self, is_wanted: Callable[[bytes], bool]) -> AbstractContextManager[Scanner]:
        """`is_wanted` says whether the caller has a use for readings with a layout."""

    def count(self, query: Query = EVERYTHING) -> int:
        """How many readings there are."""

    def prove(
        self, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
    ) -> list[Proven]:
        """Verifies the signatures in one snapshot. `is_key_of` must not rely on the store."""

    def results(self, gateway: str | None, *, every_revision: bool) -> Iterator[SignedResult]: ...

    def stored_times_between(
        self, meters: Iterable[str], from_us: int, to_us: int
    ) -> Iterator[tuple[str, int, int]]:
        """For each reading, its meter, its time and that of its commit, in no particular order."""

    def results_near(self, query: Query) -> Iterator[SignedResult]:
        """Every revision whose period overlaps the query's range, and some that were stored near.

        The query's meters do not count.
        """

    def stored_times(self, meter: str) -> list[StoredTime]:
        """Of all of one meter's readings, in the order of their times."""

    def size_bytes(self) -> int:
        """The pages of the concentrator's tables and indexes, without a write-ahead log."""

    def quarantine(self) -> list[Rejected]:
        """Of every host."""

    def meter_records(self, shard: str, kinds: Sequence[Kind]) -> MeterRecords: ...

    def newest_rows(self, shard: str, readings: int) -> list[Row]:
        """The rows that hold the last so many readings of a shard's log, in their order."""

    def newest_readings(
        self, meters: Sequence[str], before_us: int, each: int
    ) -> list[CommittedReading]:
        """Of each meter, up to so many readings at the concentrator, the newest first."""

    def unforwarded(self, shard: str) -> Iterator[Entry]:
        """The readings in a shard's journal that lie after its saved cursors."""

    def backlog(self, shards: Sequence[str]) -> int:
        """How many readings of these shards wait or are parked.

        It counts every acknowledged reading at once. Cursors are saved up to a second late, so it
        errs only upwards.
        """


def all_readings(page: Callable[[tuple[str, int], int], list[Entry]]) -> Iterator[Entry]:
    """Goes through the pages that `page(after, limit)` gives."""
    after = ("", 0)
    while entries := page(after, _READINGS_PAGE):
        yield from entries
        _, meter, time_us, _ = entries[-1]
        after = (meter, time_us)


def all_results(
    page: Callable[[int, int], list[tuple[int, SignedResult]]], after: int = 0
) -> Iterator[SignedResult]:
    """Goes through the pages that `page(after, limit)` gives."""
    while numbered := page(after, _RESULTS_PAGE):
        yield from (result for _, result in numbered)
        after, _ = numbered[-1]
