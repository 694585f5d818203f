"""What commands read of a site's data. It blocks, writes nothing, and works beside services."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from vsmgw.storage import command_store as office
from vsmgw.storage import proofs
from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.journal import Entry, Rejected
from vsmgw.storage.proofs import KeyCheck, Proven
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite import reading_tables as tables
from vsmgw.storage.sqlite.database import read_only
from vsmgw.storage.sqlite.reading_tables import Query


class StoreReader(Protocol):
    def readings(self, query: Query) -> Iterator[Entry]:
        """By meter and time. A slow reader holds nothing up."""

    def count(self) -> int:
        """How many readings there are."""

    def prove(
        self, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
    ) -> list[Proven]:
        """From one snapshot. `is_key_of` must not rely on the store itself."""

    def results(self, gateway: str | None, *, every_revision: bool) -> Iterator[SignedResult]: ...

    def ages_when_stored(self, meters: Iterable[str], from_us: int, to_us: int) -> Iterator[int]:
        """For each reading, the microseconds from its time to its commit."""

    def size_bytes(self) -> int:
        """The pages of the concentrator's tables and indexes, without a write-ahead log."""

    def quarantine(self) -> list[Rejected]:
        """Of every host."""


class SqliteStoreReader:
    """Each call opens only the files that it needs, so that another's damage is no obstacle."""

    def __init__(self, store: Path, journals: Sequence[Path]) -> None:
        self._store, self._journals = store, journals

    def _opened(self) -> AbstractContextManager[sqlite3.Connection | None]:
        return read_only(self._store, tables.VERSION)

    def readings(self, query: Query) -> Iterator[Entry]:
        with self._opened() as db:
            yield from tables.scan(db, query) if db else ()

    def count(self) -> int:
        with self._opened() as db:
            return db.execute("SELECT count(*) FROM readings").fetchone()[0] if db else 0

    def prove(
        self, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
    ) -> list[Proven]:
        with self._opened() as db:
            if db is None:
                return []
            db.execute("BEGIN")
            return proofs.prove(db, query, is_key_of, advance)

    def results(self, gateway: str | None, *, every_revision: bool) -> Iterator[SignedResult]:
        with self._opened() as db:
            yield from office.scan_results(db, gateway, every_revision=every_revision) if db else ()

    def ages_when_stored(self, meters: Iterable[str], from_us: int, to_us: int) -> Iterator[int]:
        with self._opened() as db:
            for meter in meters:
                yield from tables.ages_when_stored(db, meter, from_us, to_us) if db else ()

    def size_bytes(self) -> int:
        with self._opened() as db:
            return journal_tables.used_bytes(db) if db else 0

    def quarantine(self) -> list[Rejected]:
        found = []
        for path in self._journals:
            with read_only(path, journal_tables.VERSION) as db:
                found += journal_tables.rejected(db) if db else []
        return found
