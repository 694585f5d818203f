"""The rules of vsmgw.storage.schema, with planted steps, on each of the three schemas."""

import asyncio
import re
import sqlite3
from contextlib import closing

import pytest

from tests.storage.journals import new_database
from vsmgw.errors import InputError
from vsmgw.maintenance.move_to_postgres import tables as move_tables
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres import schema as postgres_schema
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.schema import STEPS_TABLE, SchemaState, Step
from vsmgw.storage.sqlite import database as sqlite_database
from vsmgw.storage.sqlite import schema as sqlite_schema
from vsmgw.storage.sqlite import transfer
from vsmgw.storage.sqlite.journal import SqliteJournal
from vsmgw.storage.sqlite.reading_store import SqliteReadingStore

TABLE = Step("a table", "CREATE TABLE planted (n integer); INSERT INTO planted VALUES (1) -- one")
COLUMN = Step("a table's column", "ALTER TABLE planted ADD COLUMN note text DEFAULT 'none'")
BREAKING = Step("a new name", "ALTER TABLE planted RENAME TO renamed", breaking=True)
# It fails as late as a process can be killed: after all that it was to change.
CUT_OFF = "CREATE TABLE half (n integer); SELECT * FROM no_such_table"


class Store:
    """One store, opened by releases that have different steps."""

    def __init__(self, monkeypatch, module, name):
        self._monkeypatch = monkeypatch
        self._module = module
        self._name = name
        self.released = getattr(module, name)

    def use(self, schema):
        self._monkeypatch.setattr(self._module, self._name, schema)

    def plant(self, *steps):
        self.use(self.released._replace(steps=(*self.released.steps, *steps)))

    @property
    def schema(self):
        return getattr(self._module, self._name)

    async def create_tables(self):
        """Also for a schema that lacks what today's code needs."""
        await self.create()


class SqliteStore(Store):
    """A journal's file, or the concentrator's."""

    def __init__(self, monkeypatch, name, path):
        super().__init__(monkeypatch, sqlite_schema, name)
        self.path = path

    async def open(self):
        folder = self.path.parent
        is_journal = self.path.name == "journal.db"
        opened = SqliteJournal(folder, []) if is_journal else SqliteReadingStore(folder)
        await opened.close()

    create = open

    async def create_tables(self):
        sqlite_database.Database(self.path, self.schema).close()

    async def upgrade(self):
        sqlite_database.upgrade(self.path, self.schema)

    async def rows(self, sql):
        with closing(sqlite3.connect(self.path)) as db:
            return db.execute(sql).fetchall()

    async def version(self):
        ((version,),) = await self.rows("PRAGMA user_version")
        return version

    async def layout(self):
        """For each table: what the code that reads and writes it depends on."""
        rows = await self.rows(
            """SELECT tbl_name, sql FROM sqlite_master
            WHERE type IN ('table', 'trigger') OR sql LIKE 'CREATE UNIQUE%' ORDER BY sql"""
        )
        return grouped(rows)


class PostgresStore(Store):
    """A site's schema."""

    def __init__(self, monkeypatch, database):
        super().__init__(monkeypatch, postgres_schema, "SCHEMA")
        self.database = database
        self.create = database.create_schema
        self.open = database.open_schema
        self.upgrade = database.upgrade_schema

    async def rows(self, sql):
        return [tuple(row) for row in await self.database.rows(sql)]

    async def version(self):
        return await self.database.value("SELECT version FROM version")

    async def layout(self):
        """For each table, type and function: what the code that uses it depends on."""
        rows = await self.rows(
            """WITH own AS (SELECT oid, relname::text AS name FROM pg_class
                WHERE relnamespace = to_regnamespace(current_schema) AND relkind IN ('r', 'p', 'c'))
            SELECT name, concat_ws(' ', attnum, attname, atttypid::regtype, attnotnull)
                FROM own JOIN pg_attribute ON attrelid = own.oid
            UNION ALL SELECT name, pg_get_indexdef(indexrelid)
                FROM own JOIN pg_index ON indrelid = own.oid AND indisunique
            UNION ALL SELECT name, conname FROM own JOIN pg_constraint ON conrelid = own.oid
            UNION ALL SELECT name, tgname FROM own JOIN pg_trigger ON tgrelid = own.oid
            UNION ALL SELECT oid::regprocedure::text, pg_get_function_result(oid) FROM pg_proc
                WHERE pronamespace = to_regnamespace(current_schema)
            ORDER BY 1, 2"""
        )
        return grouped(rows)


def grouped(rows):
    groups = {}
    for name, detail in rows:
        groups.setdefault(name, []).append(detail)
    return groups


@pytest.fixture
async def postgres_store(postgres, monkeypatch):
    database = new_database(postgres)
    yield PostgresStore(monkeypatch, database)
    await database.close()


@pytest.fixture
def journal_store(monkeypatch, tmp_path):
    return SqliteStore(monkeypatch, "JOURNAL", tmp_path / "journal.db")


@pytest.fixture
def readings_store(monkeypatch, tmp_path):
    return SqliteStore(monkeypatch, "READINGS", tmp_path / "readings.db")


@pytest.fixture(params=["journal_store", "readings_store", "postgres_store"])
def store(request):
    return request.getfixturevalue(request.param)


async def test_additive_steps_are_applied_once_on_connecting_and_keep_the_version(store):
    await store.create()
    for steps in ([TABLE], [TABLE], [TABLE, COLUMN]):
        store.plant(*steps)
        await store.open()
    assert await store.rows("SELECT n, note FROM planted") == [(1, "none")]
    assert await store.version() == store.released.version


async def test_the_previous_release_opens_a_store_with_an_additive_step_and_leaves_it(store):
    store.plant(TABLE)
    await store.create()
    store.plant()
    await store.open()
    store.plant(TABLE)
    await store.open()
    assert await store.rows("SELECT n FROM planted") == [(1,)]


async def test_a_breaking_step_waits_for_the_upgrade_and_then_ends_the_way_back(store):
    await store.create()
    before = await store.layout()
    store.plant(TABLE, BREAKING)
    with pytest.raises(InputError, match="run `vsmgw store upgrade SITE`"):
        await store.open()
    assert await store.layout() == before

    for _ in range(2):
        await store.upgrade()
    await store.open()
    assert await store.rows("SELECT n FROM renamed") == [(1,)]
    assert await store.version() == store.released.version + 1

    store.plant(TABLE)
    with pytest.raises(InputError, match=r"has format version \d+, .* upgrade vsmgw"):
        await store.open()


async def test_a_new_store_needs_no_upgrade(store):
    store.plant(TABLE, BREAKING)
    await store.create()
    assert await store.rows("SELECT n FROM renamed") == [(1,)]
    assert await store.version() == store.released.version + 1


@pytest.mark.parametrize("breaking", [False, True])
async def test_steps_that_are_cut_off_leave_nothing_behind(store, breaking):
    await store.create()
    before = await store.layout()
    store.plant(TABLE, Step("cut off", CUT_OFF, breaking))
    with pytest.raises(UnavailableError, match="no_such_table"):
        await (store.upgrade() if breaking else store.open())
    assert await store.layout() == before
    assert await store.version() == store.released.version


async def test_replicas_that_start_together_apply_a_step_once(postgres_store):
    await postgres_store.create()
    postgres_store.plant(TABLE, Step("a slow step", "SELECT pg_sleep(0.2)"))
    replicas = [Database(postgres_store.database.access) for _ in range(5)]
    await asyncio.gather(*(replica.open_schema() for replica in replicas))
    await asyncio.gather(*(replica.close() for replica in replicas))
    assert await postgres_store.rows("SELECT n FROM planted") == [(1,)]


async def test_a_step_gives_way_to_a_running_replica_that_holds_its_table(postgres_store):
    postgres_store.plant(TABLE)
    await postgres_store.create()
    postgres_store.plant(TABLE, COLUMN)
    async with postgres_store.database.snapshot() as db:
        await db.fetch("SELECT n FROM planted")
        with pytest.raises(UnavailableError, match="lock timeout"):
            await postgres_store.open()
    await postgres_store.open()
    assert await postgres_store.rows("SELECT note FROM planted") == [("none",)]


async def test_a_reader_leaves_a_file_as_it_is_and_sees_what_it_lacks_as_empty(readings_store):
    store = readings_store
    store.plant(TABLE)
    await store.create()
    before = await store.layout()
    store.plant(TABLE, COLUMN, Step("another table", "CREATE TABLE other (n integer)"))
    with sqlite_database.read_only(store.path, store.schema) as db:
        assert db.execute("SELECT n, note FROM planted").fetchall() == [(1, "none")]
        assert db.execute("SELECT n FROM other").fetchall() == []
    assert await store.layout() == before

    store.plant(TABLE, BREAKING)
    with pytest.raises(InputError, match="store upgrade"):
        sqlite_database.read_only(store.path, store.schema).__enter__()


async def test_a_migration_takes_the_newest_rows_of_an_added_table(journal_store, tmp_path):
    journal_store.plant(TABLE)
    await journal_store.create()
    transfer.snapshot(journal_store.path, tmp_path / "copy.db")
    with closing(sqlite3.connect(journal_store.path)) as db, db:
        db.execute("INSERT INTO planted VALUES (2)")
    transfer.catch_up(journal_store.path, tmp_path / "copy.db")
    with closing(sqlite3.connect(tmp_path / "copy.db")) as db:
        assert db.execute("SELECT n FROM planted").fetchall() == [(1,), (2,)]


async def changed_by_additive_steps(store):
    """What the additive steps change of all that the last breaking step, or the base, left."""
    schema = store.schema
    counts = [count for count, step in enumerate(schema.steps, 1) if step.breaking]
    store.use(schema._replace(steps=schema.steps[: max(counts, default=0)]))
    await store.create_tables()
    before = await store.layout()
    store.use(schema)
    await store.open()
    after = await store.layout()
    return [name for name in before if after.get(name) != before[name]]


async def test_the_additive_steps_leave_the_previous_releases_tables_alone(store):
    assert await changed_by_additive_steps(store) == []


@pytest.mark.parametrize(
    "sql", ["ALTER TABLE meters ADD COLUMN label text", "CREATE UNIQUE INDEX one ON meters (%s)"]
)
async def test_a_step_that_only_claims_to_be_additive_is_caught(store, sql):
    column = "state" if store.released is sqlite_schema.JOURNAL else "gateway"
    store.plant(TABLE, Step("a planted fault", sql.replace("%s", column)))
    assert await changed_by_additive_steps(store) == ["meters"]


async def left_out_of_the_move(store, folder):
    """The columns in PostgreSQL that a move from SQLite does not fill."""
    await store.create()
    tables = [*move_tables.of_journals([]), *move_tables.of_concentrator(folder / "readings.db")]
    moved = {f"{table.name}.{column}" for table in tables for column in table.column_names}
    rows = await store.rows(
        """SELECT table_name || '.' || column_name FROM information_schema.columns
        WHERE table_schema = current_schema"""
    )
    # The partitions of `readings`, the site's files, and what only running replicas keep.
    not_data = (
        rf"(readings_\w+|version|{STEPS_TABLE}|site|files|replicas|leases|writers)\..*"
        r"|failure_log\..*|shards\.revision|meter_states\.(holder|claim|connected)"
    )
    return {name for (name,) in rows if name not in moved and not re.fullmatch(not_data, name)}


@pytest.mark.parametrize(("steps", "left_out"), [((), set()), ((TABLE,), {"planted.n"})])
async def test_the_move_to_postgresql_fills_every_column(postgres_store, tmp_path, steps, left_out):
    postgres_store.plant(*steps)
    assert await left_out_of_the_move(postgres_store, tmp_path) == left_out


@pytest.mark.parametrize(("steps", "left_out"), [((), set()), ((TABLE,), {"planted"})])
def test_every_table_of_a_journal_goes_with_its_gateways(journal_store, steps, left_out):
    journal_store.plant(*steps)
    with closing(sqlite3.connect(":memory:")) as db:
        sqlite_schema.apply(db, journal_store.schema, SchemaState(0))
        tables = set(sqlite_schema.tables_of(db))
    # Opening a journal moves its digests into the meters' states.
    moved = {"log", "parked", "quarantine", "meters", "digests"}
    moved |= {table.name for table in transfer.RECORD_TABLES}
    of_the_host = {"meta", "cursors", "segments", "spans", STEPS_TABLE}
    assert tables - moved - of_the_host == left_out
