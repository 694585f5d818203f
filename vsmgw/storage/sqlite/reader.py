"""What commands read of a site's data in SQLite."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

from vsmgw.protocol.tariffs import GatewayTariffs
from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.inspection import Inspector
from vsmgw.storage.journal import Entry, Rejected
from vsmgw.storage.log_rows import Row
from vsmgw.storage.meter_records import CommittedReading, MeterRecords
from vsmgw.storage.proofs import KeyCheck, Proven, Tally
from vsmgw.storage.reader import StoredTime, all_readings, all_results
from vsmgw.storage.reading_store import EVERYTHING, Query
from vsmgw.storage.records import Kind
from vsmgw.storage.sqlite import hours, journal_tables, meter_records, reading_tables, schema
from vsmgw.storage.sqlite.command_store import results_page
from vsmgw.storage.sqlite.database import read_only, scalar, used_bytes
from vsmgw.storage.sqlite.inspection import SqliteInspector
from vsmgw.storage.sqlite.scanner import SqliteScanner
from vsmgw.storage.sqlite.tariff_store import tariffs_of

_STORED_TIMES = """SELECT time_us, stored_us FROM readings CROSS JOIN deliveries ON delivery = id
    WHERE meter = (SELECT id FROM meters WHERE name = ?) AND time_us >= ? AND time_us < ?
    ORDER BY time_us"""


def _unproven(db: sqlite3.Connection, query: Query) -> list[Proven]:
    """The query's meters, each with the count of its readings."""
    found = []
    meters = db.execute("SELECT id, name, gateway FROM meters ORDER BY name").fetchall()
    for meter_id, name, gateway in meters:
        if query.wants(gateway, name):
            sql = "SELECT count(*) FROM readings WHERE meter = ? AND time_us >= ? AND time_us < ?"
            count = scalar(db, sql, meter_id, query.from_us, query.to_us)
            found.append(Proven(gateway, name, unproven=count))
    return found


def prove(
    db: sqlite3.Connection, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
) -> list[Proven]:
    """Call it inside one transaction."""
    found = _unproven(db, query)
    deliveries = hours.ids_for(db, "deliveries", query)
    tally = Tally(found, query, is_key_of)
    for batch in reading_tables.signed_batches(db, {each.gateway for each in found}, deliveries):
        tally.add(batch)
        advance(len(batch.readings))
    return found


def _slowest_cursor(db: sqlite3.Connection) -> int:
    saved: int = scalar(db, "SELECT coalesce(min(seq), 0) FROM cursors")
    return max(saved, journal_tables.floor(db))


class SqliteStoreReader:
    """The `StoreReader` on a site's files. `journals` has each shard's.

    Each call opens only the files that it needs, so that another's damage is no obstacle.
    """

    def __init__(self, store: Path, journals: Mapping[str, Path]) -> None:
        self._store = store
        self._journals = journals

    def _open_store(self) -> AbstractContextManager[sqlite3.Connection | None]:
        return read_only(self._store, schema.READINGS)

    def _open_journal(self, shard: str) -> AbstractContextManager[sqlite3.Connection | None]:
        return read_only(self._journals[shard], schema.JOURNAL)

    def readings(self, query: Query) -> Iterator[Entry]:
        with self._open_store() as db:
            if db:
                yield from all_readings(partial(reading_tables.page, db, query))

    def inspector(self) -> Inspector:
        return SqliteInspector(self._store, self._journals)

    def tariffs(self, gateways: Sequence[str]) -> list[GatewayTariffs]:
        with self._open_store() as db:
            return tariffs_of(db, gateways) if db else []

    @contextmanager
    def scanner(self, is_wanted: Callable[[bytes], bool]) -> Iterator[SqliteScanner]:
        with self._open_store() as db:
            yield SqliteScanner(db, is_wanted)

    def count(self, query: Query = EVERYTHING) -> int:
        with self._open_store() as db:
            return sum(each.unproven for each in _unproven(db, query)) if db else 0

    def prove(
        self, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
    ) -> list[Proven]:
        with self._open_store() as db:
            if db is None:
                return []
            db.execute("BEGIN")
            return prove(db, query, is_key_of, advance)

    def results(self, gateway: str | None, *, every_revision: bool) -> Iterator[SignedResult]:
        with self._open_store() as db:
            if db:
                page = partial(results_page, db, gateway, every_revision=every_revision)
                yield from all_results(page)

    def stored_times_between(
        self, meters: Iterable[str], from_us: int, to_us: int
    ) -> Iterator[tuple[str, int, int]]:
        with self._open_store() as db:
            if db is None:
                return
            for meter in meters:
                rows = db.execute(_STORED_TIMES, (meter, from_us, to_us)).fetchall()
                yield from ((meter, time_us, stored_us) for time_us, stored_us in rows)

    def results_near(self, query: Query) -> Iterator[SignedResult]:
        with self._open_store() as db:
            if db is None:
                return
            for ids in hours.ids_for(db, "results", query):
                page = partial(results_page, db, query.gateway, every_revision=True, upto=ids.last)
                yield from all_results(page, after=ids.first - 1)

    def stored_times(self, meter: str) -> list[StoredTime]:
        everything = Query()
        with self._open_store() as db:
            if db is None:
                return []
            rows = db.execute(_STORED_TIMES, (meter, everything.from_us, everything.to_us))
            return [StoredTime(*row) for row in rows]

    def size_bytes(self) -> int:
        with self._open_store() as db:
            return used_bytes(db) if db else 0

    def quarantine(self) -> list[Rejected]:
        found = []
        for shard in self._journals:
            with self._open_journal(shard) as db:
                if db:
                    found += journal_tables.rejected(db)
        return found

    def meter_records(self, shard: str, kinds: Sequence[Kind]) -> MeterRecords:
        with self._open_journal(shard) as db:
            if db is None:
                return MeterRecords({}, {kind: {} for kind in kinds})
            return meter_records.meter_records(db, kinds)

    def newest_rows(self, shard: str, readings: int) -> list[Row]:
        with self._open_journal(shard) as db:
            return meter_records.newest_rows(db, readings) if db else []

    def newest_readings(
        self, meters: Sequence[str], before_us: int, each: int
    ) -> list[CommittedReading]:
        with self._open_store() as db:
            return meter_records.newest_readings(db, meters, before_us, each) if db else []

    def unforwarded(self, shard: str) -> Iterator[Entry]:
        with self._open_journal(shard) as db:
            if db:
                for row in journal_tables.rows_after(db, _slowest_cursor(db)):
                    yield from row.entries()

    def backlog(self, shards: Sequence[str]) -> int:
        total = 0
        for shard in shards:
            with self._open_journal(shard) as db:
                if db:
                    db.execute("BEGIN")
                    total += max(journal_tables.tail(db) - _slowest_cursor(db), 0)
                    total += scalar(db, "SELECT count(*) FROM parked")
        return total
