"""Writes and reads the journal's index, which `vsmgw.storage.journal_index` describes."""

import msgspec

from vsmgw.storage.journal import Entry
from vsmgw.storage.journal_index import Search, Segment
from vsmgw.storage.postgres.database import Database, columns
from vsmgw.storage.postgres.journal_tables import LOG_COLUMNS, next_rows, row_of

_ROWS_AT_ONCE = 16


async def write_segment(database: Database, shard: str, segment: Segment) -> None:
    """The spans go first and by themselves, since acks wait for whoever locks the shard."""
    sql = """INSERT INTO spans (shard, gateway, segment, first_us, last_us, seqs)
        SELECT $1, gateway, $2, first_us, last_us, seqs
        FROM unnest($3::text[], $4::bigint[], $5::bigint[], $6::bytea[])
        AS new (gateway, first_us, last_us, seqs) ON CONFLICT DO NOTHING"""
    await database.rows(sql, shard, segment.upto, *columns(segment.spans(), 4))
    sql = """UPDATE shards SET indexed = $3
        WHERE shard = $1 AND greatest(indexed, floor) >= $2 AND indexed < $3"""
    await database.rows(sql, shard, segment.after, segment.upto)


async def history(database: Database, shard: str, search: Search) -> list[Entry]:
    # Without any span, it gives one row that has only `indexed` and `tail`.
    sql = """SELECT indexed, tail, first_us, seqs FROM shards LEFT JOIN spans
        ON spans.shard = $1 AND gateway = $2 AND last_us >= $3 AND first_us < $4
        WHERE shards.shard = $1 ORDER BY first_us"""
    spans = await database.rows(sql, shard, search.gateway, search.from_us, search.before_us)
    after, tail, _, _ = spans[0]
    while after < tail:
        unindexed = await next_rows(database, shard, after)
        search.collect(unindexed)
        after = unindexed[-1].seq if unindexed else tail
    sql = f"SELECT {LOG_COLUMNS} FROM log WHERE shard = $1 AND seq = ANY ($2)"
    for _, _, first_us, packed_seqs in spans:
        if packed_seqs is None or search.is_complete_before(first_us):
            break
        seqs = msgspec.msgpack.decode(packed_seqs)
        for start in range(0, len(seqs), _ROWS_AT_ONCE):
            found = await database.rows(sql, shard, seqs[start : start + _ROWS_AT_ONCE])
            search.collect(row_of(shard, values) for values in found)
    return search.result()
