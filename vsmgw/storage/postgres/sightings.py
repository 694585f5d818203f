"""When a shard's replicas last heard each meter, and which of them is connected to it.

A replica keeps a copy of these columns of `meter_states`, and fetches only the rows that have been
written since it last looked. PostgreSQL marks each row with the transaction that wrote it, so this
also sees what release 0.1.0 writes. The replica then writes only what the rows do not say already:
most readings bring their meter's time along with their commit.

Such a look misses rows that have left the shard, and cannot be trusted after a restore or a
failover. So all is read now and then, and whenever the transaction numbers have gone back.
"""

import time
from collections.abc import Mapping

from vsmgw.storage.journal import LastSeen
from vsmgw.storage.postgres.database import Database, columns
from vsmgw.storage.postgres.membership import ALIVE_S

READ_ALL_EVERY_S = 600
# Acks wait while one step is written.
_WRITTEN_AT_ONCE = 500
# Every transaction below this number has ended, so a later statement sees all that they wrote.
_BEGINNING = """SELECT pg_snapshot_xmin(pg_current_snapshot())::text::bigint,
    ARRAY(SELECT id FROM replicas WHERE seen > now() - make_interval(secs => $1))"""
# A row has only the low 32 bits of its number, which `age` compares across their wrapping around.
_ROWS = """SELECT meter, seen_us, connected, holder FROM meter_states WHERE shard = $1
    AND ($2::bigint IS NULL OR age(xmin) <= (SELECT age(($2 % 4294967296)::text::xid)))"""


class Sightings:
    """One replica's copy of its shard's sightings."""

    def __init__(self, database: Database, shard: str, replica_id: int) -> None:
        self._database = database
        self._shard = shard
        self._replica_id = replica_id
        # `connected` says whether another replica that is alive has the meter connected.
        self._last_seen: dict[str, LastSeen] = {}
        # The meters that the database has as held by this replica, and whether as connected.
        self._held: dict[str, bool] = {}
        self._alive: set[int] = set()
        self._read_below = 0
        self._read_all_at = 0.0

    async def compare(self, own: Mapping[str, LastSeen]) -> Mapping[str, LastSeen]:
        """As `ShardCoordinator.compare`. What it has just written, it returns the next time."""
        await self._read()
        news = [(meter, *seen) for meter, seen in own.items() if self._is_news(meter, seen)]
        for start in range(0, len(news), _WRITTEN_AT_ONCE):
            step = columns(news[start : start + _WRITTEN_AT_ONCE], 3)
            sql = "SELECT note_sightings($1, $2, $3, $4, $5)"
            await self._database.rows(sql, self._shard, self._replica_id, *step)
        return self._last_seen

    def _is_news(self, meter: str, own: LastSeen) -> bool:
        stored = self._last_seen.get(meter)
        if stored is None or stored.seen_us < own.seen_us:
            return True
        # Only a meter's holder says whether it is connected.
        return meter in self._held and self._held[meter] != own.connected

    async def _read(self) -> None:
        ((ended_below, replicas),) = await self._database.rows(_BEGINNING, ALIVE_S)
        alive = set(replicas)
        now = time.monotonic()
        was_restored = ended_below < self._read_below
        # Whether a meter is connected also depends on which replicas are alive.
        reads_all = now >= self._read_all_at or was_restored or alive != self._alive
        rows = await self._database.rows(
            _ROWS, self._shard, None if reads_all else self._read_below
        )
        if reads_all:
            self._last_seen = {}
            self._held = {}
            self._read_all_at = now + READ_ALL_EVERY_S
        self._alive = alive
        self._read_below = ended_below
        for meter, seen_us, connected, holder in rows:
            is_elsewhere = holder != self._replica_id and holder in alive
            self._last_seen[meter] = LastSeen(seen_us, connected and is_elsewhere)
            if holder == self._replica_id:
                self._held[meter] = connected
            else:
                self._held.pop(meter, None)
