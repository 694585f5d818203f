"""The tables of the journal's index, which `vsmgw.storage.journal_index` describes."""

from collections.abc import Sequence

from vsmgw.storage.journal_index.catalogue import SUMMARY
from vsmgw.storage.journal_index.tables import Extent, Span, SpanTimes
from vsmgw.storage.log_rows import Row
from vsmgw.storage.postgres.database import Database, columns
from vsmgw.storage.postgres.journal_tables import LOG_COLUMNS, page_after, row_of

# There is no table of segments, so this hops from one to the next.
_SUMMARIES = """WITH RECURSIVE segments (seq, place) AS (
        SELECT $2::bigint, 0 UNION ALL
        SELECT (SELECT segment FROM spans WHERE shard = $1 AND segment > seq
            ORDER BY segment LIMIT 1), place + 1
        FROM segments WHERE seq < $3 AND place < $4)
    SELECT seq, first_us, last_us, seqs FROM segments LEFT JOIN LATERAL (
        SELECT * FROM spans WHERE (shard, gateway, segment) = ($1, $5, seq) LIMIT 1) AS own ON true
    WHERE place > 0 AND seq <= $3 ORDER BY seq"""
# With its LIMIT, each is one look-up by the key, whatever the planner believes of the table.
_SPANS = """SELECT gateway, first_us, last_us, seqs
    FROM unnest($2::bigint[]) AS seq, unnest($3::text[]) AS name, LATERAL (
        SELECT * FROM spans WHERE (shard, gateway, segment) = ($1, name, seq) LIMIT 1) AS own
    WHERE last_us >= $4 AND first_us < $5"""


class PostgresIndexTables:
    """The `IndexTables` of a shard."""

    def __init__(self, database: Database, shard: str) -> None:
        self._database = database
        self._shard = shard

    async def extent(self, seq: int) -> Extent:
        sql = """SELECT floor, indexed, tail,
            (SELECT received_us FROM log WHERE shard = $1 AND seq = $2)
            FROM shards WHERE shard = $1"""
        (found,) = await self._database.rows(sql, self._shard, seq)
        return Extent(*found)

    async def rows_after(self, seq: int, limit: int) -> list[Row]:
        return (await page_after(self._database, self._shard, seq, limit)).rows

    async def rows_at(self, seqs: Sequence[int]) -> list[Row]:
        sql = f"SELECT {LOG_COLUMNS} FROM log WHERE shard = $1 AND seq = ANY ($2)"
        found = await self._database.rows(sql, self._shard, seqs)
        return [row_of(self._shard, values) for values in found]

    async def summaries(self, after: int, upto: int, limit: int) -> list[tuple[int, Span | None]]:
        rows = await self._database.rows(_SUMMARIES, self._shard, after, upto, limit, SUMMARY)
        return [
            (segment, None if strays is None else (SUMMARY, first_us, last_us, strays))
            for segment, first_us, last_us, strays in rows
        ]

    async def spans(
        self, segments: Sequence[int], gateways: Sequence[str], from_us: int, before_us: int
    ) -> list[Span]:
        values = (self._shard, segments, gateways, from_us, before_us)
        return [tuple(row) for row in await self._database.rows(_SPANS, *values)]

    async def span_times(self, segment: int) -> list[SpanTimes]:
        sql = """SELECT gateway, first_us, last_us FROM spans
            WHERE shard = $1 AND segment = $2 AND gateway <> $3"""
        return [tuple(row) for row in await self._database.rows(sql, self._shard, segment, SUMMARY)]

    async def add_spans(self, segment: int, spans: Sequence[Span]) -> None:
        sql = """INSERT INTO spans (shard, gateway, segment, first_us, last_us, seqs)
            SELECT $1, gateway, $2, first_us, last_us, seqs
            FROM unnest($3::text[], $4::bigint[], $5::bigint[], $6::bytea[])
            AS new (gateway, first_us, last_us, seqs) ON CONFLICT DO NOTHING"""
        await self._database.rows(sql, self._shard, segment, *columns(spans, 4))

    async def add_segment(self, after: int, upto: int) -> None:
        """Apart from its spans, since acks wait for whoever locks the shard."""
        sql = """UPDATE shards SET indexed = $3
            WHERE shard = $1 AND greatest(indexed, floor) >= $2 AND indexed < $3"""
        await self._database.rows(sql, self._shard, after, upto)
