"""What one replica knows of its shard, and how the shard's replicas divide the work.

The leader is whoever holds the shard's lease, which it renews twice a second. Each new leader gets
a higher epoch. A leader's writes name its epoch, and the database refuses those of an old one, so a
leader that was paused does no harm when it wakes.

A meter belongs to the replica that it last connected to, which claims it. A commit that rests on an
older claim is fenced: that meter's part of it is not stored, and not acknowledged.
"""

import contextvars
import time
from collections.abc import Mapping, Sequence

from vsmgw.metering.times import now_us
from vsmgw.storage.alarms import SHORTENED, Alarm
from vsmgw.storage.journal import LastSeen, MeterState, News
from vsmgw.storage.log_rows import Row
from vsmgw.storage.postgres.alarms import PostgresAlarmStore
from vsmgw.storage.postgres.database import Database, columns
from vsmgw.storage.postgres.journal_tables import EPOCH, state_of
from vsmgw.storage.postgres.membership import ALIVE_S, new_id
from vsmgw.storage.postgres.recent_rows import RecentRows
from vsmgw.storage.postgres.sightings import Sightings
from vsmgw.storage.records import Key

# No ack waits for a leader, and a lease that runs out by mistake only moves the work.
LEASE_S = 2.0
_RENEW_S = 0.5
# A row for each recipient. $2 is a cursor that may be ahead of the saved ones, $3 this replica.
_PROGRESS = """SELECT tail, floor, used_bytes, revision, recipient, seq,
        (SELECT received_us FROM log WHERE shard = $1 AND seq > greatest(cursors.seq, $2::bigint)
            ORDER BY seq LIMIT 1) AS oldest_us,
        (SELECT count(*) FROM parked WHERE shard = $1 AND recipient = cursors.recipient) AS parked,
        EXISTS (SELECT FROM replicas
            WHERE seat = $1 AND id <> $3 AND seen > now() - make_interval(secs => $4)) AS has_peers
    FROM shards LEFT JOIN cursors USING (shard) WHERE shard = $1"""
_SAVE_CURSORS = """UPDATE cursors SET seq = new.seq
    FROM unnest($3::text[], $4::bigint[]) AS new (recipient, seq)
    WHERE shard = $1 AND cursors.recipient = new.recipient AND cursors.seq <> new.seq
    AND EXISTS (SELECT FROM leases WHERE name = $1 AND epoch = $2)"""
# One commit for both.
_RENEW = f"WITH saved AS ({_SAVE_CURSORS}) SELECT lease($1, $5, $6)"
_UNSENT = """SELECT count(*), coalesce(sum(octet_length(text)), 0)
    FROM issued WHERE shard = $1 AND text IS NOT NULL"""


class ShardProgress:
    """A shard's places and sizes as this replica last saw them. It answers without the database."""

    def __init__(self, recipients: Sequence[str]) -> None:
        self.tail = 0
        self.floor = 0
        self.recent_rows = RecentRows()
        # By how much the tail was seen to go back, until an alarm has been raised for that.
        self.lost_readings = 0
        # Of the log and the parked readings.
        self.readings_bytes = 0
        self.unsent_bytes = 0
        self.cursors = dict.fromkeys(recipients, 0)
        self.parked_counts = dict.fromkeys(recipients, 0)
        self.oldest_us: dict[str, int | None] = dict.fromkeys(recipients)

    @property
    def used_bytes(self) -> int:
        """What counts towards the quota."""
        return self.readings_bytes + self.unsent_bytes

    def cursor(self, recipient: str) -> int:
        return max(self.cursors[recipient], self.floor)

    def note_tail(self, before_query: int, found: int) -> None:
        if found < before_query:
            self._note_loss(before_query - found)
        # A commit of our own may have overtaken the query. Otherwise the database is right, even
        # with a lower tail, as after a restore.
        self.tail = found if self.tail == before_query else max(self.tail, found)

    def note_own_row(self, tail_before_commit: int, row: Row) -> None:
        """A loss must be noticed here too, since new rows soon make up for the lost ones."""
        if row.after < tail_before_commit:
            self._note_loss(tail_before_commit - row.after)
        self.recent_rows.add(row)

    def _note_loss(self, readings: int) -> None:
        self.lost_readings = max(self.lost_readings, readings)
        self.recent_rows.clear()


class PostgresShardCoordinator:
    """The `ShardCoordinator` of one replica. It keeps `progress` up to date."""

    def __init__(
        self, database: Database, shard: str, replica_id: int, progress: ShardProgress
    ) -> None:
        self.epoch: int | None = None
        self.unsent = 0
        self.has_peers = False
        self._database = database
        self._shard = shard
        self._replica_id = replica_id
        self._progress = progress
        self._saved_cursors = dict(progress.cursors)
        # Of the shard's documents, as far as they have been given out as news.
        self._revision: int | None = None
        self._renew_at = 0.0
        self._sightings = Sightings(database, shard, replica_id)

    async def refresh(self) -> int:
        """Reads the shard's progress, and returns the revision of its documents.

        A leader's own cursors are newer, so it keeps them.
        """
        progress = self._progress
        tail_before = progress.tail
        slowest_cursor = min(progress.cursors.values(), default=0)
        rows = await self._database.rows(
            _PROGRESS, self._shard, slowest_cursor, self._replica_id, ALIVE_S
        )
        shard = rows[0]
        self.has_peers = shard["has_peers"]
        progress.note_tail(tail_before, shard["tail"])
        progress.floor = shard["floor"]
        progress.readings_bytes = shard["used_bytes"]
        if self._revision is None:
            self._revision = shard["revision"]
        for row in rows:
            recipient = row["recipient"]
            if recipient not in progress.cursors:
                continue
            progress.oldest_us[recipient] = row["oldest_us"]
            progress.parked_counts[recipient] = row["parked"]
            if self.epoch is None:
                progress.cursors[recipient] = row["seq"]
                self._saved_cursors[recipient] = row["seq"]
        return int(shard["revision"])

    async def count_unsent(self) -> None:
        ((count, size_bytes),) = await self._database.rows(_UNSENT, self._shard)
        self.unsent = count
        self._progress.unsent_bytes = size_bytes

    async def save_cursors(self) -> None:
        """Only the present leader's are saved."""
        cursors = dict(self._progress.cursors)
        if self.epoch is None or cursors == self._saved_cursors:
            return
        arrays = columns(cursors.items(), 2)
        await self._database.rows(_SAVE_CURSORS, self._shard, self.epoch, *arrays)
        self._saved_cursors = cursors

    async def _renew(self) -> int:
        """Returns the revision of the documents."""
        cursors = dict(self._progress.cursors)
        arrays = columns(cursors.items(), 2)
        epoch = await self._database.value(
            _RENEW, self._shard, self.epoch, *arrays, self._replica_id, LEASE_S
        )
        if epoch == self.epoch:
            self._saved_cursors = cursors
        else:
            # A new leader goes on from the cursors that the old one saved.
            self.epoch = None
        # After the lease was taken, so that all that the old leader wrote is among the news.
        revision = await self.refresh()
        self.epoch = epoch
        await self.count_unsent()
        return revision

    async def _poll(self) -> int:
        """Reads only the tail, and returns the revision of the documents."""
        tail_before = self._progress.tail
        sql = "SELECT tail, revision FROM shards WHERE shard = $1"
        ((tail, revision),) = await self._database.rows(sql, self._shard)
        self._progress.note_tail(tail_before, tail)
        return int(revision)

    async def watch(self) -> News:
        now = time.monotonic()
        if now >= self._renew_at:
            revision = await self._renew()
            self._renew_at = now + _RENEW_S
        else:
            revision = await self._poll()
        news = News(self.epoch)
        if self._progress.lost_readings:
            await self._raise_loss()
        if revision != self._revision:
            # After a restore, the database's revision is the lower one.
            news.documents = await self._documents_after(min(self._revision or 0, revision))
            self._revision = revision
        return news

    async def _raise_loss(self) -> None:
        alarm = Alarm(self._shard, SHORTENED, now_us(), self._progress.lost_readings)
        await PostgresAlarmStore(self._database).add(alarm)
        self._progress.lost_readings = 0

    async def _documents_after(self, revision: int) -> dict[Key, bytes]:
        """Of the kinds that every replica keeps in memory."""
        sql = """SELECT kind, gateway, key, data FROM documents
            WHERE kind IN ('setup', 'device', 'wake') AND shard = $1 AND revision > $2"""
        rows = await self._database.rows(sql, self._shard, revision)
        return {(kind, gateway, key): data for kind, gateway, key, data in rows}

    def term(self) -> contextvars.Context:
        context = contextvars.copy_context()
        context.run(EPOCH.set, self.epoch)
        return context

    async def resign(self) -> None:
        """So that the next leader need not wait for the lease to end."""
        await self.save_cursors()
        self.epoch = None
        sql = """WITH gone AS (DELETE FROM writers WHERE seen < now() - interval '7 days')
            UPDATE leases SET until = '-infinity' WHERE name = $1 AND holder = $2"""
        await self._database.rows(sql, self._shard, self._replica_id)

    async def claim(self, meters: Mapping[str, str]) -> dict[str, MeterState]:
        sql = "SELECT meter_, state_, claimed FROM claim($1, $2, $3, $4)"
        rows = await self._database.rows(sql, self._shard, self._replica_id, new_id(), list(meters))
        states = {}
        for meter, stored, claim in rows:
            state = state_of(meter, stored) if stored else MeterState(meters[meter])
            state.claim = claim
            states[meter] = state
        return states

    async def compare(self, own: Mapping[str, LastSeen]) -> Mapping[str, LastSeen]:
        return await self._sightings.compare(own)
