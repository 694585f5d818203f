"""Moves gateways between the shards of a stopped site."""

from collections.abc import Mapping, Sequence, Set

from vsmgw.storage.log_rows import only, pack, without
from vsmgw.storage.postgres.database import Connection, Database
from vsmgw.storage.postgres.journal import create_shard
from vsmgw.storage.postgres.journal_tables import PARKED_ROW_BYTES, all_pages, new_row

# Their ids are their order within a shard, so moved rows get new ones and come last.
_NUMBERED_TABLES = ("issued", "touches", "parked", "quarantine")
# In these statements, $1 is the source, $2 the target, and $3 the gateways.
_IS_MOVED = "shard = $1 AND gateway = ANY ($3)"
_MOVE_PARKED_BYTES = f"""UPDATE shards
    SET used_bytes = used_bytes + CASE shard WHEN $1 THEN -size ELSE size END
    FROM (SELECT coalesce(sum(length(body) + {PARKED_ROW_BYTES}), 0) AS size
        FROM parked WHERE {_IS_MOVED}) AS moved
    WHERE shard IN ($1, $2)"""


async def _move_records(db: Connection, source: str, target: str, gateways: Set[str]) -> None:
    values = (source, target, list(gateways))
    await db.execute(_MOVE_PARKED_BYTES, *values)
    for table in _NUMBERED_TABLES:
        sql = f"""UPDATE {table} SET shard = $2, id = new FROM (
                SELECT old, nextval('{table}_id_seq') AS new
                FROM (SELECT id AS old FROM {table} WHERE {_IS_MOVED} ORDER BY id) AS ordered
            ) AS numbers WHERE shard = $1 AND id = old"""
        await db.execute(sql, *values)
    await db.execute(f"UPDATE documents SET shard = $2, revision = 0 WHERE {_IS_MOVED}", *values)


async def copy_gateways(
    database: Database,
    source: str,
    targets: Mapping[str, Set[str]],
    meters: Mapping[str, Sequence[str]],
    recipients: Sequence[str],
) -> None:
    """Copies the readings, which the targets forward again, and moves the rest. All or none.

    `targets` has each shard's new gateways, and `meters` each gateway's meters.
    """
    for shard in (source, *targets):
        await create_shard(database, shard, recipients)
    async with database.long_transaction() as db:
        async for page in all_pages(database, source):
            new_rows = []
            for row in page:
                entries = row.entries()
                for target, gateways in targets.items():
                    if moved := only(gateways, entries):
                        new_rows.append((target, *new_row(row.received_us, moved)))
            await db.executemany("SELECT add_row($1, $2, $3, $4, $5)", new_rows)
        for target, gateways in targets.items():
            await _move_records(db, source, target, gateways)
            moved_meters = [meter for gateway in gateways for meter in meters[gateway]]
            sql = "UPDATE meter_states SET shard = $1 WHERE meter = ANY ($2)"
            await db.execute(sql, target, moved_meters)


async def purge_gateways(database: Database, shard: str, gateways: Set[str]) -> None:
    """Takes their readings out of a shard's log. Each row keeps its count, so it has no gap."""
    if not await database.value("SELECT true FROM shards WHERE shard = $1", shard):
        return
    sql = """WITH changed AS (UPDATE log SET crc = $3, entries = $4 WHERE shard = $1 AND seq = $2)
        UPDATE shards SET used_bytes = used_bytes - $5 WHERE shard = $1"""
    async for page in all_pages(database, shard):
        changes = []
        for row in page:
            entries = row.entries()
            kept = without(gateways, entries)
            if len(kept) < len(entries):
                crc, blob = pack(kept)
                changes.append((shard, row.seq, crc, blob, len(row.blob) - len(blob)))
        async with database.long_transaction() as db:
            await db.executemany(sql, changes)


async def keep_only(database: Database, shards: Sequence[str]) -> None:
    """Deletes the other shards, whose gateways have all been copied."""
    async with database.long_transaction() as db:
        for table in ("log", "spans", "cursors", "quarantine", "shards"):
            await db.execute(f"DELETE FROM {table} WHERE shard <> ALL ($1)", list(shards))
