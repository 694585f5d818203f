"""A cluster's failure log, which outlives the node that wrote it."""

from collections.abc import Sequence

import msgspec

from vsmgw import failurelog
from vsmgw.failurelog import Record
from vsmgw.metering.times import to_us
from vsmgw.storage.postgres.database import Database, columns

# About 50 MB. An unbroken stretch of up-time is one row, however long it is.
MAX_ROWS = 200_000
# An observer that runs writes every few seconds.
OBSERVER_ALIVE_S = 30.0

# A request that was delayed must not undo a later one.
_UPSERT = """INSERT INTO failure_log AS old (key, latest_us, observer, record, written)
    SELECT *, now() FROM unnest($1::text[], $2::bigint[], $3::text[], $4::bytea[])
    ON CONFLICT (key) DO UPDATE
    SET latest_us = excluded.latest_us, record = excluded.record, written = excluded.written
    WHERE old.latest_us <= excluded.latest_us
    RETURNING xmax = 0 AS is_new"""
_DROP_OLDEST = """DELETE FROM failure_log
    WHERE key IN (SELECT key FROM failure_log ORDER BY written DESC OFFSET $1)"""


def _row(record: Record) -> tuple[str, int, str | None, bytes]:
    latest = failurelog.latest_time_of(failurelog.at_offset(record, 0))
    return failurelog.key_of(record), to_us(latest), record.observer, msgspec.json.encode(record)


async def write(database: Database, records: Sequence[Record]) -> None:
    """Each record replaces its earlier state."""
    newest = {failurelog.key_of(record): record for record in records}
    rows = [_row(record) for record in newest.values()]
    written = await database.rows(_UPSERT, *columns(rows, 4))
    if any(row["is_new"] for row in written):
        await database.rows(_DROP_OLDEST, MAX_ROWS)


async def lines(database: Database) -> list[bytes]:
    """It changes no schema, and that of release 0.1.0 lacks the table."""
    if await database.value("SELECT to_regclass('failure_log') IS NULL"):
        return []
    rows = await database.rows("SELECT record FROM failure_log ORDER BY latest_us, key")
    return [row["record"] for row in rows]


async def count_observers(database: Database) -> int:
    """Those that have written lately."""
    sql = """SELECT count(DISTINCT observer) FROM failure_log
        WHERE written > now() - make_interval(secs => $1)"""
    return int(await database.value(sql, OBSERVER_ALIVE_S))
