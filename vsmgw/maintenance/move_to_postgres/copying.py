"""Fills a new schema from a site's SQLite files, and proves that it has the same.

Until the site has been switched, the schema has an empty table `moving`. It marks a schema that a
later move may replace.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from hashlib import blake2b
from pathlib import Path

import asyncpg
import msgspec

from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance.move_to_postgres import tables
from vsmgw.maintenance.move_to_postgres.tables import Row, Shard, Table
from vsmgw.storage.postgres import reading_tables as postgres_readings
from vsmgw.storage.postgres.database import Connection, Database
from vsmgw.storage.sqlite import reading_tables as sqlite_readings
from vsmgw.storage.sqlite import schema as sqlite_schema
from vsmgw.storage.sqlite.database import read_only

# Takes what is being done, how much of it is done, and about how much there is.
Progress = Callable[[str, int, int], None]

_ROWS_AT_ONCE = 2000
_WIDE_ROWS_AT_ONCE = 50
# A row of these may hold megabytes.
_WIDE_TABLES = ("log", "deliveries", "commands", "results", "issued", "documents")
# SQLite does not enforce types, so damage can show as any of these.
_SIGNS_OF_DAMAGE = (
    asyncpg.DataError,
    asyncpg.IntegrityConstraintViolationError,
    msgspec.DecodeError,
    TypeError,
    ValueError,
    LookupError,
    AttributeError,
    OverflowError,
)


class Digest(msgspec.Struct):
    """Sums up a table's rows, in whatever order they come."""

    rows: int = 0
    total: int = 0

    def add(self, row: Row) -> None:
        self.rows += 1
        self.total += int.from_bytes(blake2b(msgspec.msgpack.encode(row), digest_size=16).digest())


async def _is_in_use(database: Database) -> bool:
    """Whether the schema is anything but absent, or what an unfinished move has left."""
    has_table = "SELECT to_regclass($1) IS NOT NULL"
    if not await database.value(has_table, "site"):
        has_schema = "SELECT to_regnamespace($1) IS NOT NULL"
        return bool(await database.value(has_schema, database.access.schema))
    if await database.value(has_table, "moving"):
        has_served = "SELECT EXISTS (SELECT FROM leases) OR EXISTS (SELECT FROM replicas)"
        return bool(await database.value(has_served))
    return bool(await database.value("SELECT revision FROM site"))


async def begin(database: Database) -> None:
    """Makes the schema anew. One that a site has been switched to is never replaced."""
    access = database.access
    if await _is_in_use(database):
        raise InputError(
            f"{access.shown_url} has this site already, in schema {access.schema}; nothing is "
            "overwritten. Use another database, or drop that schema if nothing needs it"
        )
    await database.drop_schema()
    await database.create_schema()
    await database.rows(f"CREATE TABLE {access.schema}.moving ()")


async def finish(database: Database) -> None:
    await database.rows("DROP TABLE IF EXISTS moving")


async def _copy_table(database: Database, table: Table, progress: Progress) -> Digest:
    digest = Digest()
    name = table.name

    async def rows(db: Connection) -> AsyncIterator[Row]:
        for row in table.rows:
            digest.add(row)
            yield row
            if digest.rows % _WIDE_ROWS_AT_ONCE == 0:
                progress(f"Copying {name}", digest.rows, table.expected_rows)
                # A server that keeps up would otherwise leave no chance to interrupt this.
                await asyncio.sleep(0)
                # The driver would go on to the table's end, with a warning for each write.
                if db.is_closed():
                    raise ConnectionResetError("the connection was lost")

    async with database.long_transaction() as db:
        # Some tables start with a row.
        await db.execute(f"DELETE FROM {name}")
        try:
            await db.copy_records_to_table(name, records=rows(db), columns=table.column_names)
        except _SIGNS_OF_DAMAGE as error:
            cause, _, _ = str(error).partition("\n")
            raise VsmgwError(f"{name} cannot be copied ({cause}): run `vsmgw check`") from None
        if table.serial:
            sql = f"""SELECT setval(pg_get_serial_sequence('{name}', '{table.serial}'),
                greatest(max({table.serial}), $1) + 1, false) FROM {name}"""
            await db.execute(sql, table.last_serial)
        if digest.rows > _ROWS_AT_ONCE:
            await db.execute(f"ANALYZE {name}")
    return digest


async def copy(
    database: Database, shards: Sequence[Shard], readings: Path, progress: Progress
) -> list[tuple[Table, Digest]]:
    """Returns each table with the digest of what was read for it."""
    all_tables = [*tables.of_journals(shards), *tables.of_concentrator(readings)]
    await database.rows("SELECT make_months($1)", tables.days(readings), timeout_s=600)
    return [(table, await _copy_table(database, table, progress)) for table in all_tables]


def _differs(what: str) -> VsmgwError:
    return VsmgwError(f"the copy differs in {what}; the site stays on SQLite")


async def _compare_table(
    db: Connection, table: Table, expected: Digest, progress: Progress
) -> None:
    found = Digest()
    step = _WIDE_ROWS_AT_ONCE if table.name in _WIDE_TABLES else _ROWS_AT_ONCE
    async for row in db.cursor(f"SELECT {table.columns} FROM {table.name}", prefetch=step):
        found.add(tuple(row))
        if found.rows % step == 0:
            progress(f"Comparing {table.name}", found.rows, expected.rows)
    if found != expected:
        raise _differs(f"table {table.name} ({found.rows:,} rows, of {expected.rows:,})")


async def _compare_batches(db: Connection, readings: Path, total: int, progress: Progress) -> None:
    with read_only(readings, sqlite_schema.READINGS) as old:
        originals = sqlite_readings.signed_batches(old) if old else iter(())
        done = 0
        async for batch in postgres_readings.signed_batches(db):
            if batch != next(originals, None):
                raise _differs(f"a signed batch of {batch.gateway}")
            done += batch.first.count(True)
            progress("Comparing signed readings", done, total)
        if missing := next(originals, None):
            raise _differs(f"a signed batch of {missing.gateway}")


async def verify(
    database: Database, copied: Sequence[tuple[Table, Digest]], readings: Path, progress: Progress
) -> None:
    """Reads every row back. Then each store puts every signed batch together in its own way."""
    async with database.snapshot() as db:
        for table, digest in copied:
            await _compare_table(db, table, digest, progress)
        total = next(digest.rows for table, digest in copied if table.name == "readings")
        await _compare_batches(db, readings, total, progress)
