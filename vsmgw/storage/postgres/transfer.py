"""Moves gateways between the shards of a stopped site."""

from collections.abc import AsyncIterator, Mapping, Sequence, Set

from vsmgw.storage.log_rows import Row
from vsmgw.storage.postgres import journal_rows as rows
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.journal import create_shard

_STEP = 20_000
# Their ids are a shard's order, in which these come last now.
_NUMBERED = ("issued", "touches", "parked", "quarantine")
_PARKED_BYTES = """UPDATE shards
    SET used_bytes = used_bytes + CASE shard WHEN $1 THEN -size ELSE size END
    FROM (SELECT coalesce(sum(length(body) + 200), 0) AS size FROM parked
        WHERE shard = $1 AND gateway = ANY ($3)) AS moved
    WHERE shard IN ($1, $2)"""


async def _pages(database: Database, shard: str) -> AsyncIterator[list[Row]]:
    """Stops at a gap, so that a move never hides damage."""
    after = 0
    while page := (await rows.page_after(database, shard, after, _STEP))[2]:
        yield page
        after = page[-1].seq


async def copy_gateways(
    database: Database,
    source: str,
    targets: Mapping[str, Set[str]],
    meters: Mapping[str, Sequence[str]],
    recipients: Sequence[str],
) -> None:
    """Copies the readings, which the targets forward again, and moves the rest. All or none."""
    for shard in (source, *targets):
        await create_shard(database, shard, recipients)
    async with database.transaction(None) as db:
        async for page in _pages(database, source):
            new = []
            for row in page:
                entries = row.entries()
                for target, gateways in targets.items():
                    if moved := [entry for entry in entries if entry[0] in gateways]:
                        new.append((target, *rows.new_row(row.received_us, moved)))
            await db.executemany("SELECT add_row($1, $2, $3, $4, $5)", new)
        for target, gateways in targets.items():
            values = (source, target, list(gateways))
            await db.execute(_PARKED_BYTES, *values)
            own = "shard = $1 AND gateway = ANY ($3)"
            for table in _NUMBERED:
                await db.execute(
                    f"""UPDATE {table} SET shard = $2, id = new FROM (
                        SELECT old, nextval('{table}_id_seq') AS new
                        FROM (SELECT id AS old FROM {table} WHERE {own} ORDER BY id) AS ordered
                    ) AS numbers WHERE shard = $1 AND id = old""",
                    *values,
                )
            await db.execute(f"UPDATE documents SET shard = $2, revision = 0 WHERE {own}", *values)
            names = [name for gateway in gateways for name in meters[gateway]]
            await db.execute(
                "UPDATE meter_states SET shard = $1 WHERE meter = ANY ($2)", target, names
            )


async def purge_gateways(database: Database, shard: str, gateways: Set[str]) -> None:
    if not await database.value("SELECT true FROM shards WHERE shard = $1", shard):
        return
    sql = """WITH changed AS (UPDATE log SET crc = $3, entries = $4 WHERE shard = $1 AND seq = $2)
        UPDATE shards SET used_bytes = used_bytes - $5 WHERE shard = $1"""
    async for page in _pages(database, shard):
        changes = []
        for row in page:
            entries = row.entries()
            if len(kept := [each for each in entries if each[0] not in gateways]) < len(entries):
                _, _, crc, blob = rows.new_row(0, kept)
                changes.append((shard, row.seq, crc, blob, len(row.blob) - len(blob)))
        async with database.transaction(None) as db:
            await db.executemany(sql, changes)


async def keep_only(database: Database, shards: Sequence[str]) -> None:
    """Deletes the other shards, whose gateways have all been copied."""
    async with database.transaction(None) as db:
        for table in ("log", "spans", "cursors", "quarantine", "shards"):
            await db.execute(f"DELETE FROM {table} WHERE shard <> ALL ($1)", list(shards))
