"""The head end's progress in SQLite. One writer numbers the deliveries, so a cursor will do."""

import sqlite3

from vsmgw.storage.reading_store import Outgoing
from vsmgw.storage.sqlite import reading_tables as tables
from vsmgw.storage.sqlite.database import Database

# In the table of positions, where a journal's id never has a space.
SENT, BEGUN, ROUND = "head end sent", "head end begun", "head end round"


def get(db: sqlite3.Connection, name: str) -> int:
    row = db.execute("SELECT position FROM positions WHERE journal = ?", (name,)).fetchone()
    return int(row[0]) if row else 0


def _put(db: sqlite3.Connection, name: str, value: int) -> None:
    db.execute("REPLACE INTO positions VALUES (?, ?)", (name, value))


def _last_delivery(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT coalesce(max(id), 0) FROM deliveries").fetchone()[0])


def _proof(db: sqlite3.Connection, delivery: int) -> object:
    return db.execute("SELECT proof FROM deliveries WHERE id = ?", (delivery,)).fetchone()


def _put_end(db: sqlite3.Connection, name: str, end: int, proof: object) -> None:
    """Unless the store was restored meanwhile, and that id now means another delivery."""
    if _proof(db, end) == proof:
        _put(db, name, end)


def _next_batch(db: sqlite3.Connection, upto: int, limit: int) -> Outgoing | None:
    sent, begun = get(db, SENT), get(db, BEGUN)
    end, entries = tables.brought(db, sent, begun if begun > sent else upto, limit)
    return Outgoing(entries, (end, _proof(db, end))) if end > sent else None


class SqliteOutbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def lead(self) -> bool:
        return True

    async def last_round_us(self) -> int:
        return await self._database.read(get, ROUND)

    async def end_round(self, began_us: int) -> None:
        await self._database.write(_put, ROUND, began_us)

    async def newest(self) -> int:
        return await self._database.read(_last_delivery)

    async def begin(self, upto: int, limit: int) -> Outgoing | None:
        batch = await self._database.read(_next_batch, upto, limit)
        if batch and batch.entries:
            await self._database.write(_put_end, BEGUN, *batch.token)
        return batch

    async def confirm(self, batch: Outgoing) -> None:
        await self._database.write(_put_end, SENT, *batch.token)
