"""A shard's records in PostgreSQL. The table of results is `issued`."""

from collections.abc import Sequence
from typing import Any

from vsmgw.metering.logbook import Book, Line
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.series import QuarterValue
from vsmgw.storage import record_rows
from vsmgw.storage.journal import Entry
from vsmgw.storage.postgres import record_tables
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.journal_tables import EPOCH
from vsmgw.storage.record_rows import (
    LINE_COLUMNS,
    RECEIPT_COLUMNS,
    RESULT_COLUMNS,
    TIDY_STEP_ROWS,
    receipt_days,
)
from vsmgw.storage.records import UNSENT_SAMPLES_US, Change, DirtyPeriod, Kind, Receipt, Result

_SELECT_RESULTS = f"SELECT {RESULT_COLUMNS}, id FROM issued"


class PostgresRecords:
    """The `Records` of a shard's gateways."""

    def __init__(self, database: Database, shard: str) -> None:
        self._database = database
        self._shard = shard

    async def apply(self, change: Change) -> None:
        await record_tables.apply(self._database, self._shard, change)

    async def document(self, kind: Kind, gateway: str, key: str = "") -> bytes | None:
        sql = "SELECT data FROM documents WHERE (kind, gateway, key, shard) = ($1, $2, $3, $4)"
        data: bytes | None = await self._database.value(sql, kind, gateway, key, self._shard)
        return data

    async def documents(self, kind: Kind) -> dict[tuple[str, str], bytes]:
        sql = "SELECT gateway, key, data FROM documents WHERE kind = $1 AND shard = $2"
        rows = await self._database.rows(sql, kind, self._shard)
        return {(gateway, key): data for gateway, key, data in rows}

    async def quarter_hour_values(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        return record_rows.quarter_values(await self._marks(meter, quarters))

    async def lead_ins(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        return record_rows.lead_ins(await self._marks(meter, quarters))

    async def add_quarter_hour_values(self, received_us: int, entries: Sequence[Entry]) -> None:
        sql = """INSERT INTO marks AS old
            SELECT DISTINCT ON (quarter, meter, layout) * FROM unnest($1::new_mark[])
            ORDER BY quarter, meter, layout, abs(offset_us), offset_us
            ON CONFLICT (quarter, meter, md5(layout)) DO UPDATE SET offset_us = excluded.offset_us,
                rest = excluded.rest, received_day = excluded.received_day
            WHERE (abs(excluded.offset_us), excluded.offset_us)
                < (abs(old.offset_us), old.offset_us)"""
        await self._database.rows(sql, record_rows.quarter_hour_rows(received_us, entries))

    async def _marks(self, meter: str, quarters: Sequence[int]) -> list[Any]:
        sql = """SELECT at, offset_us, layout, rest
            FROM unnest($1::bigint[]) WITH ORDINALITY AS wanted (at, place), LATERAL (
                SELECT offset_us, layout, rest FROM marks WHERE quarter = at / $2 AND meter = $3
                ORDER BY layout) AS found
            ORDER BY place, layout"""
        return await self._database.rows(sql, list(quarters), QUARTER_US, meter)

    async def dirty_periods(self, limit: int) -> list[DirtyPeriod]:
        sql = "SELECT id, gateway, time_us FROM touches WHERE shard = $1 ORDER BY id LIMIT $2"
        return [DirtyPeriod(*row) for row in await self._database.rows(sql, self._shard, limit)]

    async def latest(self, gateway: str, profile: str, start_us: int) -> Result | None:
        sql = f"""{_SELECT_RESULTS} WHERE (gateway, profile, start_us) = ($1, $2, $3)
            ORDER BY revision DESC LIMIT 1"""
        rows = await self._database.rows(sql, gateway, profile, start_us)
        return Result(*rows[0]) if rows else None

    async def unsent(self, recipient: str, pseudonym: bool, after: int, limit: int) -> list[Result]:
        sql = f"""{_SELECT_RESULTS} WHERE text IS NOT NULL
            AND (shard, recipient, pseudonym) = ($1, $2, $3) AND id > $4 ORDER BY id LIMIT $5"""
        rows = await self._database.rows(sql, self._shard, recipient, pseudonym, after, limit)
        return [Result(*row) for row in rows]

    async def last_sent(self, recipient: str) -> int:
        sql = "SELECT max(id) FROM issued WHERE shard = $1 AND recipient = $2 AND text IS NULL"
        return int(await self._database.value(sql, self._shard, recipient) or 0)

    async def send_again(self, recipient: str, after: int) -> None:
        sql = """UPDATE issued SET text = '' FROM lock_shard($1, $2)
            WHERE shard = $1 AND id > $3 AND recipient = $4 AND text IS NULL"""
        await self._database.rows(sql, self._shard, EPOCH.get(), after, recipient)

    async def unsent_counts(self) -> dict[tuple[str, bool], int]:
        sql = """SELECT recipient, pseudonym, count(*) FROM issued
            WHERE shard = $1 AND text IS NOT NULL GROUP BY recipient, pseudonym"""
        rows = await self._database.rows(sql, self._shard)
        return {(recipient, pseudonym): count for recipient, pseudonym, count in rows}

    async def log(self, gateway: str, book: Book, after: int, limit: int) -> list[Line]:
        sql = f"""SELECT {LINE_COLUMNS} FROM lines
            WHERE gateway = $1 AND book = $2 AND number > $3 ORDER BY number LIMIT $4"""
        rows = await self._database.rows(sql, gateway, book, after, limit)
        return [
            Line(number, time, event, detail.decode(), seal)
            for number, time, event, detail, seal in rows
        ]

    async def receipts(self, gateway: str, now_us: int) -> list[Receipt]:
        sql = f"""SELECT {RECEIPT_COLUMNS} FROM receipts WHERE day = ANY ($1) AND gateway = $2
            ORDER BY day, recipient, what"""
        rows = await self._database.rows(sql, list(receipt_days(now_us)), gateway)
        return [Receipt(*row) for row in rows]

    async def next_quarter(self, after_us: int) -> int | None:
        sql = "SELECT min(quarter) FROM marks WHERE quarter > $1"
        quarter: int | None = await self._database.value(sql, after_us // QUARTER_US)
        return None if quarter is None else quarter * QUARTER_US

    async def drop_quarter_hour_values(self, quarter_us: int, received_before_us: int) -> None:
        sql = """WITH gone AS (
                DELETE FROM marks WHERE quarter = $1 AND received_day < $2 RETURNING 1)
            UPDATE marks_floor SET quarter = $1 WHERE quarter < $1 AND EXISTS (SELECT FROM gone)"""
        await self._database.rows(sql, quarter_us // QUARTER_US, received_before_us // DAY_US)

    async def quarter_hour_floor_us(self) -> int:
        return int(await self._database.value("SELECT quarter FROM marks_floor")) * QUARTER_US

    async def tidy(self, now_us: int, keep_us: int) -> bool:
        database = self._database
        sql = """UPDATE issued SET text = NULL WHERE shard = $1 AND id = ANY (ARRAY(
                SELECT id FROM issued WHERE shard = $1 AND text IS NOT NULL AND NOT billing
                AND made_us < $2 LIMIT $3))
            RETURNING id"""
        stale_before_us = now_us - UNSENT_SAMPLES_US
        stale_samples = await database.rows(sql, self._shard, stale_before_us, TIDY_STEP_ROWS)
        sql = """DELETE FROM issued WHERE shard = $1 AND made_us < $2 AND id = ANY (ARRAY(
                SELECT id FROM issued WHERE shard = $1 AND text IS NULL ORDER BY id LIMIT $3))
            RETURNING id"""
        expired = await database.rows(sql, self._shard, now_us - keep_us, TIDY_STEP_ROWS)
        sql = """WITH gone AS (DELETE FROM receipts WHERE day = (SELECT min(day) FROM receipts)
                AND day < $1 RETURNING 1)
            SELECT count(*) FROM gone"""
        old_receipts = await database.value(sql, receipt_days(now_us).start)
        return bool(stale_samples or expired or old_receipts)
