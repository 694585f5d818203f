"""The table `hours` in SQLite. `vsmgw.storage.hours` says what it is for."""

import sqlite3
from collections.abc import Callable
from contextlib import closing

import msgspec

from vsmgw.metering.periods import HOUR_US
from vsmgw.storage import hours
from vsmgw.storage.hours import Ids, Row, Source
from vsmgw.storage.reading_store import Query
from vsmgw.storage.sqlite.database import Database, scalar
from vsmgw.storage.sqlite.reading_tables import decode_proofs

# A step ends with the delivery that passes this. Decoding as much takes a few milliseconds.
_STEP_BYTES = 1 << 19
_WIDEN = """INSERT INTO hours (source, hour, part, first_id, last_id) VALUES (?, ?, ?, ?, ?)
    ON CONFLICT (source, hour, part) DO UPDATE
    SET first_id = min(first_id, excluded.first_id), last_id = max(last_id, excluded.last_id)"""
_TIDY = """DELETE FROM hours WHERE source = 'deliveries' AND hour <> ?
    AND last_id < (SELECT min(id) FROM deliveries)"""


def ids_for(db: sqlite3.Connection, source: Source, query: Query) -> list[Ids]:
    if not query.has_range:
        return [hours.ALL_IDS]
    select = "SELECT hour, first_id, last_id FROM hours WHERE source = ?1 AND hour"
    sql = f"{select} BETWEEN ?2 AND ?3 UNION ALL {select} <= ?4"
    return hours.ids_to_read(db.execute(sql, (source, *hours.hours_in(query), hours.ANY_HOUR)))


def _progress(db: sqlite3.Connection, source: Source) -> int:
    sql = "SELECT last_id FROM hours WHERE source = ? AND hour = ?"
    return int(scalar(db, sql, source, hours.PROGRESS) or 0)


def _hours_of(proofs: bytes) -> set[int]:
    try:
        return {member[1] // HOUR_US for proof in decode_proofs(proofs) for member in proof.members}
    except (msgspec.DecodeError, TypeError, IndexError):
        return {hours.ANY_HOUR}


def _next_deliveries(db: sqlite3.Connection, after: int) -> list[Row]:
    found: list[tuple[int, int]] = []
    last_id = after
    size_bytes = 0
    sql = "SELECT id, CAST(proof AS BLOB) FROM deliveries WHERE id > ? ORDER BY id LIMIT ?"
    with closing(db.execute(sql, (after, hours.STEP_IDS))) as deliveries:
        for last_id, proofs in deliveries:
            found += [(hour, last_id) for hour in _hours_of(proofs)]
            size_bytes += len(proofs)
            if size_bytes >= _STEP_BYTES:
                break
    return hours.rows_of("deliveries", found, last_id) if last_id > after else []


def _next_results(db: sqlite3.Connection, after: int) -> list[Row]:
    sql = """SELECT number, substr(CAST(text AS BLOB), 1, ?) FROM results
        WHERE number > ? ORDER BY number LIMIT ?"""
    heads = db.execute(sql, (hours.HEAD_BYTES, after, hours.STEP_IDS)).fetchall()
    return hours.rows_of_results(heads)


_NEXT_ROWS: dict[Source, Callable[[sqlite3.Connection, int], list[Row]]] = {
    "deliveries": _next_deliveries,
    "results": _next_results,
}


def _store(db: sqlite3.Connection, source: Source, after: int, rows: list[Row]) -> None:
    # A restore may have put another file in place since they were read.
    if _progress(db, source) != after:
        return
    db.executemany(_WIDEN, rows)
    if source == "deliveries" and hours.begins_part(rows, after):
        db.execute(_TIDY, (hours.PROGRESS,))


async def note_some(database: Database) -> bool:
    """As `ReadingStore.note_hours`."""
    has_noted = False
    for source, next_rows in _NEXT_ROWS.items():
        after = await database.read(_progress, source)
        if rows := await database.read(next_rows, after):
            await database.write(_store, source, after, rows)
            has_noted = True
    return has_noted
