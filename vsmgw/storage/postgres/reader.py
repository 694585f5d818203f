"""What commands read of a site's data in PostgreSQL."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import msgspec

from vsmgw.protocol.tariffs import GatewayTariffs
from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.hours import Ids
from vsmgw.storage.inspection import Inspector
from vsmgw.storage.journal import Entry, Rejected
from vsmgw.storage.log_rows import Row
from vsmgw.storage.meter_records import CommittedReading, MeterRecords
from vsmgw.storage.postgres import hours, meter_records
from vsmgw.storage.postgres.database import Blocking, Connection
from vsmgw.storage.postgres.inspection import PostgresInspector
from vsmgw.storage.postgres.journal_tables import next_rows
from vsmgw.storage.postgres.reading_store import PostgresReadingStore
from vsmgw.storage.postgres.reading_tables import signed_batches
from vsmgw.storage.postgres.scanner import PostgresScanner
from vsmgw.storage.proofs import KeyCheck, Proven, Tally
from vsmgw.storage.reader import StoredTime, all_readings, all_results
from vsmgw.storage.reading_store import EVERYTHING, Query
from vsmgw.storage.records import Kind

_METERS_AT_ONCE = 100
_TIMEOUT_S = 300
_STORED_US = "(SELECT stored_us FROM deliveries WHERE id = delivery)"
_SLOWEST_CURSOR = "greatest(floor, (SELECT min(seq) FROM cursors WHERE shard = shards.shard))"


async def _unproven(db: Connection, query: Query) -> list[Proven]:
    """The query's meters, each with the count of its readings."""
    meters = await db.fetch("SELECT id, name, gateway FROM meters ORDER BY name")
    wanted = {
        id: Proven(gateway, name) for id, name, gateway in meters if query.wants(gateway, name)
    }
    # One look into the index for each meter. A join might scan a whole month for one hour.
    sql = """SELECT id, (SELECT count(*) FROM readings
            WHERE meter = id AND time_us >= $2 AND time_us < $3)
        FROM unnest($1::integer[]) AS id"""
    for meter_id, count in await db.fetch(sql, list(wanted), query.from_us, query.to_us):
        wanted[meter_id].unproven = count
    return list(wanted.values())


async def prove(
    db: Connection, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
) -> list[Proven]:
    """Call it inside a snapshot."""
    found = await _unproven(db, query)
    deliveries = await hours.ids_for(db, "deliveries", query)
    tally = Tally(found, query, is_key_of)
    async for batch in signed_batches(db, {each.gateway for each in found}, deliveries):
        tally.add(batch)
        advance(len(batch.readings))
    return found


class PostgresStoreReader:
    """The `StoreReader` on a site's schema."""

    def __init__(self, session: Blocking) -> None:
        self._session = session
        self._run = session.run
        self._database = session.database
        # It never leads, so it needs no id.
        self._store = PostgresReadingStore(session.database, replica_id=0)

    def _rows(self, sql: str, *values: object) -> list[Any]:
        return self._run(self._database.rows(sql, *values, timeout_s=_TIMEOUT_S))

    def readings(self, query: Query) -> Iterator[Entry]:
        return all_readings(lambda after, limit: self._run(self._store.page(query, after, limit)))

    def inspector(self) -> Inspector:
        return PostgresInspector(self._session)

    def tariffs(self, gateways: Sequence[str]) -> list[GatewayTariffs]:
        return self._run(self._store.tariffs.of(gateways))

    @contextmanager
    def scanner(self, is_wanted: Callable[[bytes], bool]) -> Iterator[PostgresScanner]:
        yield PostgresScanner(self._rows, is_wanted)

    def count(self, query: Query = EVERYTHING) -> int:
        async def work() -> int:
            async with self._database.connection(timeout_s=None) as db:
                return sum(each.unproven for each in await _unproven(db, query))

        return self._run(work())

    def prove(
        self, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
    ) -> list[Proven]:
        async def work() -> list[Proven]:
            async with self._database.snapshot() as db:
                return await prove(db, query, is_key_of, advance)

        return self._run(work())

    def results(self, gateway: str | None, *, every_revision: bool) -> Iterator[SignedResult]:
        def page(after: int, limit: int) -> list[tuple[int, SignedResult]]:
            results = self._store.command_store.results
            return self._run(results(gateway, after, limit, every_revision=every_revision))

        return all_results(page)

    def stored_times_between(
        self, meters: Iterable[str], from_us: int, to_us: int
    ) -> Iterator[tuple[str, int, int]]:
        sql = f"""SELECT (SELECT name FROM meters WHERE id = meter), time_us, {_STORED_US}
            FROM readings WHERE meter = ANY (ARRAY(SELECT id FROM meters WHERE name = ANY ($1)))
            AND time_us >= $2 AND time_us < $3"""
        remaining = iter(meters)
        while some_meters := list(islice(remaining, _METERS_AT_ONCE)):
            yield from map(tuple, self._rows(sql, some_meters, from_us, to_us))

    def results_near(self, query: Query) -> Iterator[SignedResult]:
        async def numbers() -> list[Ids]:
            async with self._database.connection() as db:
                return await hours.ids_for(db, "results", query)

        def page(upto: int, after: int, limit: int) -> list[tuple[int, SignedResult]]:
            results = self._store.command_store.results
            return self._run(results(query.gateway, after, limit, upto=upto))

        for ids in self._run(numbers()):
            yield from all_results(partial(page, ids.last), after=ids.first - 1)

    def stored_times(self, meter: str) -> list[StoredTime]:
        sql = f"""SELECT time_us, {_STORED_US} FROM readings
            WHERE meter = (SELECT id FROM meters WHERE name = $1) ORDER BY time_us"""
        return [StoredTime(*row) for row in self._rows(sql, meter)]

    def size_bytes(self) -> int:
        return self._run(self._store.size_bytes())

    def quarantine(self) -> list[Rejected]:
        rows = self._rows("SELECT entry FROM quarantine ORDER BY id")
        return [msgspec.msgpack.decode(entry, type=Rejected) for (entry,) in rows]

    def meter_records(self, shard: str, kinds: Sequence[Kind]) -> MeterRecords:
        return self._run(meter_records.meter_records(self._database, shard, kinds))

    def newest_rows(self, shard: str, readings: int) -> list[Row]:
        return self._run(meter_records.newest_rows(self._database, shard, readings))

    def newest_readings(
        self, meters: Sequence[str], before_us: int, each: int
    ) -> list[CommittedReading]:
        return self._run(meter_records.newest_readings(self._database, meters, before_us, each))

    def unforwarded(self, shard: str) -> Iterator[Entry]:
        sql = f"SELECT {_SLOWEST_CURSOR} FROM shards WHERE shard = $1"
        after = self._run(self._database.value(sql, shard))
        if after is None:
            return
        while rows := self._run(next_rows(self._database, shard, after)):
            for row in rows:
                yield from row.entries()
            after = rows[-1].seq

    def backlog(self, shards: Sequence[str]) -> int:
        sql = f"""SELECT greatest(tail - {_SLOWEST_CURSOR}, 0)
            + (SELECT count(*) FROM parked WHERE shard = shards.shard)
            FROM shards WHERE shard = ANY ($1)"""
        return sum(count for (count,) in self._run(self._database.rows(sql, list(shards))))
