"""The tables of the journal's index, which `vsmgw.storage.journal_index` describes."""

import sqlite3
from collections.abc import Sequence

from vsmgw.storage.journal_index.catalogue import SUMMARY
from vsmgw.storage.journal_index.tables import Extent, Span, SpanTimes
from vsmgw.storage.log_rows import Row
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite.database import Database, insert, scalar
from vsmgw.storage.sqlite.record_tables import as_json


def indexed_upto(db: sqlite3.Connection) -> int:
    last_segment: int = scalar(db, "SELECT coalesce(max(seq), 0) FROM segments")
    return max(last_segment, journal_tables.floor(db))


class SqliteIndexTables:
    """The `IndexTables` of a journal's file. Keyed by segment first, they are only appended to."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def extent(self, seq: int) -> Extent:
        sql = """SELECT floor, (SELECT coalesce(max(seq), 0) FROM segments),
            (SELECT coalesce(max(seq), floor) FROM log), (SELECT received_us FROM log WHERE seq = ?)
            FROM (SELECT coalesce(max(value), 0) AS floor FROM meta WHERE key = 'floor')"""
        (found,) = await self._database.rows(sql, seq)
        return Extent(*found)

    async def rows_after(self, seq: int, limit: int) -> list[Row]:
        return await self._database.read(journal_tables.page_after, seq, limit)

    async def rows_at(self, seqs: Sequence[int]) -> list[Row]:
        return await self._database.read(journal_tables.rows_at, as_json(seqs))

    async def summaries(self, after: int, upto: int, limit: int) -> list[tuple[int, Span | None]]:
        sql = """SELECT seq, first_us, last_us, seqs FROM segments
            LEFT JOIN spans ON segment = seq AND gateway = ?
            WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT ?"""
        rows = await self._database.rows(sql, SUMMARY, after, upto, limit)
        return [
            (segment, None if strays is None else (SUMMARY, first_us, last_us, strays))
            for segment, first_us, last_us, strays in rows
        ]

    async def spans(
        self, segments: Sequence[int], gateways: Sequence[str], from_us: int, before_us: int
    ) -> list[Span]:
        sql = """SELECT gateway, first_us, last_us, seqs FROM spans
            WHERE segment IN (SELECT value FROM json_each(?))
            AND gateway IN (SELECT value FROM json_each(?)) AND last_us >= ? AND first_us < ?"""
        values = (as_json(segments), as_json(gateways), from_us, before_us)
        return await self._database.rows(sql, *values)

    async def span_times(self, segment: int) -> list[SpanTimes]:
        sql = "SELECT gateway, first_us, last_us FROM spans WHERE segment = ? AND gateway <> ?"
        return await self._database.rows(sql, segment, SUMMARY)

    async def add_spans(self, segment: int, spans: Sequence[Span]) -> None:
        head = "REPLACE INTO spans (segment, gateway, first_us, last_us, seqs)"
        await self._database.write(insert, head, [(segment, *span) for span in spans])

    async def add_segment(self, after: int, upto: int) -> None:
        await self._database.write(insert, "REPLACE INTO segments (seq)", [(upto,)])
