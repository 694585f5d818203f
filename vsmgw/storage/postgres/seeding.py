"""Fills a schema with made-up quarter-hour values and meter states, for load tests."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec

from vsmgw.storage.journal import MeterState
from vsmgw.storage.postgres.database import Database

# A town has millions of them, so the server makes them itself.
_FILL = """INSERT INTO marks (quarter, meter, layout, offset_us, rest, received_day)
    SELECT quarter, name, '1-0:1.8.0=Wh,1-0:2.8.0=Wh', 0,
    convert_to(format('%s.5,%s.0', 100 * quarter + place - 1, 10 * quarter), 'UTF8'), quarter / 96
    FROM generate_series($1::bigint, $2::bigint) AS quarter,
    unnest($3::text[]) WITH ORDINALITY AS names (name, place)"""
_PUT_STATES = """INSERT INTO meter_states (meter, shard, state)
    SELECT meter, $1, state FROM unnest($2::text[], $3::bytea[]) AS given (meter, state)"""


async def seed_series(database: Database, meters: Sequence[str], days: Iterable[range]) -> None:
    for quarters in days:
        await database.rows(_FILL, quarters[0], quarters[-1], sorted(meters), timeout_s=600)
    # Or autovacuum would do it during a measurement.
    await database.rows("VACUUM ANALYZE marks", timeout_s=600)


async def seed_states(database: Database, shard: str, states: Mapping[str, MeterState]) -> None:
    """Each is stored whole, as every release reads it."""
    encoded = [msgspec.msgpack.encode(state) for state in states.values()]
    await database.rows(_PUT_STATES, shard, list(states), encoded, timeout_s=600)


async def remove_series(database: Database, meters: Sequence[str], first_quarter: int) -> int:
    sql = "DELETE FROM marks WHERE quarter >= $1 AND meter = ANY ($2) RETURNING true"
    return len(await database.rows(sql, first_quarter, list(meters), timeout_s=600))
