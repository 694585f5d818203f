"""The head end's progress in SQLite. One writer numbers the deliveries, so a cursor will do."""

import sqlite3
from typing import NamedTuple

from vsmgw.storage.reading_store import Outgoing
from vsmgw.storage.sqlite.database import Database, scalar
from vsmgw.storage.sqlite.reading_tables import brought, position, put_position

# Three rows in the table of positions, where no journal's id has a space.
# The last delivery that the head end has confirmed.
SENT = "head end sent"
# The last delivery of the batch that is on its way.
BEGUN = "head end begun"
# When the last round began.
ROUND = "head end round"


class _BatchEnd(NamedTuple):
    """A batch's last delivery. After a restore its id may mean another, with another proof."""

    delivery: int
    proof: bytes | None


def _batch_end(db: sqlite3.Connection, delivery: int) -> _BatchEnd:
    return _BatchEnd(delivery, scalar(db, "SELECT proof FROM deliveries WHERE id = ?", delivery))


def _put_end(db: sqlite3.Connection, name: str, end: _BatchEnd) -> None:
    if _batch_end(db, end.delivery) == end:
        put_position(db, name, end.delivery)


def _next_batch(db: sqlite3.Connection, upto: int, limit: int) -> Outgoing | None:
    sent = position(db, SENT)
    begun = position(db, BEGUN)
    if begun > sent:
        # The batch that is on its way is repeated as it was.
        upto = begun
    last, entries = brought(db, sent, upto, limit)
    return Outgoing(entries, _batch_end(db, last)) if last > sent else None


class SqliteOutbox:
    """The `Outbox` of a concentrator that has no other replicas."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def lead(self) -> bool:
        return True

    async def last_round_us(self) -> int:
        return await self._database.read(position, ROUND)

    async def end_round(self, began_us: int) -> None:
        await self._database.write(put_position, ROUND, began_us)

    async def newest(self) -> int:
        return int(await self._database.value("SELECT coalesce(max(id), 0) FROM deliveries"))

    async def begin(self, upto: int, limit: int) -> Outgoing | None:
        batch = await self._database.read(_next_batch, upto, limit)
        if batch and batch.entries:
            await self._database.write(_put_end, BEGUN, batch.token)
        return batch

    async def confirm(self, batch: Outgoing) -> None:
        await self._database.write(_put_end, SENT, batch.token)
