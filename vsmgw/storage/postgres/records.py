"""A shard's records in PostgreSQL."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar

from msgspec.structs import astuple

from vsmgw.metering.logbook import KEPT_LINES, Book, Line
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.series import QuarterValue
from vsmgw.metering.times import now_us
from vsmgw.storage.postgres.database import Database, storable
from vsmgw.storage.postgres.journal_rows import new_notes
from vsmgw.storage.records import (
    RECEIPT_DAYS,
    UNSENT_SAMPLES_US,
    Change,
    DirtyPeriod,
    Key,
    Kind,
    Receipt,
    Result,
)

# The epoch under which the present task does a leader's work. Its writes fail in any later one.
EPOCH: ContextVar[int | None] = ContextVar("epoch", default=None)
_TIDY_STEP = 2000
_RESULT = f"SELECT {', '.join(Result.__struct_fields__)} FROM issued"


def _documents(documents: Mapping[Key, bytes | None]) -> list[tuple[object, ...]]:
    return [(kind, owner, storable(key), data) for (kind, owner, key), data in documents.items()]


class PostgresRecords:
    def __init__(self, database: Database, shard: str) -> None:
        self._rows, self._value, self._shard = database.rows, database.value, shard

    async def apply(self, change: Change) -> None:
        await self._rows(
            "SELECT apply_change($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)",
            *(self._shard, EPOCH.get(), now_us()),
            *(_documents(change.expected), _documents(change.documents)),
            *(new_notes(change.notes), KEPT_LINES),
            [astuple(each)[:-1] for each in change.results],
            [(each.first_us // DAY_US, *astuple(each)) for each in change.receipts],
            *(change.sent, change.handled),
        )

    async def document(self, kind: Kind, gateway: str, key: str = "") -> bytes | None:
        sql = "SELECT data FROM documents WHERE (kind, gateway, key, shard) = ($1, $2, $3, $4)"
        found: bytes | None = await self._value(sql, kind, gateway, key, self._shard)
        return found

    async def documents(self, kind: Kind) -> dict[tuple[str, str], bytes]:
        sql = "SELECT gateway, key, data FROM documents WHERE kind = $1 AND shard = $2"
        return {(row[0], row[1]): row[2] for row in await self._rows(sql, kind, self._shard)}

    async def quarter_hour_values(self, meter: str, quarters: Sequence[int]) -> list[QuarterValue]:
        rows = await self._rows(
            """SELECT at, offset_us, layout, rest
            FROM unnest($1::bigint[]) WITH ORDINALITY AS wanted (at, place), LATERAL (
                SELECT * FROM marks WHERE quarter = at / $2 AND meter = $3 ORDER BY layout) AS found
            ORDER BY place, layout""",
            *(list(quarters), QUARTER_US, meter),
        )
        return [
            QuarterValue(at, at + offset, layout + b"|" + rest) for at, offset, layout, rest in rows
        ]

    async def dirty_periods(self, limit: int) -> list[DirtyPeriod]:
        sql = "SELECT id, gateway, time_us FROM touches WHERE shard = $1 ORDER BY id LIMIT $2"
        return [DirtyPeriod(*row) for row in await self._rows(sql, self._shard, limit)]

    async def latest(self, gateway: str, profile: str, start_us: int) -> Result | None:
        where = "WHERE (gateway, profile, start_us) = ($1, $2, $3) ORDER BY revision DESC LIMIT 1"
        rows = await self._rows(f"{_RESULT} {where}", gateway, profile, start_us)
        return Result(*rows[0]) if rows else None

    async def unsent(self, recipient: str, pseudonym: bool, after: int, limit: int) -> list[Result]:
        sql = f"""{_RESULT} WHERE text IS NOT NULL AND (shard, recipient, pseudonym) = ($1, $2, $3)
            AND id > $4 ORDER BY id LIMIT $5"""
        rows = await self._rows(sql, self._shard, recipient, pseudonym, after, limit)
        return [Result(*row) for row in rows]

    async def last_sent(self, recipient: str) -> int:
        sql = "SELECT max(id) FROM issued WHERE shard = $1 AND recipient = $2 AND text IS NULL"
        return int(await self._value(sql, self._shard, recipient) or 0)

    async def send_again(self, recipient: str, after: int) -> None:
        await self._rows(
            """UPDATE issued SET text = '' FROM lock_shard($1, $4)
            WHERE shard = $1 AND id > $2 AND recipient = $3 AND text IS NULL""",
            *(self._shard, after, recipient, EPOCH.get()),
        )

    async def unsent_counts(self) -> dict[tuple[str, bool], int]:
        sql = """SELECT recipient, pseudonym, count(*) FROM issued
            WHERE shard = $1 AND text IS NOT NULL GROUP BY 1, 2"""
        return {(row[0], row[1]): row[2] for row in await self._rows(sql, self._shard)}

    async def log(self, gateway: str, book: Book, after: int, limit: int) -> list[Line]:
        sql = """SELECT number, time, event, detail, hash FROM lines
            WHERE gateway = $1 AND book = $2 AND number > $3 ORDER BY number LIMIT $4"""
        rows = await self._rows(sql, gateway, book, after, limit)
        return [Line(row[0], row[1], row[2], row[3].decode(), row[4]) for row in rows]

    async def receipts(self, gateway: str, now_us: int) -> list[Receipt]:
        days = list(range(now_us // DAY_US - RECEIPT_DAYS, now_us // DAY_US + 1))
        sql = "SELECT * FROM receipts WHERE day = ANY ($1) AND gateway = $2 ORDER BY 1, 3, 4"
        return [Receipt(*row[1:]) for row in await self._rows(sql, days, gateway)]

    async def next_quarter(self, after_us: int) -> int | None:
        sql = "SELECT min(quarter) * $1 FROM marks WHERE quarter > $2"
        found: int | None = await self._value(sql, QUARTER_US, after_us // QUARTER_US)
        return found

    async def drop_quarter_hour_values(self, quarter_us: int, received_before_us: int) -> None:
        await self._rows(
            """WITH gone AS (DELETE FROM marks WHERE quarter = $1 AND received_day < $2 RETURNING 1)
            UPDATE marks_floor SET quarter = $1 WHERE quarter < $1 AND EXISTS (SELECT FROM gone)""",
            *(quarter_us // QUARTER_US, received_before_us // DAY_US),
        )

    async def quarter_hour_floor_us(self) -> int:
        return int(await self._value("SELECT quarter FROM marks_floor")) * QUARTER_US

    async def tidy(self, now_us: int, keep_us: int) -> bool:
        stale = await self._rows(
            """UPDATE issued SET text = NULL WHERE shard = $1 AND id = ANY (ARRAY(
                SELECT id FROM issued WHERE shard = $1 AND text IS NOT NULL AND NOT billing
                AND made_us < $2 LIMIT $3)) RETURNING 1""",
            *(self._shard, now_us - UNSENT_SAMPLES_US, _TIDY_STEP),
        )
        old = await self._rows(
            """DELETE FROM issued WHERE shard = $1 AND made_us < $2 AND id = ANY (ARRAY(
                SELECT id FROM issued WHERE shard = $1 AND text IS NULL ORDER BY id LIMIT $3))
            RETURNING 1""",
            *(self._shard, now_us - keep_us, _TIDY_STEP),
        )
        dropped = await self._value(
            """WITH gone AS (DELETE FROM receipts WHERE day = (SELECT min(day) FROM receipts)
                AND day < $1 RETURNING 1) SELECT count(*) FROM gone""",
            now_us // DAY_US - RECEIPT_DAYS,
        )
        return bool(stale or old or dropped)

    # TRANSITIONAL
    marks = quarter_hour_values
    touches = dirty_periods
    drop_marks = drop_quarter_hour_values
    marks_floor_us = quarter_hour_floor_us
