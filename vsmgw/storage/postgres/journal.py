"""A shard's journal in PostgreSQL. Every replica appends to it, and its leader works it off."""

import asyncio
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress

import msgspec

from vsmgw.metering.logbook import KEPT_LINES
from vsmgw.metering.times import now_us
from vsmgw.storage import journal_index as index
from vsmgw.storage import log_rows, quarantine, record_rows
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Backlog, Commit, Cursor, Entry, MeterState, Page, Parked
from vsmgw.storage.postgres import journal_rows as rows
from vsmgw.storage.postgres.coordinator import PostgresShardCoordinator
from vsmgw.storage.postgres.database import Database, storable
from vsmgw.storage.postgres.records import EPOCH, PostgresRecords

_INDEX_STEP, _DROP_STEP = 2000, 10_000
_APPEND = f"SELECT * FROM append({', '.join(f'${n}' for n in range(1, 17))})"


async def create_shard(database: Database, shard: str, recipients: Sequence[str]) -> str:
    """Returns its journal's id. One that exists stays as it is."""
    await database.rows(
        """WITH made AS (INSERT INTO shards SELECT $1, $2
            WHERE NOT EXISTS (SELECT FROM shards WHERE shard = $1) ON CONFLICT DO NOTHING)
        INSERT INTO cursors SELECT $1, unnest($3::text[]), 0 ON CONFLICT DO NOTHING""",
        *(shard, secrets.token_hex(16), list(recipients)),
    )
    return str(await database.value("SELECT journal FROM shards WHERE shard = $1", shard))


class PostgresJournal:
    """Call `open` first. `replica` is an id that no other process has or had."""

    def __init__(
        self,
        database: Database,
        shard: str,
        replica: int,
        recipients: Sequence[str],
        *,
        quota_bytes: int = 1 << 62,
        retention_s: float = 1e10,
    ) -> None:
        self.id = ""
        self.records = PostgresRecords(database, shard)
        self.coordinator = self.peers = PostgresShardCoordinator(
            database, shard, replica, recipients
        )
        self._database, self._shard, self._replica = database, shard, replica
        self._quota, self._retention_us = quota_bytes, int(retention_s * 1e6)
        self._keep_rejected = quarantine.rows_kept(quota_bytes)
        # Acks never wait for a connection.
        self._writer, self._turn = Database(database.access, 1), asyncio.Lock()
        self._pending: Commit | None = None
        self._number = self._spans_floor = 0
        self._segment = index.Segment(0)

    async def open(self) -> None:
        self.id = await create_shard(self._database, self._shard, list(self.peers.cursors))
        await self.peers.look()

    async def append(self, commit: Commit) -> None:
        async with self._turn:
            # One that is tried again keeps its number, by which the database knows it.
            self._number += commit is not self._pending
            self._pending = commit
            while fenced := await self._append(commit):
                commit.fence(fenced)
                self._number += 1
            self._pending = None

    async def _append(self, commit: Commit) -> list[str]:
        peers, row = self.peers, rows.new_row(commit.received_us, commit.entries)
        if peers.unsent_billing_bytes >= self._quota:
            quota = f"{self._quota / 2**20:g} MB"
            raise UnavailableError(
                f"unsent results for billing fill the journal's quota of {quota}"
            )
        states = [
            (meter, state.claim, bool(state.digests), msgspec.msgpack.encode(state), state.seen_us)
            for meter, state in commit.states.items()
        ]
        ((tail, fenced),) = await self._writer.rows(
            _APPEND,
            *(self._shard, self._replica, self._number, self._quota, *row, states),
            record_rows.quarter_hour_rows(commit.received_us, commit.marks),
            list(record_rows.dirty_period_rows(commit.marks + commit.sampled)),
            *(rows.new_notes(commit.notes), KEPT_LINES, rows.new_rejected(commit.rejected)),
            *(self._keep_rejected, quarantine.ROWS_PER_METER),
        )
        peers.tail = max(peers.tail, tail)
        peers.used_bytes += len(row[-1])
        return list(fenced)

    async def meter_states(self) -> dict[str, MeterState]:
        sql = "SELECT meter, state FROM meter_states WHERE shard = $1 AND state IS NOT NULL"
        found = await self._database.rows(sql, self._shard)
        return {meter: rows.state_of(meter, data, 0) for meter, data in found}

    def _cursor(self, recipient: str) -> int:
        return max(self.peers.cursors[recipient], self.peers.floor)

    def has_news(self, recipient: str) -> bool:
        return self._cursor(recipient) < self.peers.tail

    async def read(self, recipient: str, limit: int) -> Page:
        peers, found = self.peers, list[log_rows.Row]()
        if limit and self.has_news(recipient):
            after = self._cursor(recipient)
            peers.floor, tail, found = await rows.page_after(
                self._database, self._shard, after, limit
            )
            peers.tail = max(peers.tail, tail)
        return log_rows.page_of(found, self._cursor(recipient), peers.floor)

    async def advance(
        self, recipient: str, to: Cursor, refused: Sequence[tuple[Entry, str]] = ()
    ) -> None:
        if refused:
            await self._database.rows(
                "SELECT park($1, $2, $3, $4, $5, $6, $7, $8)",
                *(self._shard, EPOCH.get(), recipient),
                *rows.columns(((*entry, storable(cause)) for entry, cause in refused), 5),
            )
            await self.peers.look()
        # It is saved with the lease. A cursor that lags after a crash only causes duplicates.
        self.peers.cursors[recipient] = to
        if self.peers.used_bytes > self._quota // 2:
            await self.peers.save_cursors()

    async def parked(self, recipient: str, after_id: int, limit: int) -> list[Parked]:
        if not self.peers.parked[recipient]:
            return []
        sql = """SELECT id, gateway, meter, time_us, body, cause FROM parked
            WHERE shard = $1 AND recipient = $2 AND id > $3 ORDER BY id LIMIT $4"""
        found = await self._database.rows(sql, self._shard, recipient, after_id, limit)
        return [Parked(row[0], row[1:5], row[5]) for row in found]

    async def unpark(self, recipient: str, delivered: Sequence[Parked]) -> None:
        if delivered:
            await self._database.rows(
                "SELECT unpark($1, $2, $3, $4, $5, $6, $7)",
                *(self._shard, EPOCH.get(), [each.id for each in delivered]),
                *rows.new_row(now_us(), [each.entry for each in delivered]),
            )
            await self.peers.look()

    async def backlog(self, recipient: str) -> Backlog:
        """As it was last seen, so that it is known while the database is away."""
        waiting = max(self.peers.tail - self._cursor(recipient), 0)
        oldest_us = (self.peers.oldest_us[recipient] or now_us()) if waiting else None
        return Backlog(waiting, oldest_us, self.peers.parked[recipient])

    async def history(
        self, gateway: str, after: tuple[int, str], before_us: int, limit: int
    ) -> list[Entry]:
        search = index.Search(gateway, after, before_us, limit)
        return await rows.history(self._database, self._shard, search)

    async def maintain(self) -> bool:
        if self.peers.epoch is None:
            return False
        if self._segment.after < self.peers.indexed:
            self._segment = index.Segment(self.peers.indexed)
        if self.peers.tail - self._segment.after >= index.SEGMENT_READINGS:
            return await self._index_step()
        return await self._drop_step()

    async def _index_step(self) -> bool:
        segment, shard = self._segment, self._shard
        floor, _, found = await rows.page_after(self._database, shard, segment.upto, _INDEX_STEP)
        for row in found:
            segment.add(row)
        segment.upto = max(segment.upto, floor)
        if full := segment.upto - segment.after >= index.SEGMENT_READINGS:
            await rows.write_segment(self._database, shard, segment)
            self._segment = index.Segment(segment.upto)
        return full or bool(found)

    async def _drop_step(self) -> bool:
        await self.peers.save_cursors()
        before_us = now_us() - self._retention_us
        sql = "SELECT drop_rows($1, $2, $3)"
        if dropped := await self._database.value(sql, self._shard, before_us, _DROP_STEP):
            await self.peers.look()
        if (floor := self.peers.floor) != self._spans_floor:
            sql = "DELETE FROM spans WHERE shard = $1 AND segment <= $2"
            await self._database.rows(sql, self._shard, floor)
            self._spans_floor = floor
        return bool(dropped)

    def sizes(self) -> Mapping[str, int]:
        return {"file": self.peers.used_bytes, "quota": self._quota}

    async def close(self) -> None:
        with suppress(UnavailableError, TimeoutError):
            await asyncio.wait_for(self.peers.resign(), 1)
        await self._writer.close()
