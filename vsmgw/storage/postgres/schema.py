"""The tables and functions of a site's schema, and how a schema gets them.

`vsmgw.storage.schema` says which steps are allowed. The format version is in the table `version`.
"""

from importlib.resources import files
from typing import TYPE_CHECKING

from vsmgw.storage.schema import STEPS_TABLE, Schema, SchemaState, Step

if TYPE_CHECKING:
    from asyncpg import Connection, Record


def sql_file(name: str) -> str:
    return (files(__package__) / "sql" / name).read_text()


_BASE_FILES = ("1-site.sql", "1-journal.sql", "1-records.sql", "1-readings.sql")
_STEPS = (
    Step("alarms", sql_file("alarms.sql")),
    Step("tariffs", sql_file("tariffs.sql")),
    Step("erasures", sql_file("erasures.sql")),
    Step("inline states", sql_file("inline-states.sql")),
    Step("hours", sql_file("hours.sql")),
    Step("fast paths", sql_file("fast-paths.sql")),
    Step("failure log", sql_file("failure-log.sql")),
)

SCHEMA = Schema("\n".join(map(sql_file, _BASE_FILES)), _STEPS)


async def state_of(db: "Connection[Record]", name: str) -> SchemaState:
    # Not `to_regclass`, whose cache can miss a table that was made while we waited for a lock.
    rows = await db.fetch(
        "SELECT tablename FROM pg_tables WHERE schemaname = $1 AND tablename = ANY ($2)",
        name,
        ["version", STEPS_TABLE],
    )
    tables = {table for (table,) in rows}
    if "version" not in tables:
        return SchemaState(0)
    steps = (
        f"SELECT name FROM {name}.{STEPS_TABLE}" if STEPS_TABLE in tables else "SELECT '' LIMIT 0"
    )
    ((version, applied),) = await db.fetch(f"SELECT version, ARRAY({steps}) FROM {name}.version")
    return SchemaState(version, set(applied))


async def lock(db: "Connection[Record]", name: str) -> SchemaState:
    """Until the transaction ends, nobody else changes the schema. Returns its state."""
    await db.execute("SELECT pg_advisory_xact_lock(hashtext($1))", name)
    return await state_of(db, name)


async def apply(db: "Connection[Record]", name: str, state: SchemaState) -> None:
    """Applies all that the schema lacks. Call it in the transaction that has locked it."""
    if SCHEMA.is_applied(state):
        return
    if not state.version:
        await db.execute(f"CREATE SCHEMA {name}; CREATE TABLE version AS SELECT 0 version")
    await db.execute(SCHEMA.script(state))
    await db.execute("UPDATE version SET version = $1", SCHEMA.version)
