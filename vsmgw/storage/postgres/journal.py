"""A shard's journal in PostgreSQL, which all of its replicas share.

`vsmgw.storage.journal` has the theory of operation. Here, a commit is one call of an SQL function,
so a replica that is paused holds no lock. Each replica numbers its commits, and the database
remembers the last number, so a commit whose answer was lost is not stored twice.

Every replica appends. Only the leader forwards, moves the cursors and maintains the log; see
`coordinator`. Questions about the backlog are answered from what the replica last saw.
"""

import asyncio
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress

from vsmgw.metering.logbook import KEPT_LINES
from vsmgw.metering.times import MAX_US, now_us
from vsmgw.storage import quarantine, quota, record_rows
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Backlog, Commit, Cursor, Entry, MeterState, Page, Parked
from vsmgw.storage.journal_index.index import JournalIndex
from vsmgw.storage.log_rows import Row, page_of
from vsmgw.storage.postgres import journal_tables, record_tables
from vsmgw.storage.postgres.coordinator import PostgresShardCoordinator, ShardProgress
from vsmgw.storage.postgres.database import Database, columns, storable
from vsmgw.storage.postgres.journal_index import PostgresIndexTables
from vsmgw.storage.postgres.journal_tables import EPOCH, NewRow, new_row, page_after
from vsmgw.storage.postgres.records import PostgresRecords

_RESIGN_TIMEOUT_S = 1
_APPEND = """SELECT tail_, fenced_
    FROM append($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)"""
_APPEND_READINGS = "SELECT append_readings($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)"


def _has_only_readings(commit: Commit) -> bool:
    """Beside their meters' states."""
    others = (commit.quarter_hour_entries, commit.sampled, commit.notes, commit.rejected)
    return bool(commit.entries) and not any(others)


async def create_shard(database: Database, shard: str, recipients: Sequence[str]) -> str:
    """Returns its journal's id. One that exists stays as it is."""
    sql = """WITH made AS (INSERT INTO shards (shard, journal) SELECT $1, $2
            WHERE NOT EXISTS (SELECT FROM shards WHERE shard = $1) ON CONFLICT DO NOTHING)
        INSERT INTO cursors (shard, recipient, seq) SELECT $1, unnest($3::text[]), 0
        ON CONFLICT DO NOTHING"""
    await database.rows(sql, shard, secrets.token_hex(16), list(recipients))
    return str(await database.value("SELECT journal FROM shards WHERE shard = $1", shard))


class PostgresJournal:
    """The `Journal` of one replica. Call `open` first.

    `replica_id` is one that no other process has or had. The caller closes the database.
    """

    def __init__(
        self,
        database: Database,
        shard: str,
        replica_id: int,
        recipients: Sequence[str],
        *,
        quota_bytes: int = quota.UNLIMITED_BYTES,
        retention_s: float = quota.FOREVER_S,
    ) -> None:
        self.id = ""
        self._progress = ShardProgress(recipients)
        self.records = PostgresRecords(database, shard)
        self.coordinator = PostgresShardCoordinator(database, shard, replica_id, self._progress)
        self._database = database
        self._shard = shard
        self._replica_id = replica_id
        self._quota_bytes = quota_bytes
        self._retention_us = int(retention_s * 1e6)
        self._quarantine_rows = quarantine.rows_kept(quota_bytes)
        # Commits have a connection of their own, so that acks wait for none below the quota.
        self._writer = database.with_own_connection()
        self._append_turn = asyncio.Lock()
        self._unconfirmed: Commit | None = None
        self._commit_number = 0
        self._index = JournalIndex(PostgresIndexTables(database, shard), self.records)
        # The floor up to which the index's spans have been deleted.
        self._spans_floor = 0

    async def open(self) -> None:
        self.id = await create_shard(self._database, self._shard, list(self._progress.cursors))
        await self.coordinator.refresh()

    async def append(self, commit: Commit) -> None:
        async with self._append_turn:
            # One that is tried again keeps its number, by which the database knows it.
            is_repeat = commit is self._unconfirmed
            if not is_repeat:
                self._commit_number += 1
                self._unconfirmed = commit
            if self._progress.used_bytes >= self._quota_bytes:
                await self._make_room()
            while fenced_meters := await self._try_append(commit, is_repeat):
                commit.fence(fenced_meters)
                self._commit_number += 1
            self._unconfirmed = None

    async def _try_append(self, commit: Commit, is_repeat: bool) -> list[str]:
        """Returns the meters that another replica has claimed. If any has, nothing was stored."""
        row = new_row(commit.received_us, commit.entries)
        progress = self._progress
        tail_before = progress.tail
        fenced_meters: list[str] = []
        tail = await self._append_readings(commit, row) if _has_only_readings(commit) else None
        if tail is None:
            tail, fenced_meters = await self._append_anything(commit, row)
        # A repeat may have been stored long ago, so the tail need not be its row's.
        if row.readings and not fenced_meters and not is_repeat:
            progress.note_own_row(tail_before, Row(tail, *row))
        progress.note_tail(tail_before, tail)
        progress.readings_bytes += len(row.blob) + journal_tables.LOG_ROW_BYTES
        return fenced_meters

    async def _append_readings(self, commit: Commit, row: NewRow) -> int | None:
        """The fast path. Returns the tail, or None if it stored nothing."""
        tail: int | None = await self._writer.value(
            _APPEND_READINGS,
            self._shard,
            self._replica_id,
            self._commit_number,
            self._quota_bytes,
            *row,
            *journal_tables.state_arrays(commit.states),
        )
        return tail

    async def _append_anything(self, commit: Commit, row: NewRow) -> tuple[int, list[str]]:
        """Returns the tail, and the meters that were fenced."""
        dirty_periods = record_rows.dirty_period_rows(commit.quarter_hour_entries + commit.sampled)
        ((tail, fenced_meters),) = await self._writer.rows(
            _APPEND,
            self._shard,
            self._replica_id,
            self._commit_number,
            self._quota_bytes,
            *row,
            journal_tables.new_states(commit.states),
            record_rows.quarter_hour_rows(commit.received_us, commit.quarter_hour_entries),
            list(dirty_periods),
            record_tables.new_notes(commit.notes),
            KEPT_LINES,
            journal_tables.new_rejected(commit.rejected),
            self._quarantine_rows,
            quarantine.ROWS_PER_METER,
        )
        return tail, fenced_meters

    async def _make_room(self) -> None:
        """By the rules in `vsmgw.storage.quota`.

        This replica learns of the others' commits up to half a second late. So the SQL function
        `append` holds the readings alone to the quota as well.
        """
        progress = self._progress
        step_readings = quota.drop_step_readings(self._quota_bytes)
        await self.coordinator.save_cursors()
        await self.coordinator.refresh()
        await self.coordinator.count_unsent()
        while progress.used_bytes >= self._quota_bytes:
            if await self._drop_delivered(MAX_US, step_readings):
                continue
            if not await record_tables.shed_samples(self._database, self._shard):
                has_undelivered = progress.readings_bytes > 0
                raise quota.full_error(self._quota_bytes, has_undelivered=has_undelivered)
            await self.coordinator.count_unsent()

    async def _drop_delivered(self, received_before_us: int, step_readings: int) -> bool:
        """Deletes some of the oldest rows that every recipient has. Returns whether it did."""
        sql = "SELECT drop_rows($1, $2, $3)"
        if not await self._database.value(sql, self._shard, received_before_us, step_readings):
            return False
        await self.coordinator.refresh()
        return True

    async def meter_states(self) -> dict[str, MeterState]:
        rows = await self._database.rows(journal_tables.SELECT_STATES, self._shard)
        return {meter: journal_tables.state_of(meter, stored) for meter, stored in rows}

    async def tail(self) -> Cursor:
        sql = "SELECT tail FROM shards WHERE shard = $1"
        return Cursor(await self._database.value(sql, self._shard))

    def has_news(self, recipient: str) -> bool:
        return self._progress.cursor(recipient) < self._progress.tail

    async def read(self, recipient: str, limit: int, after: Cursor | None = None) -> Page:
        progress = self._progress
        start = max(progress.cursor(recipient), after or 0)
        rows = progress.recent_rows.take(start, progress.tail, limit)
        if not rows and limit and start < progress.tail:
            found = await page_after(self._database, self._shard, start, limit)
            progress.floor = found.floor
            progress.tail = max(progress.tail, found.tail)
            rows = found.rows
        return page_of(rows, max(start, progress.floor), progress.floor)

    async def advance(
        self, recipient: str, to: Cursor, refused: Sequence[tuple[Entry, str]] = ()
    ) -> None:
        if refused:
            rows = [(*entry, storable(cause)) for entry, cause in refused]
            sql = "SELECT park($1, $2, $3, $4, $5, $6, $7, $8)"
            await self._database.rows(sql, self._shard, EPOCH.get(), recipient, *columns(rows, 5))
            await self.coordinator.refresh()
        # It is saved with the lease. A cursor that lags after a crash only causes duplicates.
        self._progress.cursors[recipient] = to
        # Other replicas can make room only up to the saved cursors.
        if self._progress.used_bytes > self._quota_bytes // 2:
            await self.coordinator.save_cursors()

    async def parked(self, recipient: str, after_id: int, limit: int) -> list[Parked]:
        if not self._progress.parked_counts[recipient]:
            return []
        sql = """SELECT id, gateway, meter, time_us, body, cause FROM parked
            WHERE shard = $1 AND recipient = $2 AND id > $3 ORDER BY id LIMIT $4"""
        rows = await self._database.rows(sql, self._shard, recipient, after_id, limit)
        return [Parked.of_row(*row) for row in rows]

    async def unpark(self, recipient: str, delivered: Sequence[Parked]) -> None:
        if delivered:
            ids = [each.id for each in delivered]
            row = new_row(now_us(), [each.entry for each in delivered])
            sql = "SELECT unpark($1, $2, $3, $4, $5, $6, $7)"
            await self._database.rows(sql, self._shard, EPOCH.get(), ids, *row)
            await self.coordinator.refresh()

    async def backlog(self, recipient: str) -> Backlog:
        """As it was last seen, so that it is known while the database is away."""
        progress = self._progress
        waiting = max(progress.tail - progress.cursor(recipient), 0)
        oldest_us = None
        if waiting:
            oldest_us = progress.oldest_us[recipient] or now_us()
        return Backlog(waiting, oldest_us, progress.parked_counts[recipient])

    async def history(
        self, gateway: str, after: tuple[int, str], before_us: int, limit: int
    ) -> list[Entry]:
        return await self._index.history(gateway, after, before_us, limit)

    async def histories(
        self, gateways: Sequence[str], from_us: int, before_us: int, limit: int
    ) -> dict[str, list[Entry]]:
        return await self._index.histories(gateways, from_us, before_us, limit)

    async def maintain(self, proven_us: int) -> bool:
        is_leader = self.coordinator.epoch is not None
        # The others follow the index too, since households ask them as well.
        if self._index.is_due(self._progress.tail) and await self._index.step(may_store=is_leader):
            return True
        if is_leader and await self._drop_expired(proven_us):
            return True
        await self._index.add_missing_summary()
        return False

    async def _drop_expired(self, proven_us: int) -> bool:
        await self.coordinator.save_cursors()
        expired_before_us = proven_us - self._retention_us
        dropped = await self._drop_delivered(expired_before_us, quota.DROP_STEP_READINGS)
        floor = self._progress.floor
        if floor != self._spans_floor:
            sql = "DELETE FROM spans WHERE shard = $1 AND segment <= $2"
            await self._database.rows(sql, self._shard, floor)
            self._spans_floor = floor
        return dropped

    async def quota_problems(self) -> list[str]:
        """None, since this quota takes nothing but delivered readings and samples."""
        return []

    def loss(self) -> str | None:
        """The server refuses a write to what is gone."""
        return None

    def sizes(self) -> Mapping[str, int]:
        return {"file": self._progress.used_bytes, "quota": self._quota_bytes}

    async def close(self) -> None:
        with suppress(UnavailableError, TimeoutError):
            await asyncio.wait_for(self.coordinator.resign(), _RESIGN_TIMEOUT_S)
        await self._writer.close()
