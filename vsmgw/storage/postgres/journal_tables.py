"""Reads a shard's log and meter states, and makes the values that the SQL functions take."""

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import msgspec

from vsmgw.storage import quarantine
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Entry, MeterState, PackedState, Rejected
from vsmgw.storage.log_rows import Row, pack, page_bytes
from vsmgw.storage.postgres.database import Database

# The epoch under which the present task does a leader's work. Its writes fail in any later one.
EPOCH: ContextVar[int | None] = ContextVar("epoch", default=None)

LOG_COLUMNS = "seq, count, received_us, crc, entries"
SELECT_STATES = "SELECT meter, state FROM meter_states WHERE shard = $1 AND state IS NOT NULL"
# What the SQL functions add to a row's bytes, when they count a shard's size.
LOG_ROW_BYTES = 100
PARKED_ROW_BYTES = 200

_BULK_READINGS = 20_000
_STATE = msgspec.msgpack.Decoder(MeterState)
# The rows after $2 that hold $3 readings, as far as they start within $4 bytes.
_PAGE = f"""SELECT floor, tail, {LOG_COLUMNS} FROM shards
    CROSS JOIN LATERAL (SELECT greatest($2::bigint, floor) AS after) AS start
    LEFT JOIN LATERAL (
        SELECT {LOG_COLUMNS}, sum(length(entries)) OVER (ORDER BY seq) - length(entries) AS bytes
        FROM log WHERE shard = $1 AND seq > after AND seq <= coalesce(
            (SELECT min(seq) FROM log WHERE shard = $1 AND seq >= after + $3::bigint), tail)
    ) AS page ON bytes < $4::bigint
    WHERE shards.shard = $1"""


class NewRow(NamedTuple):
    """A log row that has no `seq` yet, in the order of the SQL functions' arguments."""

    readings: int
    received_us: int
    crc: int
    blob: bytes


class RowPage(NamedTuple):
    """Some rows of a log, with its floor and tail at that moment."""

    floor: int
    tail: int
    rows: list[Row]


def new_row(received_us: int, entries: Sequence[Entry]) -> NewRow:
    crc, blob = pack(entries)
    return NewRow(len(entries), received_us, crc, blob)


def new_rejected(rejected: Sequence[Rejected]) -> list[tuple[str, str, bytes]]:
    return [
        (each.gateway, each.meter, msgspec.msgpack.encode(each))
        for each in quarantine.newest(rejected)
    ]


def new_states(states: Mapping[str, PackedState]) -> list[tuple[object, ...]]:
    """As the SQL type `new_state`. One with digests is strict: it is fenced if it is stale."""
    return [
        (meter, state.claim, state.has_digests, state.data, state.seen_us)
        for meter, state in states.items()
    ]


def state_arrays(states: Mapping[str, PackedState]) -> list[object]:
    """The last arguments of the SQL function `append_readings`."""
    return [
        list(states),
        [state.claim for state in states.values()],
        [state.data for state in states.values()],
        [state.seen_us for state in states.values()],
    ]


def state_of(meter: str, stored: bytes) -> MeterState:
    """Without a claim: the one that it was stored under may have ended."""
    try:
        state = _STATE.decode(stored)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise DamagedError(f"the state of meter {meter}", error) from None
    state.claim = 0
    return state


def row_of(shard: str, values: Iterable[Any]) -> Row:
    seq, count, received_us, crc, blob = values
    return Row(seq, count, received_us, crc, blob, f"the log of {shard}")


async def page_after(database: Database, shard: str, after: int, limit: int) -> RowPage:
    """Whole rows, until they have `limit` readings or fill a page. A gap is damage."""
    found = await database.rows(_PAGE, shard, after, limit, page_bytes(limit))
    floor, tail, *_ = found[0]
    # An empty page is one row with only the floor and the tail.
    rows = [row_of(shard, (seq, *rest)) for _, _, seq, *rest in found if seq is not None]
    rows.sort(key=lambda row: row.seq)

    def gap_after(seq: int) -> DamagedError:
        return DamagedError(f"the log of {shard}", f"rows after {seq} are missing")

    seq = max(after, floor)
    if not rows and tail > seq:
        raise gap_after(seq)
    for row in rows:
        if row.after > seq:
            raise gap_after(seq)
        seq = row.seq
    return RowPage(floor, tail, rows)


async def next_rows(database: Database, shard: str, after: int) -> list[Row]:
    """A large page, for going through a whole log."""
    return (await page_after(database, shard, after, _BULK_READINGS)).rows


async def all_pages(database: Database, shard: str) -> AsyncIterator[list[Row]]:
    """It raises at a gap, so that a move never hides damage."""
    after = 0
    while rows := await next_rows(database, shard, after):
        yield rows
        after = rows[-1].seq
