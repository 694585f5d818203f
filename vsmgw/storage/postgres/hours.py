"""The table `hours` in PostgreSQL. `vsmgw.storage.hours` says what it is for.

Replicas may fill it at the same time, since a row only ever widens.
"""

from itertools import takewhile

from vsmgw.metering.periods import HOUR_US
from vsmgw.storage import hours
from vsmgw.storage.hours import ANY_HOUR, Ids, Row, Source
from vsmgw.storage.postgres.database import Connection, Database, columns
from vsmgw.storage.reading_store import Query

# Requests may commit out of order. None takes this long, so by then all lower ids are there.
SETTLED_S = 120
# SQL's division rounds towards zero, and a wrong clock may give a time before 1970.
_HOURS = f"""SELECT DISTINCT
        coalesce(time_us / {HOUR_US} - CASE WHEN time_us % {HOUR_US} < 0 THEN 1 ELSE 0 END,
            {ANY_HOUR}), id
    FROM deliveries, unnest(times) AS time_us WHERE id > $1 AND id <= $2"""
_WIDEN = """INSERT INTO hours AS old (source, hour, part, first_id, last_id)
    SELECT * FROM unnest($1::text[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[])
    ON CONFLICT (source, hour, part) DO UPDATE SET
    first_id = least(old.first_id, excluded.first_id),
    last_id = greatest(old.last_id, excluded.last_id)"""
_TIDY = """DELETE FROM hours WHERE source = 'deliveries' AND hour <> $1
    AND last_id < (SELECT min(id) FROM deliveries)"""


async def ids_for(db: Connection, source: Source, query: Query) -> list[Ids]:
    if not query.has_range:
        return [hours.ALL_IDS]
    sql = """SELECT hour, first_id, last_id FROM hours
        WHERE source = $1 AND (hour BETWEEN $2 AND $3 OR hour <= $4)"""
    rows = await db.fetch(sql, source, *hours.hours_in(query), ANY_HOUR)
    return hours.ids_to_read((hour, first_id, last_id) for hour, first_id, last_id in rows)


async def _progress(database: Database, source: Source) -> int:
    sql = "SELECT max(last_id) FROM hours WHERE source = $1 AND hour = $2"
    return int(await database.value(sql, source, hours.PROGRESS) or 0)


async def _next_deliveries(database: Database, after: int) -> list[Row]:
    sql = """SELECT id, abs(extract(epoch FROM now()) - stored_us / 1e6) > $3::integer AS is_settled
        FROM deliveries WHERE id > $1 ORDER BY id LIMIT $2"""
    rows = await database.rows(sql, after, hours.STEP_IDS, SETTLED_S)
    settled = [row["id"] for row in takewhile(lambda row: row["is_settled"], rows)]
    if not settled:
        return []
    found = await database.rows(_HOURS, after, settled[-1])
    return hours.rows_of("deliveries", found, settled[-1])


async def _next_results(database: Database, after: int) -> list[Row]:
    sql = """SELECT number, substr(text, 1, $1) FROM results
        WHERE number > $2 ORDER BY number LIMIT $3"""
    return hours.rows_of_results(await database.rows(sql, hours.HEAD_BYTES, after, hours.STEP_IDS))


async def note_some(database: Database) -> bool:
    """As `ReadingStore.note_hours`."""
    after = await _progress(database, "deliveries")
    of_deliveries = await _next_deliveries(database, after)
    if hours.begins_part(of_deliveries, after):
        await database.rows(_TIDY, hours.PROGRESS)
    of_results = await _next_results(database, await _progress(database, "results"))
    rows = of_deliveries + of_results
    if rows:
        await database.rows(_WIDEN, *columns(rows, len(Row._fields)))
    return bool(rows)
