"""The queries behind the overview of a site's meters."""

from collections.abc import Sequence

from vsmgw.storage.log_rows import Row
from vsmgw.storage.meter_records import CommittedReading, MeterRecords
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.journal_tables import LOG_COLUMNS, row_of, state_of
from vsmgw.storage.postgres.records import PostgresRecords
from vsmgw.storage.records import Kind

_METERS_AT_ONCE = 2000
_NEWEST = """SELECT name, time_us,
        (SELECT layout FROM layouts WHERE id = newest.layout) || '|'::bytea || numbers,
        coalesce((SELECT stored_us FROM deliveries WHERE id = delivery), time_us)
    FROM meters, LATERAL (
        SELECT * FROM readings WHERE meter = meters.id AND time_us < $2
        ORDER BY time_us DESC LIMIT $3) AS newest
    WHERE name = ANY ($1) ORDER BY name, time_us DESC"""


async def meter_records(database: Database, shard: str, kinds: Sequence[Kind]) -> MeterRecords:
    sql = "SELECT meter, state, seen_us FROM meter_states WHERE shard = $1 AND state IS NOT NULL"
    states = {}
    for meter, stored, seen_us in await database.rows(sql, shard):
        state = state_of(meter, stored)
        # The replicas tell each other more often than they save a state.
        state.seen_us = max(state.seen_us, seen_us)
        states[meter] = state
    records = PostgresRecords(database, shard)
    return MeterRecords(states, {kind: await records.documents(kind) for kind in kinds})


async def newest_rows(database: Database, shard: str, readings: int) -> list[Row]:
    sql = f"""SELECT {LOG_COLUMNS} FROM log
        WHERE shard = $1 AND seq > (SELECT tail - $2 FROM shards WHERE shard = $1) ORDER BY seq"""
    return [row_of(shard, values) for values in await database.rows(sql, shard, readings)]


async def newest_readings(
    database: Database, meters: Sequence[str], before_us: int, each: int
) -> list[CommittedReading]:
    found = []
    for start in range(0, len(meters), _METERS_AT_ONCE):
        some_meters = list(meters[start : start + _METERS_AT_ONCE])
        rows = await database.rows(_NEWEST, some_meters, before_us, each)
        found += [CommittedReading(*row) for row in rows]
    return found
