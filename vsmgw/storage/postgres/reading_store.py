"""The concentrator's store in PostgreSQL. A request is one call, and any replica can take it."""

from collections.abc import Collection, Sequence

from vsmgw.metering.body import same_values
from vsmgw.metering.load_tests import PAST_LAST_ID
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.journal import Entry
from vsmgw.storage.postgres import hours
from vsmgw.storage.postgres.alarms import PostgresAlarmStore
from vsmgw.storage.postgres.command_store import PostgresCommandStore
from vsmgw.storage.postgres.database import Database, storable
from vsmgw.storage.postgres.outbox import PostgresOutbox
from vsmgw.storage.postgres.reading_tables import STORED_BODY, delivery_arrays, range_row
from vsmgw.storage.postgres.tariff_store import PostgresTariffStore
from vsmgw.storage.reading_store import Added, Query, SignedBatch

# Enough for the largest request, behind others on a busy server.
_TIMEOUT_S = 60
_DELIVER = """SELECT position_, note_missed(missed), delivery_, stored, varied
    FROM deliver(never_back($1), $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)"""
_DELIVER_NEW = "SELECT * FROM deliver_new($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)"
# A request that is wrongly taken for new leaves dead rows, and one duplicate often means more.
_CAREFUL_REQUESTS = 100
_SIZE = """SELECT sum(pg_total_relation_size(own))::bigint FROM (
    SELECT relid FROM pg_partition_tree('readings') UNION ALL SELECT unnest(
    '{meters,layouts,keys,variants,deliveries,outbox,positions,commands,results}'::regclass[])
    ) AS tables (own)"""


def _is_conflict(stored: bytes | None, variant: bytes) -> bool:
    return stored is None or not same_values(stored, variant)


def _comparable(meter: str) -> str:
    """Text without a NUL that sorts among meters' names as `meter` does. No name has one."""
    before, nul, _ = meter.partition("\0")
    return before + "\x01" if nul else meter


class PostgresReadingStore:
    """The `ReadingStore` of one replica of the concentrator. The caller closes the database."""

    def __init__(self, database: Database, replica_id: int) -> None:
        self.database = database
        self.command_store = PostgresCommandStore(database)
        self.outbox = PostgresOutbox(database, replica_id)
        self.alarms = PostgresAlarmStore(database)
        self.tariffs = PostgresTariffStore(database)
        # How many more requests are expected to have duplicates.
        self._careful_requests = 0

    async def add(self, covered: JournalRange | None, batches: Sequence[SignedBatch]) -> Added:
        if not batches:
            return await self._move_position(covered) if covered else Added()
        ((position, missed, delivery, stored, new_variants),) = await self.database.rows(
            _DELIVER if self._careful_requests else _DELIVER_NEW,
            range_row(covered) if covered else None,
            *delivery_arrays(batches),
            timeout_s=_TIMEOUT_S,
        )
        conflicts = await self._count_conflicts(delivery) if new_variants else 0
        duplicates = sum(len(batch.readings) for batch in batches) - stored - conflicts
        if duplicates or conflicts:
            self._careful_requests = _CAREFUL_REQUESTS
        elif self._careful_requests:
            self._careful_requests -= 1
        return Added(position, stored, duplicates, conflicts, missed or 0)

    async def _move_position(self, covered: JournalRange) -> Added:
        sql = "SELECT position_, note_missed(missed) FROM move_position(never_back($1))"
        ((position, missed),) = await self.database.rows(sql, range_row(covered))
        return Added(position, missed=missed)

    async def _count_conflicts(self, delivery: int) -> int:
        sql = f"SELECT {STORED_BODY}, body FROM variants AS one WHERE delivery = $1"
        rows = await self.database.rows(sql, delivery)
        return sum(1 for stored, variant in rows if _is_conflict(stored, variant))

    async def page(self, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
        after_meter, after_us = after
        after = (_comparable(after_meter), after_us)
        if query.conflicts:
            return await self._conflicts_page(query, after, limit)
        entries = await self._readings_page(query, after, limit)
        wanted = [entry for entry in entries if query.wants(entry[0], entry[1])]
        if len(wanted) == len(entries):
            return entries
        # The meters of load tests lie together, so one more page leads past them.
        before = [entry for entry in wanted if entry[1] < PAST_LAST_ID]
        return before + await self._readings_page(query, (PAST_LAST_ID, 0), limit - len(before))

    async def _readings_page(self, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
        rows = await self.database.rows(
            "SELECT owner, meter_name, at_us, body FROM readings_page($1, $2, $3, $4, $5, $6, $7)",
            [storable(meter) for meter in query.meters],
            query.gateway,
            query.from_us,
            query.to_us,
            *after,
            limit,
            timeout_s=_TIMEOUT_S,
        )
        return list(map(tuple, rows))

    async def _conflicts_page(
        self, query: Query, after: tuple[str, int], limit: int
    ) -> list[Entry]:
        """One time may have several, so a page ends only with a meter."""
        found: list[Entry] = []
        after_meter, _ = after
        meters_sql = """SELECT id, name, gateway FROM meters
            WHERE name >= $1 AND id IN (SELECT meter FROM variants) ORDER BY name"""
        variants_sql = f"""SELECT time_us, {STORED_BODY}, body FROM variants AS one
            WHERE meter = $1 AND time_us >= $2 AND time_us < $3 ORDER BY time_us, id"""
        for meter_id, meter, gateway in await self.database.rows(meters_sql, after_meter):
            if not query.wants(gateway, meter):
                continue
            wanted = (meter_id, query.start_us(meter, after), query.to_us)
            rows = await self.database.rows(variants_sql, *wanted, timeout_s=_TIMEOUT_S)
            found += [
                (gateway, meter, time_us, variant)
                for time_us, stored, variant in rows
                if _is_conflict(stored, variant)
            ]
            if len(found) >= limit:
                break
        return found

    async def note_hours(self) -> bool:
        return await hours.note_some(self.database)

    async def newest_time_us(self, gateways: Collection[str]) -> int | None:
        sql = """SELECT max((SELECT max(time_us) FROM readings WHERE meter = meters.id))
            FROM meters WHERE gateway = ANY ($1)"""
        newest_us: int | None = await self.database.value(sql, list(gateways))
        return newest_us

    def loss(self) -> str | None:
        """The server refuses a write to what is gone."""
        return None

    async def size_bytes(self) -> int:
        return int(await self.database.value(_SIZE))

    async def close(self) -> None:
        await self.outbox.resign()
