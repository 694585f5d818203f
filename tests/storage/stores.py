"""The concentrator's two stores behind one face, and things to put in them."""

from contextlib import asynccontextmanager

from tests.storage.journals import new_database
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import now_us
from vsmgw.pki import signing
from vsmgw.pki.authority import Authority
from vsmgw.protocol import wire
from vsmgw.storage import proofs
from vsmgw.storage.command_store import Filed, SignedResult
from vsmgw.storage.postgres import reading_tables as postgres_tables
from vsmgw.storage.postgres.database import blocking
from vsmgw.storage.postgres.reader import PostgresStoreReader
from vsmgw.storage.postgres.reading_store import PostgresReadingStore
from vsmgw.storage.reading_store import Query, SignedBatch
from vsmgw.storage.sqlite import reading_tables as sqlite_tables
from vsmgw.storage.sqlite.reader import SqliteStoreReader
from vsmgw.storage.sqlite.reading_store import SqliteReadingStore

SIGNER = Authority.create("test")


def entry(time, number, meter="m"):
    return (meter, time, f"1-0:1.8.0=Wh|{number}".encode())


def signed(*readings):
    signature = signing.sign(SIGNER.key, wire.signed_bytes("g", readings))
    return SignedBatch("g", SIGNER.public_point, signature, list(readings))


_ISSUED_TODAY = f'{{"issued_us": {now_us()}}}'


def filed(id, gateway="g", revision=None, expires_us=None, text=_ISSUED_TODAY):
    head = (None, id, gateway, "admin", "log", revision, expires_us or now_us() + DAY_US)
    return Filed(*head, text, b"signature", "queued", "", now_us(), None)


def result(id, revision, gateway="g"):
    return SignedResult(id, revision, gateway, b"point", b"signature", "{}")


def without_gateway(entries):
    return [(meter, time_us, body) for _, meter, time_us, body in entries]


async def contents(store, **query):
    return without_gateway(await store.page(Query(**query), ("", 0), 99))


class _Bench:
    """A store, a reader of it, and ways to look into it and to harm it."""

    def __init__(self, store, reader):
        self.store = store
        self.reader = reader

    async def verdicts(self):
        """For each stored batch, whether its signature holds."""
        return [
            proofs.holds(each.point, each.signature, wire.signed_bytes(each.gateway, each.readings))
            for each in await self.batches()
        ]

    def proven(self):
        found = self.reader.prove(Query(), proofs.trust_any_key, lambda _: None)
        return [(each.meter, each.proven, each.unproven) for each in found]


class _Sqlite(_Bench):
    async def execute(self, sql):
        await self.store.database.write(lambda db: db.execute(sql).fetchall())

    async def batches(self):
        return await self.store.database.read(lambda db: list(sqlite_tables.signed_batches(db)))

    @asynccontextmanager
    async def full_disk(self):
        await self.execute("PRAGMA max_page_count=1")
        yield
        await self.execute("PRAGMA max_page_count=1000000")


class _Postgres(_Bench):
    async def execute(self, sql):
        async with self.store.database.connection() as db:
            await db.execute(sql)

    async def batches(self):
        async with self.store.database.snapshot() as db:
            return [each async for each in postgres_tables.signed_batches(db)]

    @asynccontextmanager
    async def full_disk(self):
        """The error comes with a request's last write."""
        await self.execute(
            """CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE disk_full; END $$;
            CREATE TRIGGER fail BEFORE INSERT ON deliveries EXECUTE FUNCTION fail()"""
        )
        yield
        await self.execute("DROP FUNCTION fail CASCADE")


@asynccontextmanager
async def on_sqlite(folder):
    store = SqliteReadingStore(folder)
    try:
        yield _Sqlite(store, SqliteStoreReader(folder / "readings.db", {}))
    finally:
        await store.close()


@asynccontextmanager
async def on_postgres(server):
    database = new_database(server)
    try:
        await database.create_schema()
        with blocking(database.access) as session:
            yield _Postgres(PostgresReadingStore(database, 1), PostgresStoreReader(session))
    finally:
        await database.close()
