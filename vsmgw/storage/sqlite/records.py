"""A gateway's records, in the journal's SQLite file."""

import sqlite3
from collections.abc import Sequence
from typing import Any

from vsmgw.metering.logbook import Book, Line
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.series import QuarterValue
from vsmgw.storage import record_rows
from vsmgw.storage.journal import Entry
from vsmgw.storage.record_rows import (
    LINE_COLUMNS,
    RECEIPT_COLUMNS,
    RESULT_COLUMNS,
    TIDY_STEP_ROWS,
    receipt_days,
)
from vsmgw.storage.records import UNSENT_SAMPLES_US, Change, DirtyPeriod, Kind, Receipt, Result
from vsmgw.storage.sqlite import journal_tables, record_tables, shedding
from vsmgw.storage.sqlite.database import Database
from vsmgw.storage.sqlite.record_tables import QUARTER_HOUR_FLOOR, as_json

_SELECT_RESULTS = f"SELECT {RESULT_COLUMNS}, id FROM results"


class SqliteRecords:
    """The `Records` of a host's gateways."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def apply(self, change: Change) -> None:
        await self._database.write(record_tables.apply, change)

    async def document(self, kind: Kind, gateway: str, key: str = "") -> bytes | None:
        return await self._database.read(record_tables.document, (kind, gateway, key))

    async def documents(self, kind: Kind) -> dict[tuple[str, str], bytes]:
        sql = "SELECT gateway, key, data FROM documents WHERE kind = ?"
        return {(gateway, key): data for gateway, key, data in await self._database.rows(sql, kind)}

    async def quarter_hour_values(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        return record_rows.quarter_values(await self._marks(meter, quarters))

    async def lead_ins(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        return record_rows.lead_ins(await self._marks(meter, quarters))

    async def add_quarter_hour_values(self, received_us: int, entries: Sequence[Entry]) -> None:
        await self._database.write(record_tables.add_quarter_hour_values, received_us, entries)

    async def _marks(self, meter: str, quarters: Sequence[int]) -> list[Any]:
        sql = """SELECT value, offset_us, layout, rest FROM json_each(?)
            CROSS JOIN marks ON quarter = value / ? AND meter = ?"""
        return await self._database.rows(sql, as_json(quarters), QUARTER_US, meter)

    async def dirty_periods(self, limit: int) -> list[DirtyPeriod]:
        sql = "SELECT id, gateway, time_us FROM touches ORDER BY id LIMIT ?"
        return [DirtyPeriod(*row) for row in await self._database.rows(sql, limit)]

    async def latest(self, gateway: str, profile: str, start_us: int) -> Result | None:
        sql = f"""{_SELECT_RESULTS} WHERE gateway = ? AND profile = ? AND start_us = ?
            ORDER BY revision DESC LIMIT 1"""
        rows = await self._database.rows(sql, gateway, profile, start_us)
        return Result(*rows[0]) if rows else None

    async def unsent(self, recipient: str, pseudonym: bool, after: int, limit: int) -> list[Result]:
        sql = f"""{_SELECT_RESULTS} WHERE text IS NOT NULL AND recipient = ? AND pseudonym = ?
            AND id > ? ORDER BY id LIMIT ?"""
        rows = await self._database.rows(sql, recipient, pseudonym, after, limit)
        return [Result(*row) for row in rows]

    async def last_sent(self, recipient: str) -> int:
        sql = "SELECT id FROM results WHERE recipient = ? AND text IS NULL ORDER BY id DESC LIMIT 1"
        return int(await self._database.value(sql, recipient) or 0)

    async def send_again(self, recipient: str, after: int) -> None:
        sql = "UPDATE results SET text = '' WHERE id > ? AND recipient = ? AND text IS NULL"
        await self._database.write(lambda db: db.execute(sql, (after, recipient)).close())

    async def unsent_counts(self) -> dict[tuple[str, bool], int]:
        rows = await self._database.rows(
            """SELECT recipient, pseudonym, count(*) FROM results WHERE text IS NOT NULL
            GROUP BY recipient, pseudonym"""
        )
        return {(recipient, bool(pseudonym)): count for recipient, pseudonym, count in rows}

    async def log(self, gateway: str, book: Book, after: int, limit: int) -> list[Line]:
        sql = f"""SELECT {LINE_COLUMNS} FROM lines WHERE gateway = ? AND book = ? AND number > ?
            ORDER BY number LIMIT ?"""
        return [Line(*row) for row in await self._database.rows(sql, gateway, book, after, limit)]

    async def receipts(self, gateway: str, now_us: int) -> list[Receipt]:
        sql = f"""SELECT {RECEIPT_COLUMNS} FROM json_each(?)
            CROSS JOIN receipts ON day = value AND gateway = ?"""
        rows = await self._database.rows(sql, as_json(receipt_days(now_us)), gateway)
        return [Receipt(*row) for row in rows]

    async def next_quarter(self, after_us: int) -> int | None:
        sql = "SELECT min(quarter) FROM marks WHERE quarter > ?"
        quarter: int | None = await self._database.value(sql, after_us // QUARTER_US)
        return None if quarter is None else quarter * QUARTER_US

    async def drop_quarter_hour_values(self, quarter_us: int, received_before_us: int) -> None:
        await self._database.write(
            record_tables.drop_quarter_hour_values, quarter_us // QUARTER_US, received_before_us
        )

    async def quarter_hour_floor_us(self) -> int:
        quarter = await self._database.read(journal_tables.get_meta, QUARTER_HOUR_FLOOR)
        return int(quarter or 0) * QUARTER_US

    async def tidy(self, now_us: int, keep_us: int) -> bool:
        # The reader finds them, since acks wait for the writer.
        stale_samples = await self._database.rows(
            """SELECT id FROM results INDEXED BY unsent
            WHERE text IS NOT NULL AND NOT billing AND made_us < ? LIMIT ?""",
            now_us - UNSENT_SAMPLES_US,
            TIDY_STEP_ROWS,
        )
        sql = "SELECT id, made_us FROM results WHERE text IS NULL ORDER BY id LIMIT ?"
        oldest_sent = await self._database.rows(sql, TIDY_STEP_ROWS)
        expired = [(id,) for id, made_us in oldest_sent if made_us < now_us - keep_us]

        def work(db: sqlite3.Connection) -> bool:
            record_tables.drop_texts(db, [id for (id,) in stale_samples])
            db.executemany("DELETE FROM results WHERE id = ?", expired)
            shedding.forget_losses(db, now_us - keep_us)
            sql = "DELETE FROM receipts WHERE day = (SELECT min(day) FROM receipts) AND day < ?"
            old_receipts = db.execute(sql, (receipt_days(now_us).start,)).rowcount
            return bool(stale_samples or expired or old_receipts)

        return await self._database.write(work)
