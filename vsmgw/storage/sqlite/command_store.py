"""The concentrator's commands and results in SQLite."""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing

import msgspec
from msgspec.structs import astuple

from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage import packing
from vsmgw.storage.command_store import (
    COMMAND_COLUMNS,
    COMMAND_COLUMNS_WITHOUT_DATA,
    EXPIRY_GRACE_US,
    FETCHED_KEPT_US,
    IS_OPEN_SQL,
    MAX_DETAIL_CHARS,
    MAX_OPEN_PER_GATEWAY,
    RESULT_COLUMNS,
    ConflictError,
    Filed,
    Report,
    SignedResult,
    SweepClock,
)
from vsmgw.storage.hours import ALL_IDS
from vsmgw.storage.sqlite import reading_tables, result_texts
from vsmgw.storage.sqlite.database import Database, scalar

# In the table of positions: the highest number that a result had when some were erased.
LAST_RESULT = "last result"
_NEXT_RESULT = f"""1 + max(
    (SELECT coalesce(max(number), 0) FROM results),
    (SELECT coalesce(max(position), 0) FROM positions WHERE journal = '{LAST_RESULT}'))"""


def _command(db: sqlite3.Connection, id: str) -> Filed | None:
    row = db.execute(f"SELECT {COMMAND_COLUMNS} FROM commands WHERE id = ?", (id,)).fetchone()
    return Filed(*row) if row else None


def _file_command(db: sqlite3.Connection, command: Filed) -> Filed:
    sql = f"SELECT count(*) FROM commands WHERE gateway = ? AND {IS_OPEN_SQL} AND expires_us > ?"
    if scalar(db, sql, command.gateway, now_us()) >= MAX_OPEN_PER_GATEWAY:
        raise ConflictError(f"{command.gateway} has {MAX_OPEN_PER_GATEWAY} open commands")
    db.execute(
        f"""INSERT OR IGNORE INTO commands ({COMMAND_COLUMNS})
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)""",
        astuple(command),
    )
    stored = _command(db, command.id)
    if stored is None or stored.text != command.text:
        raise ConflictError(f"another command has the id {command.id}")
    return stored


def _take_reports(
    db: sqlite3.Connection, owns: Callable[[str], bool], reports: Sequence[Report]
) -> None:
    for id, state, detail, data in reports:
        known = _command(db, id)
        if known and owns(known.gateway) and known.state != state:
            fetched = None if data is None else msgspec.json.encode(data)
            db.execute(
                f"""UPDATE commands SET state = ?, detail = ?, updated_us = ?, data = ?
                WHERE id = ? AND {IS_OPEN_SQL}""",
                (state, detail[:MAX_DETAIL_CHARS], now_us(), fetched, id),
            )


def _sweep(db: sqlite3.Connection, clock: SweepClock) -> None:
    sql = "SELECT number, text FROM commands WHERE number > ? ORDER BY number DESC LIMIT 1"
    if newest := db.execute(sql, (clock.number,)).fetchone():
        clock.see(*newest)
    sql = f"UPDATE commands SET state = 'expired' WHERE {IS_OPEN_SQL} AND expires_us < ?"
    db.execute(sql, (clock.now_us() - EXPIRY_GRACE_US,))
    sql = "UPDATE commands SET data = NULL WHERE data IS NOT NULL AND updated_us < ?"
    db.execute(sql, (clock.now_us() - FETCHED_KEPT_US,))


def _open_commands(
    db: sqlite3.Connection, owns: Callable[[str], bool], after: int, limit: int
) -> list[Filed]:
    found = []
    sql = f"""SELECT {COMMAND_COLUMNS} FROM commands WHERE {IS_OPEN_SQL} AND number > ?
        ORDER BY number"""
    with closing(db.execute(sql, (after,))) as rows:
        for row in rows:
            command = Filed(*row)
            if owns(command.gateway):
                found.append(command)
                if len(found) == limit:
                    break
    return found


def results_page(
    db: sqlite3.Connection,
    gateway: str | None,
    after: int,
    limit: int,
    *,
    every_revision: bool,
    upto: int = ALL_IDS.last,
) -> list[tuple[int, SignedResult]]:
    rows = db.execute(
        f"""SELECT number, {RESULT_COLUMNS} FROM results AS one
        WHERE number > ? AND number <= ? AND gateway = coalesce(?, gateway)
        AND (? OR NOT EXISTS (SELECT 1 FROM results WHERE id = one.id AND revision > one.revision))
        ORDER BY number LIMIT ?""",
        (after, upto, gateway, every_revision, limit),
    )
    numbered = [(number, SignedResult(*fields)) for number, *fields in rows]
    result_texts.unpack_page(db, [result for _, result in numbered])
    return numbered


class SqliteCommandStore:
    """The `CommandStore` in the concentrator's file."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._sweep_clock = SweepClock()

    async def file_commands(self, commands: Sequence[Filed]) -> list[Filed]:
        return await self._database.write(lambda db: [_file_command(db, each) for each in commands])

    async def commands(
        self, after: int, limit: int, issuer: str | None, gateway: str | None
    ) -> list[Filed]:
        sql = f"""SELECT {COMMAND_COLUMNS_WITHOUT_DATA} FROM commands WHERE number > ?
            AND issuer = coalesce(?, issuer) AND gateway = coalesce(?, gateway)
            ORDER BY number LIMIT ?"""
        return [
            Filed(*row) for row in await self._database.rows(sql, after, issuer, gateway, limit)
        ]

    async def command(self, id: str) -> Filed | None:
        return await self._database.read(_command, id)

    async def revisions(self) -> dict[str, int]:
        sql = "SELECT gateway, max(revision) FROM commands WHERE revision NOT NULL GROUP BY gateway"
        return dict(await self._database.rows(sql))

    async def exchange(
        self, owns: Callable[[str], bool], reports: Sequence[Report], after: int, limit: int
    ) -> list[Filed]:
        def work(db: sqlite3.Connection) -> list[Filed]:
            _take_reports(db, owns, reports)
            is_first_page = not after
            if is_first_page:
                _sweep(db, self._sweep_clock)
            return _open_commands(db, owns, after, limit)

        return await self._database.write(work)

    async def add_results(
        self, covered: JournalRange, results: Sequence[SignedResult]
    ) -> int | None:
        packed = await asyncio.to_thread(packing.packed_results, results)

        def work(db: sqlite3.Connection) -> int | None:
            sql = f"""INSERT OR IGNORE INTO results (number, {RESULT_COLUMNS})
                VALUES ({_NEXT_RESULT}, ?, ?, ?, ?, ?, ?)"""
            db.executemany(sql, map(astuple, packed))
            result_texts.pack_replaced(db, results)
            return reading_tables.move_position(db, covered).position

        return await self._database.write(work)

    async def results(
        self, gateway: str | None, after: int, limit: int
    ) -> list[tuple[int, SignedResult]]:
        return await self._database.read(results_page, gateway, after, limit, every_revision=True)
