"""Fills a new schema from a site's SQLite files, and proves that it has the same."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from hashlib import blake2b
from pathlib import Path

import asyncpg
import msgspec

from vsmgw.errors import InputError, VsmgwError
from vsmgw.storage.postgres import move_tables
from vsmgw.storage.postgres import reader as archive
from vsmgw.storage.postgres.database import Connection, Database
from vsmgw.storage.postgres.move_tables import Row, Shard, Table
from vsmgw.storage.sqlite import reading_tables
from vsmgw.storage.sqlite.database import read_only

# What is being done, how much of it is done, and about how much there is.
Progress = Callable[[str, int, int], None]

_ROWS_AT_ONCE, _WIDE_ROWS_AT_ONCE = 2000, 50
# A row of these may hold megabytes.
_WIDE = ("log", "deliveries", "commands", "results", "issued", "documents")
# What SQLite's loose types let damage look like.
_UNFIT = (
    *(asyncpg.DataError, asyncpg.IntegrityConstraintViolationError, msgspec.DecodeError),
    *(TypeError, ValueError, LookupError, AttributeError, OverflowError),
)


class Digest(msgspec.Struct):
    """Of a table's rows, in whatever order they come."""

    rows: int = 0
    total: int = 0

    def add(self, row: Row) -> None:
        self.rows += 1
        self.total += int.from_bytes(blake2b(msgspec.msgpack.encode(row), digest_size=16).digest())


async def _is_in_use(database: Database) -> bool:
    """Whether it is anything but what an unfinished move has left."""
    has = "SELECT to_regclass($1) IS NOT NULL"
    if not await database.value(has, "site"):
        sql = "SELECT to_regnamespace($1) IS NOT NULL"
        return bool(await database.value(sql, database.access.schema))
    if await database.value(has, "moving"):
        served = "SELECT EXISTS (SELECT FROM leases) OR EXISTS (SELECT FROM replicas)"
        return bool(await database.value(served))
    return bool(await database.value("SELECT revision FROM site"))


async def begin(database: Database) -> None:
    """Makes the schema anew. One that a site has been switched to is never replaced."""
    access = database.access
    if await _is_in_use(database):
        raise InputError(
            f"{access.url} has this site already, in schema {access.schema}; nothing is "
            "overwritten. Use another database, or drop that schema if nothing needs it"
        )
    await database.drop()
    await database.migrate(create=True)
    await database.rows("CREATE TABLE moving ()")


async def finish(database: Database) -> None:
    await database.rows("DROP TABLE IF EXISTS moving")


async def _copy_table(database: Database, table: Table, progress: Progress) -> Digest:
    digest, name = Digest(), table.name

    async def rows(db: Connection) -> AsyncIterator[Row]:
        for row in table.rows:
            digest.add(row)
            yield row
            if not digest.rows % _WIDE_ROWS_AT_ONCE:
                progress(f"Copying {name}", digest.rows, table.about)
                # A server that keeps up would otherwise leave no chance to interrupt this.
                await asyncio.sleep(0)
                # The driver would go on to the table's end, with a warning for each write.
                if db.is_closed():
                    raise ConnectionResetError("the connection was lost")

    async with database.transaction(None) as db:
        # Some tables start with a row.
        await db.execute(f"DELETE FROM {name}")
        try:
            await db.copy_records_to_table(name, records=rows(db))
        except _UNFIT as error:
            words = str(error).partition("\n")[0]
            raise VsmgwError(f"{name} cannot be copied ({words}): run `vsmgw check`") from None
        if table.serial:
            await db.execute(
                f"""SELECT setval(pg_get_serial_sequence('{name}', '{table.serial}'),
                greatest(max({table.serial}), $1) + 1, false) FROM {name}""",
                table.used,
            )
        if digest.rows > _ROWS_AT_ONCE:
            await db.execute(f"ANALYZE {name}")
    return digest


async def copy(
    database: Database, shards: Sequence[Shard], readings: Path, progress: Progress
) -> dict[str, Digest]:
    """Returns what was read for each table."""
    tables = [*move_tables.journal_rows(shards), *move_tables.concentrator_rows(readings)]
    await database.rows("SELECT make_months($1)", move_tables.days(readings), timeout_s=600)
    return {table.name: await _copy_table(database, table, progress) for table in tables}


def _differs(what: str) -> VsmgwError:
    return VsmgwError(f"the copy differs in {what}; the site stays on SQLite")


async def verify(
    database: Database, digests: Mapping[str, Digest], readings: Path, progress: Progress
) -> None:
    """Reads every row back. Then each store puts every signed batch together in its own way."""
    async with archive.snapshot(database) as db:
        for name, expected in digests.items():
            found, step = Digest(), _WIDE_ROWS_AT_ONCE if name in _WIDE else _ROWS_AT_ONCE
            async for row in db.cursor(f"SELECT * FROM {name}", prefetch=step):
                found.add(tuple(row))
                if not found.rows % step:
                    progress(f"Comparing {name}", found.rows, expected.rows)
            if found != expected:
                raise _differs(f"table {name} ({found.rows:,} rows, of {expected.rows:,})")
        with read_only(readings, reading_tables.VERSION) as old:
            originals, done = reading_tables.signed_batches(old) if old else iter(()), 0
            async for batch in archive.signed_batches(db):
                if batch != next(originals, None):
                    raise _differs(f"a signed batch of {batch.gateway}")
                done += sum(batch.first)
                progress("Comparing signed readings", done, digests["readings"].rows)
            if missing := next(originals, None):
                raise _differs(f"a signed batch of {missing.gateway}")
