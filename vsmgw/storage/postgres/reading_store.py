"""The concentrator's store in PostgreSQL. A request is one call, and replicas remember nothing."""

from collections.abc import Sequence

from vsmgw.metering import body
from vsmgw.metering.periods import DAY_US
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.journal import Entry
from vsmgw.storage.postgres.command_store import PostgresCommandStore, stretch_row
from vsmgw.storage.postgres.database import Database, storable
from vsmgw.storage.postgres.outbox import PostgresOutbox
from vsmgw.storage.reading_store import Added, Query, SignedBatch

# The largest request, behind others on a busy server.
_PATIENCE_S = 60
_DELIVER = "SELECT * FROM deliver($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)"
# The body of the reading that a row named `one` means by its meter and time.
STORED_BODY = """(SELECT (SELECT layout FROM layouts WHERE id = readings.layout) || '|'::bytea
    || numbers FROM readings WHERE meter = one.meter AND time_us = one.time_us)"""
_SIZE = """SELECT sum(pg_total_relation_size(own))::bigint FROM (
    SELECT relid FROM pg_partition_tree('readings') UNION ALL SELECT unnest(
    '{meters,layouts,keys,variants,deliveries,outbox,positions,commands,results}'::regclass[])
    ) AS tables (own)"""


def _columns(batches: Sequence[SignedBatch]) -> list[object]:
    """The arguments of `deliver`, after the stretch."""
    meters: dict[str, int] = {}
    layouts: dict[bytes, int] = {}
    owners, meter_places, times, layout_places, numbers = [], [], [], [], []
    for batch in batches:
        for name, time_us, data in batch.readings:
            if (place := meters.get(name)) is None:
                place = meters[name] = len(meters) + 1
                owners.append(batch.gateway)
            layout, _, rest = data.partition(b"|")
            meter_places.append(place)
            times.append(time_us)
            layout_places.append(layouts.setdefault(layout, len(layouts) + 1))
            numbers.append(rest)
    return [
        list({time_us // DAY_US for time_us in times}),
        *(list(meters), owners, list(layouts)),
        [batch.gateway for batch in batches],
        [batch.point for batch in batches],
        [batch.signature for batch in batches],
        [len(batch.readings) for batch in batches],
        *(meter_places, times, layout_places, numbers),
    ]


def _conflicts(stored: bytes | None, variant: bytes) -> bool:
    return stored is None or not body.same_values(stored, variant)


class PostgresReadingStore:
    """`holder` tells this replica from the others. The caller closes the database."""

    def __init__(self, database: Database, holder: int) -> None:
        self.database = database
        self.office, self.outbox = PostgresCommandStore(database), PostgresOutbox(database, holder)
        self.command_store = self.office

    async def add(self, stretch: JournalRange | None, batches: Sequence[SignedBatch]) -> Added:
        rows = self.database.rows
        if not batches:
            if stretch is None:
                return Added()
            ((position, missed),) = await rows(
                "SELECT * FROM move_position($1)", stretch_row(stretch)
            )
            return Added(position, missed=missed)
        count = sum(len(batch.readings) for batch in batches)
        ((position, missed, delivery, stored, varied),) = await rows(
            _DELIVER, stretch and stretch_row(stretch), *_columns(batches), timeout_s=_PATIENCE_S
        )
        sql = f"SELECT {STORED_BODY}, body FROM variants AS one WHERE delivery = $1"
        conflicts = sum(_conflicts(*row) for row in await rows(sql, delivery)) if varied else 0
        return Added(position, stored, count - stored - conflicts, conflicts, missed or 0)

    async def page(self, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
        # No name has a NUL, and this is the first text that sorts after one that has.
        before, nul, _ = after[0].partition("\0")
        after = (before + "\x01" * len(nul), after[1])
        if query.conflicts:
            return await self._conflicts_page(query, after, limit)
        rows = await self.database.rows(
            "SELECT * FROM readings_page($1, $2, $3, $4, $5, $6, $7)",
            list(map(storable, query.meters)),
            *(query.gateway, query.from_us, query.to_us, *after, limit),
            timeout_s=_PATIENCE_S,
        )
        return list(map(tuple, rows))

    async def _conflicts_page(
        self, query: Query, after: tuple[str, int], limit: int
    ) -> list[Entry]:
        """One time may have several, so a page ends only with a meter."""
        found: list[Entry] = []
        sql = """SELECT id, name, gateway FROM meters
            WHERE name >= $1 AND id IN (SELECT meter FROM variants) ORDER BY name"""
        for number, name, gateway in await self.database.rows(sql, after[0]):
            if not query.wants(gateway, name):
                continue
            start = max(query.from_us, after[1] + 1) if name == after[0] else query.from_us
            rows = await self.database.rows(
                f"""SELECT time_us, {STORED_BODY}, body FROM variants AS one
                WHERE meter = $1 AND time_us >= $2 AND time_us < $3 ORDER BY time_us, id""",
                *(number, start, query.to_us),
                timeout_s=_PATIENCE_S,
            )
            found += [(gateway, name, at, new) for at, old, new in rows if _conflicts(old, new)]
            if len(found) >= limit:
                break
        return found

    async def size_bytes(self) -> int:
        return int(await self.database.value(_SIZE))

    async def close(self) -> None:
        await self.outbox.resign()
