"""The head end's progress in PostgreSQL, where one replica at a time serves it.

Deliveries commit out of order, so there is no cursor. Each delivery that the head end lacks has a
row in `outbox`, and those that are on their way carry their batch's number.
"""

import secrets
from contextlib import suppress

from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.reading_store import Outgoing

# The other leases are named after shards, and a service name never has a space.
LEASE = "the head end"
LEASE_S = 5.0
# What the batch's deliveries stored first. OFFSET keeps it to one look-up for each.
_BROUGHT = """SELECT gateway, name, one.time_us, body FROM outbox
    JOIN deliveries ON deliveries.id = outbox.delivery,
    unnest(deliveries.meters, times) WITH ORDINALITY AS one (meter, time_us, place),
    LATERAL (SELECT (SELECT layout FROM layouts WHERE id = readings.layout) || '|'::bytea || numbers
        FROM readings WHERE meter = one.meter AND time_us = one.time_us
        AND delivery = outbox.delivery OFFSET 0) AS reading (body),
    LATERAL (SELECT gateway, name FROM meters WHERE id = one.meter OFFSET 0) AS owner
    WHERE batch = $1 ORDER BY outbox.delivery, place"""


def new_batch_number() -> int:
    """Random, so that it names no other batch after the database is restored."""
    return secrets.randbits(62)


class PostgresOutbox:
    """The `Outbox` of one replica of the concentrator."""

    def __init__(self, database: Database, replica_id: int) -> None:
        self._database = database
        self._replica_id = replica_id
        self._epoch: int | None = None

    async def lead(self) -> bool:
        # A yes that comes later than this would leave too little of the lease.
        self._epoch = await self._database.value(
            "SELECT lease($1, $2, $3)", LEASE, self._replica_id, LEASE_S, timeout_s=LEASE_S / 2
        )
        return self._epoch is not None

    async def resign(self) -> None:
        """So that the next replica need not wait for the lease to end."""
        if self._epoch is not None:
            sql = "UPDATE leases SET until = now() WHERE name = $1 AND holder = $2"
            with suppress(UnavailableError):
                await self._database.rows(sql, LEASE, self._replica_id, timeout_s=0.5)

    async def last_round_us(self) -> int:
        return int(await self._database.value("SELECT round_us FROM head_end"))

    async def end_round(self, began_us: int) -> None:
        await self._database.rows("UPDATE head_end SET round_us = $1", began_us)

    async def newest(self) -> int:
        return int(await self._database.value("SELECT coalesce(max(delivery), 0) FROM outbox"))

    async def begin(self, upto: int, limit: int) -> Outgoing | None:
        sql = "SELECT begin_batch($1, $2, $3, $4, $5)"
        batch = await self._database.value(sql, LEASE, self._epoch, new_batch_number(), upto, limit)
        if batch is None:
            return None
        rows = await self._database.rows(_BROUGHT, batch, timeout_s=60)
        # A delivery may name a reading twice.
        return Outgoing(list(dict.fromkeys(map(tuple, rows))), batch)

    async def confirm(self, batch: Outgoing) -> None:
        # This needs no fence: whoever sent the batch, the head end has it.
        await self._database.rows("DELETE FROM outbox WHERE batch = $1", batch.token)
