"""A shard's log and its index: reading them, and the values that the SQL functions take."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from vsmgw.metering import logbook
from vsmgw.metering.logbook import Note
from vsmgw.metering.times import format_time, now_us
from vsmgw.storage import journal_index as index
from vsmgw.storage import quarantine
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Entry, MeterState, Rejected
from vsmgw.storage.log_rows import Row
from vsmgw.storage.postgres.database import Database

PAGE_BYTES = 4 << 20
_ROWS_AT_ONCE = 16
_STATE = msgspec.msgpack.Decoder(MeterState)
_PAGE = """SELECT floor, tail, seq, count, received_us, crc, entries FROM shards
    CROSS JOIN LATERAL (SELECT greatest($2::bigint, floor) AS after) AS start
    LEFT JOIN LATERAL (
        SELECT *, sum(length(entries)) OVER (ORDER BY seq) - length(entries) AS bytes FROM log
        WHERE shard = $1 AND seq > after AND seq <= coalesce(
            (SELECT min(seq) FROM log WHERE shard = $1 AND seq >= after + $3::bigint), tail)
    ) AS page ON bytes < $4::bigint
    WHERE shards.shard = $1"""


def new_row(received_us: int, entries: Sequence[Entry]) -> tuple[int, int, int, bytes]:
    blob = msgspec.msgpack.encode(entries)
    return len(entries), received_us, zlib.crc32(blob), blob


def new_notes(notes: Iterable[Note]) -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = []
    for note in notes:
        time, detail = format_time(now_us()), note.detail[:500]
        around = logbook.around_seal(note.gateway, time, note.event, detail)
        rows.append((note.gateway, note.book, time, note.event, detail.encode(), *around))
    return rows


def new_rejected(rejected: Sequence[Rejected]) -> list[tuple[str, str, bytes]]:
    return [(e.gateway, e.meter, msgspec.msgpack.encode(e)) for e in quarantine.newest(rejected)]


def state_of(meter: str, data: bytes, claim: int) -> MeterState:
    try:
        return msgspec.structs.replace(_STATE.decode(data), claim=claim)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DamagedError(f"the state of meter {meter}", error) from None


def _row(shard: str, found: Sequence[Any]) -> Row:
    seq, count, received_us, crc, blob = found
    return Row(seq, count, received_us, crc, blob, f"the log of {shard}")


async def page_after(
    database: Database, shard: str, after: int, limit: int
) -> tuple[int, int, list[Row]]:
    """The floor, the tail, and whole rows until a limit is reached. A gap is damage."""
    found = await database.rows(_PAGE, shard, after, limit, PAGE_BYTES)
    floor, tail = found[0][:2]
    rows = sorted((_row(shard, each[2:]) for each in found if each[2]), key=lambda row: row.seq)
    after = max(after, floor)
    for row in rows or [Row(tail, 0, 0, 0, b"")]:
        if row.seq - row.count > after:
            raise DamagedError(f"the log of {shard}", f"rows after {after} are missing")
        after = row.seq
    return floor, tail, rows


async def write_segment(database: Database, shard: str, segment: index.Segment) -> None:
    """The spans go first and by themselves, since acks wait for whoever locks the shard."""
    await database.rows(
        """INSERT INTO spans SELECT $1, gateway, $2, first_us, last_us, seqs
        FROM unnest($3::text[], $4::bigint[], $5::bigint[], $6::bytea[])
        AS new (gateway, first_us, last_us, seqs) ON CONFLICT DO NOTHING""",
        *(shard, segment.upto, *columns(segment.spans(), 4)),
    )
    await database.rows(
        """UPDATE shards SET indexed = $3
        WHERE shard = $1 AND greatest(indexed, floor) >= $2 AND indexed < $3""",
        *(shard, segment.after, segment.upto),
    )


def columns(rows: Iterable[Sequence[Any]], count: int) -> list[Sequence[Any]]:
    return list(zip(*rows, strict=True)) or [()] * count


async def history(database: Database, shard: str, search: index.Search) -> list[Entry]:
    spans = await database.rows(
        """SELECT indexed, tail, first_us, seqs FROM shards LEFT JOIN spans
        ON spans.shard = $1 AND gateway = $2 AND last_us >= $3 AND first_us < $4
        WHERE shards.shard = $1 ORDER BY first_us""",
        *(shard, search.gateway, search.from_us, search.before_us),
    )
    after, tail = spans[0][:2]
    while after < tail:
        rows = (await page_after(database, shard, after, index.SEGMENT_READINGS))[2]
        search.collect(rows)
        after = rows[-1].seq if rows else tail
    sql = """SELECT seq, count, received_us, crc, entries FROM log
        WHERE shard = $1 AND seq = ANY ($2)"""
    for _, _, first_us, packed in spans:
        if packed is None or search.is_complete_before(first_us):
            break
        seqs = msgspec.msgpack.decode(packed)
        for at in range(0, len(seqs), _ROWS_AT_ONCE):
            found = await database.rows(sql, shard, seqs[at : at + _ROWS_AT_ONCE])
            search.collect(_row(shard, each) for each in found)
    return search.result()
