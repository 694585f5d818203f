"""A gateway's records, in the journal's SQLite file."""

import sqlite3
from collections.abc import Sequence
from typing import Any

import msgspec

from vsmgw.metering.logbook import Book, Line
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.series import QuarterValue
from vsmgw.storage.records import (
    RECEIPT_DAYS,
    UNSENT_SAMPLES_US,
    Change,
    DirtyPeriod,
    Kind,
    Receipt,
    Result,
)
from vsmgw.storage.sqlite import record_tables
from vsmgw.storage.sqlite.database import Database

_TIDY_STEP = 2000
_RESULT = """SELECT gateway, profile, start_us, revision, digest, weight, billing, recipient,
    pseudonym, text, id FROM results"""


def _numbers(numbers: Sequence[int]) -> str:
    return msgspec.json.encode(list(numbers)).decode()


class SqliteRecords:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def _rows(self, sql: str, *values: object) -> list[Any]:
        return await self._database.read(lambda db: db.execute(sql, values).fetchall())

    async def apply(self, change: Change) -> None:
        await self._database.write(record_tables.apply, change)

    async def document(self, kind: Kind, gateway: str, key: str = "") -> bytes | None:
        sql = "SELECT data FROM documents WHERE kind = ? AND gateway = ? AND key = ?"
        return rows[0][0] if (rows := await self._rows(sql, kind, gateway, key)) else None

    async def documents(self, kind: Kind) -> dict[tuple[str, str], bytes]:
        rows = await self._rows("SELECT gateway, key, data FROM documents WHERE kind = ?", kind)
        return {(gateway, key): data for gateway, key, data in rows}

    async def quarter_hour_values(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        rows = await self._rows(
            """SELECT value, offset_us, layout, rest FROM json_each(?)
            CROSS JOIN marks ON quarter = value / ? AND meter = ?""",
            *(_numbers(quarters), QUARTER_US, meter),
        )
        return [
            QuarterValue(at, at + offset, layout + b"|" + rest) for at, offset, layout, rest in rows
        ]

    async def dirty_periods(self, limit: int) -> list[DirtyPeriod]:
        return [
            DirtyPeriod(*row)
            for row in await self._rows("SELECT * FROM touches ORDER BY id LIMIT ?", limit)
        ]

    async def latest(self, gateway: str, profile: str, start_us: int) -> Result | None:
        where = "WHERE gateway = ? AND profile = ? AND start_us = ? ORDER BY revision DESC LIMIT 1"
        rows = await self._rows(f"{_RESULT} {where}", gateway, profile, start_us)
        return Result(*rows[0]) if rows else None

    async def unsent(self, recipient: str, pseudonym: bool, after: int, limit: int) -> list[Result]:
        where = "WHERE text IS NOT NULL AND recipient = ? AND pseudonym = ? AND id > ?"
        sql = f"{_RESULT} {where} ORDER BY id LIMIT ?"
        return [Result(*row) for row in await self._rows(sql, recipient, pseudonym, after, limit)]

    async def last_sent(self, recipient: str) -> int:
        sql = "SELECT id FROM results WHERE recipient = ? AND text IS NULL ORDER BY id DESC LIMIT 1"
        return int(rows[0][0]) if (rows := await self._rows(sql, recipient)) else 0

    async def send_again(self, recipient: str, after: int) -> None:
        sql = "UPDATE results SET text = '' WHERE id > ? AND recipient = ? AND text IS NULL"
        await self._database.write(lambda db: db.execute(sql, (after, recipient)).close())

    async def unsent_counts(self) -> dict[tuple[str, bool], int]:
        sql = "SELECT recipient, pseudonym, count(*) FROM results WHERE text IS NOT NULL"
        return {(row[0], bool(row[1])): row[2] for row in await self._rows(f"{sql} GROUP BY 1, 2")}

    async def log(self, gateway: str, book: Book, after: int, limit: int) -> list[Line]:
        sql = "SELECT * FROM lines WHERE gateway = ? AND book = ? AND number > ?"
        rows = await self._rows(f"{sql} ORDER BY number LIMIT ?", gateway, book, after, limit)
        return [Line(*row[2:]) for row in rows]

    async def receipts(self, gateway: str, now_us: int) -> list[Receipt]:
        days = range(now_us // DAY_US - RECEIPT_DAYS, now_us // DAY_US + 1)
        sql = (
            "SELECT receipts.* FROM json_each(?) CROSS JOIN receipts ON day = value AND gateway = ?"
        )
        return [Receipt(*row[1:]) for row in await self._rows(sql, _numbers(days), gateway)]

    async def next_quarter(self, after_us: int) -> int | None:
        sql = "SELECT min(quarter) * ? FROM marks WHERE quarter > ?"
        found: int | None = (await self._rows(sql, QUARTER_US, after_us // QUARTER_US))[0][0]
        return found

    async def drop_quarter_hour_values(self, quarter_us: int, received_before_us: int) -> None:
        quarter, day = quarter_us // QUARTER_US, received_before_us // DAY_US
        await self._database.write(record_tables.drop_marks, quarter, day)

    async def quarter_hour_floor_us(self) -> int:
        rows = await self._rows("SELECT value FROM meta WHERE key = 'marks_floor'")
        return int(rows[0][0] * QUARTER_US) if rows else 0

    async def tidy(self, now_us: int, keep_us: int) -> bool:
        # Found beside the writer, which acks wait for.
        stale = await self._rows(
            """SELECT id FROM results INDEXED BY unsent
            WHERE text IS NOT NULL AND NOT billing AND made_us < ? LIMIT ?""",
            *(now_us - UNSENT_SAMPLES_US, _TIDY_STEP),
        )
        sql = "SELECT id, made_us FROM results WHERE text IS NULL ORDER BY id LIMIT ?"
        old = [row[:1] for row in await self._rows(sql, _TIDY_STEP) if row[1] < now_us - keep_us]

        def work(db: sqlite3.Connection) -> bool:
            db.executemany("UPDATE results SET text = NULL WHERE id = ?", stale)
            db.executemany("DELETE FROM results WHERE id = ?", old)
            sql = "DELETE FROM receipts WHERE day = (SELECT min(day) FROM receipts) AND day < ?"
            dropped = db.execute(sql, (now_us // DAY_US - RECEIPT_DAYS,)).rowcount
            return bool(stale or old or dropped)

        return await self._database.write(work)

    # TRANSITIONAL
    marks = quarter_hour_values
    touches = dirty_periods
    drop_marks = drop_quarter_hour_values
    marks_floor_us = quarter_hour_floor_us
