"""What commands read of a site's data in PostgreSQL."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager
from itertools import islice

import msgspec

from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.journal import Entry, Rejected
from vsmgw.storage.postgres.database import Blocking, Connection, Database
from vsmgw.storage.postgres.journal_rows import page_after
from vsmgw.storage.postgres.reading_store import PostgresReadingStore
from vsmgw.storage.proofs import KeyCheck, Proven, Tally
from vsmgw.storage.reader import StoredTime
from vsmgw.storage.reading_store import Query, SignedBatch

_PAGE, _RESULTS_PAGE, _METERS_AT_ONCE, _DELIVERIES_AT_ONCE = 10_000, 200, 100, 8
# With each reading's bytes as they were signed, and whether the store has it from there.
_DELIVERIES = """SELECT keys, signatures, sizes, meters, times, bodies, own
    FROM deliveries, LATERAL (
        SELECT array_agg(coalesce(CASE WHEN variant IS NULL
                THEN (SELECT layout FROM layouts WHERE id = reading.layout) || '|'::bytea || numbers
                ELSE (SELECT body FROM variants WHERE id = variant) END, '') ORDER BY place),
            array_agg(variant IS NULL AND (delivery = deliveries.id) IS TRUE ORDER BY place)
        FROM unnest(meters, times, variants) WITH ORDINALITY AS one (meter, time_us, variant, place)
        LEFT JOIN LATERAL (SELECT * FROM readings
            WHERE meter = one.meter AND time_us = one.time_us OFFSET 0) AS reading ON true
    ) AS signed (bodies, own) WHERE keys && $1 OR $1 IS NULL ORDER BY id"""
_AGES = """SELECT (SELECT stored_us FROM deliveries WHERE id = delivery) - time_us FROM readings
    WHERE meter = ANY (ARRAY(SELECT id FROM meters WHERE name = ANY ($1)))
    AND time_us >= $2 AND time_us < $3"""


@asynccontextmanager
async def snapshot(database: Database) -> AsyncIterator[Connection]:
    """For long reading. It blocks no writer."""
    async with database.connection(None) as db:
        await db.execute("SET idle_in_transaction_session_timeout = 0")
        async with db.transaction(isolation="repeatable_read", readonly=True):
            yield db
        await db.execute("RESET idle_in_transaction_session_timeout")


async def signed_batches(
    db: Connection, gateways: set[str] | None = None
) -> AsyncIterator[SignedBatch]:
    """Every batch that brought something new, as it was signed. Missing readings are empty."""
    names = {row[0]: row[1] for row in await db.fetch("SELECT id, name FROM meters")}
    keys = {
        id: (gateway, point)
        for id, gateway, point in await db.fetch("SELECT * FROM keys")
        if gateways is None or gateway in gateways
    }
    # The filter compares each key with each, which pays only for a few.
    few = list(keys) if len(keys) <= _METERS_AT_ONCE else None
    async for row in db.cursor(_DELIVERIES, few, prefetch=_DELIVERIES_AT_ONCE):
        members = zip(
            row["meters"], row["times"], row["bodies"] or (), row["own"] or (), strict=False
        )
        seen = set()
        for key, signature, size in zip(row["keys"], row["signatures"], row["sizes"], strict=False):
            own = list(islice(members, max(size, 0)))
            if key not in keys:
                continue
            batch = SignedBatch(keys[key][0], keys[key][1], signature, [])
            for meter, time_us, data, brought in own:
                batch.readings.append((names.get(meter, ""), time_us, data))
                batch.first.append(brought and (meter, time_us) not in seen)
                if brought:
                    seen.add((meter, time_us))
            yield batch


async def prove(
    db: Connection, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
) -> list[Proven]:
    """Call it inside a snapshot."""
    meters = await db.fetch("SELECT * FROM meters ORDER BY name")
    wanted = {id: (gateway, name) for id, name, gateway in meters if query.wants(gateway, name)}
    sql = """SELECT meter, count(*) FROM readings
        WHERE meter = ANY ($1) AND time_us >= $2 AND time_us < $3 GROUP BY 1"""
    counts = {
        row[0]: row[1] for row in await db.fetch(sql, list(wanted), query.from_us, query.to_us)
    }
    found = [Proven(*names, unproven=counts.get(id, 0)) for id, names in wanted.items()]
    tally = Tally(found, query, is_key_of)
    async for batch in signed_batches(db, {each.gateway for each in found}):
        tally.add(batch)
        advance(len(batch.readings))
    return found


class PostgresStoreReader:
    def __init__(self, session: Blocking) -> None:
        self._run, self._database = session.run, session.database
        self._store = PostgresReadingStore(session.database, 0)

    def readings(self, query: Query) -> Iterator[Entry]:
        after = ("", 0)
        while entries := self._run(self._store.page(query, after, _PAGE)):
            yield from entries
            after = entries[-1][1:3]

    def count(self) -> int:
        async def work() -> int:
            async with self._database.connection(None) as db:
                return int(await db.fetchval("SELECT count(*) FROM readings"))

        return self._run(work())

    def prove(
        self, query: Query, is_key_of: KeyCheck, advance: Callable[[int], None]
    ) -> list[Proven]:
        async def work() -> list[Proven]:
            async with snapshot(self._database) as db:
                return await prove(db, query, is_key_of, advance)

        return self._run(work())

    def results(self, gateway: str | None, *, every_revision: bool) -> Iterator[SignedResult]:
        after, ask = 0, self._store.office.results
        while page := self._run(ask(gateway, after, _RESULTS_PAGE, every_revision=every_revision)):
            yield from (result for _, result in page)
            after = page[-1][0]

    def ages_when_stored(self, meters: Iterable[str], from_us: int, to_us: int) -> Iterator[int]:
        rest = iter(meters)
        while some := list(islice(rest, _METERS_AT_ONCE)):
            rows = self._run(self._database.rows(_AGES, some, from_us, to_us, timeout_s=300))
            yield from (age for (age,) in rows)

    def size_bytes(self) -> int:
        return self._run(self._store.size_bytes())

    def quarantine(self) -> list[Rejected]:
        rows = self._run(
            self._database.rows("SELECT entry FROM quarantine ORDER BY id", timeout_s=300)
        )
        return [msgspec.msgpack.decode(entry, type=Rejected) for (entry,) in rows]

    def stored_times(self, meter: str) -> list[StoredTime]:
        sql = """SELECT time_us, (SELECT stored_us FROM deliveries WHERE id = delivery)
            FROM readings WHERE meter = (SELECT id FROM meters WHERE name = $1) ORDER BY time_us"""
        return [
            StoredTime(*row) for row in self._run(self._database.rows(sql, meter, timeout_s=300))
        ]

    def unforwarded(self, shard: str) -> Iterator[Entry]:
        sql = "SELECT min(seq) FROM cursors WHERE shard = $1"
        after = self._run(self._database.value(sql, shard))
        while after is not None and (
            rows := self._run(page_after(self._database, shard, after, 20_000))[2]
        ):
            for row in rows:
                yield from row.entries()
            after = rows[-1].seq

    def backlog(self, shards: Sequence[str]) -> int:
        sql = """SELECT greatest(tail - greatest(floor,
                (SELECT min(seq) FROM cursors WHERE shard = shards.shard)), 0)
            + (SELECT count(*) FROM parked WHERE shard = shards.shard)
            FROM shards WHERE shard = ANY ($1)"""
        return sum(left for (left,) in self._run(self._database.rows(sql, list(shards))))
