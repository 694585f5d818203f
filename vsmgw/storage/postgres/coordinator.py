"""What one replica knows of its shard and of the shard's other replicas."""

import contextvars
import time
from collections.abc import Mapping, Sequence

from vsmgw.storage.journal import LastSeen, MeterState, News
from vsmgw.storage.postgres import journal_rows as rows
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.membership import ALIVE_S, new_id
from vsmgw.storage.postgres.records import EPOCH

# No ack waits for a leader, and a lease that runs out by mistake only moves the work.
LEASE_S, _RENEW_S = 2.0, 0.5
# Acks wait while one step is written.
_SIGHTINGS_STEP = 500
_LOOK = """SELECT tail, floor, indexed, used_bytes, revision, recipient, seq,
        (SELECT received_us FROM log WHERE shard = $1 AND seq > greatest(cursors.seq, $2::bigint)
            ORDER BY seq LIMIT 1),
        (SELECT count(*) FROM parked WHERE shard = $1 AND recipient = cursors.recipient)
    FROM shards LEFT JOIN cursors USING (shard) WHERE shard = $1"""
_GLANCE = "SELECT tail, revision FROM shards WHERE shard = $1"


class PostgresShardCoordinator:
    def __init__(
        self, database: Database, shard: str, replica: int, recipients: Sequence[str]
    ) -> None:
        self._database, self._shard, self._replica = database, shard, replica
        self.epoch: int | None = None
        self.tail = self.floor = self.indexed = self.used_bytes = 0
        self.unsent = self.unsent_billing_bytes = 0
        self.cursors, self.parked = dict.fromkeys(recipients, 0), dict.fromkeys(recipients, 0)
        self.oldest_us: dict[str, int | None] = dict.fromkeys(recipients)
        self._saved = dict(self.cursors)
        self._revision: int | None = None
        self._renew_at = 0.0

    def _note_tail(self, known: int, found: int) -> None:
        # A commit of our own may have overtaken the query. Otherwise the database is right.
        self.tail = found if self.tail == known else max(self.tail, found)

    async def look(self) -> None:
        known, least = self.tail, min(self.cursors.values(), default=0)
        found = await self._database.rows(_LOOK, self._shard, least)
        self._note_tail(known, found[0][0])
        self.floor, self.indexed, self.used_bytes = found[0][1:4]
        if self._revision is None:
            self._revision = found[0][4]
        for recipient, seq, oldest_us, parked in (row[5:] for row in found):
            if recipient in self.cursors:
                self.oldest_us[recipient], self.parked[recipient] = oldest_us, parked
                if self.epoch is None:
                    self.cursors[recipient] = self._saved[recipient] = seq

    async def save_cursors(self) -> None:
        if self.epoch is not None and (cursors := dict(self.cursors)) != self._saved:
            await self._database.rows(
                """UPDATE cursors SET seq = new.seq
                FROM unnest($3::text[], $4::bigint[]) AS new (recipient, seq)
                WHERE shard = $1 AND cursors.recipient = new.recipient
                AND EXISTS (SELECT FROM leases WHERE name = $1 AND epoch = $2)""",
                *(self._shard, self.epoch, list(cursors), list(cursors.values())),
            )
            self._saved = cursors

    async def _renew(self) -> None:
        sql = "SELECT lease($1, $2, $3)"
        epoch = await self._database.value(sql, self._shard, self._replica, LEASE_S)
        if epoch != self.epoch:
            # A new leader goes on from the cursors that the old one saved.
            self.epoch = None
        await self.save_cursors()
        await self.look()
        self.epoch = epoch
        ((self.unsent, self.unsent_billing_bytes),) = await self._database.rows(
            """SELECT count(*), coalesce(sum(octet_length(text)) FILTER (WHERE billing), 0)
            FROM issued WHERE shard = $1 AND text IS NOT NULL""",
            self._shard,
        )

    async def watch(self) -> News:
        if time.monotonic() >= self._renew_at:
            began = time.monotonic()
            await self._renew()
            self._renew_at = began + _RENEW_S
        # After the lease was taken, so that all that the old leader wrote is among the news.
        known, news = self.tail, News(self.epoch)
        ((tail, revision),) = await self._database.rows(_GLANCE, self._shard)
        self._note_tail(known, tail)
        if revision != self._revision:
            found = await self._database.rows(
                """SELECT kind, gateway, key, data FROM documents
                WHERE kind IN ('setup', 'device', 'wake') AND shard = $1 AND revision > $2""",
                *(self._shard, min(self._revision or 0, revision)),
            )
            news.documents = {(row[0], row[1], row[2]): row[3] for row in found}
            self._revision = revision
        return news

    def term(self) -> contextvars.Context:
        context = contextvars.copy_context()
        context.run(EPOCH.set, self.epoch)
        return context

    async def resign(self) -> None:
        await self.save_cursors()
        self.epoch = None
        await self._database.rows(
            """WITH gone AS (DELETE FROM writers WHERE seen < now() - interval '7 days')
            UPDATE leases SET until = '-infinity' WHERE name = $1 AND holder = $2""",
            *(self._shard, self._replica),
        )

    async def claim(self, meters: Mapping[str, str]) -> dict[str, MeterState]:
        sql = "SELECT * FROM claim($1, $2, $3, $4)"
        found = await self._database.rows(sql, self._shard, self._replica, new_id(), list(meters))
        return {
            meter: rows.state_of(meter, data, claim)
            if data
            else MeterState(meters[meter], claim=claim)
            for meter, data, claim in found
        }

    async def compare(self, own: Mapping[str, LastSeen]) -> dict[str, LastSeen]:
        new = [(meter, *sighting) for meter, sighting in own.items()]
        for at in range(0, len(new), _SIGHTINGS_STEP):
            await self._database.rows(
                "SELECT note_sightings($1, $2, $3, $4, $5)",
                *(self._shard, self._replica, *rows.columns(new[at : at + _SIGHTINGS_STEP], 3)),
            )
        found = await self._database.rows(
            """SELECT meter, seen_us, connected AND holder <> $2 AND holder IN (
                SELECT id FROM replicas WHERE seen > now() - make_interval(secs => $3))
            FROM meter_states WHERE shard = $1""",
            *(self._shard, self._replica, ALIVE_S),
        )
        return {row[0]: LastSeen(row[1], row[2]) for row in found}
