"""The console's queries on a site's data in PostgreSQL."""

from collections.abc import Sequence
from typing import Any

import msgspec

from vsmgw.metering.body import same_values
from vsmgw.metering.periods import Period
from vsmgw.storage.inspection import (
    READINGS_OF_ONE_ROUND,
    STATUS_KEY,
    Conflict,
    Flagged,
    OldestReading,
    Slot,
    StoredReading,
    column_pattern,
)
from vsmgw.storage.journal import Rejected
from vsmgw.storage.postgres.database import Blocking
from vsmgw.storage.postgres.reading_tables import STORED_BODY

_TIMEOUT_S = 20
# Whether a variant is a conflict shows only when it is read, so this many are looked at.
_VARIANTS_SEARCHED = 2000

_METER_ID = "(SELECT id FROM meters WHERE name = $1)"
_LAYOUT = "(SELECT layout FROM layouts WHERE id = one.layout)"
_BODY = f"{_LAYOUT} || '|'::bytea || numbers"
_NEWEST_FIRST = f"""(SELECT time_us, layout, numbers FROM readings
    WHERE meter = {_METER_ID} AND time_us >= $2 AND time_us < $3
    ORDER BY time_us DESC LIMIT $4) AS one"""


def _end_of_slot(order: str) -> str:
    return f"""LATERAL (SELECT time_us, {_BODY} AS body FROM (
            SELECT time_us, layout, numbers FROM readings
            WHERE meter = {_METER_ID} AND time_us >= slot.start_us AND time_us < slot.end_us
            ORDER BY time_us {order} LIMIT $4) AS one
        WHERE position($5::bytea IN ','::bytea || {_LAYOUT}) > 0
        ORDER BY time_us {order} LIMIT 1)"""


_SLOTS = f"""SELECT
        coalesce(first.time_us, last.time_us), coalesce(first.body, last.body),
        coalesce(last.time_us, first.time_us), coalesce(last.body, first.body)
    FROM unnest($2::bigint[], $3::bigint[]) AS slot (start_us, end_us)
    LEFT JOIN {_end_of_slot("ASC")} AS first ON true
    LEFT JOIN {_end_of_slot("DESC")} AS last ON true
    WHERE first.time_us IS NOT NULL OR last.time_us IS NOT NULL ORDER BY slot.start_us"""


class PostgresInspector:
    """The `Inspector` on a site's schema."""

    def __init__(self, session: Blocking) -> None:
        self._session = session

    def _rows(self, sql: str, *values: object) -> list[Any]:
        return self._session.run(self._session.database.rows(sql, *values, timeout_s=_TIMEOUT_S))

    def newest(self, meter: str, period: Period, limit: int) -> list[StoredReading]:
        sql = f"SELECT time_us, {_BODY} FROM {_NEWEST_FIRST} ORDER BY time_us DESC"
        return [StoredReading(*row) for row in self._rows(sql, meter, *period, limit)]

    def slots(self, meter: str, code: str, edges_us: Sequence[int]) -> list[Slot]:
        starts_us = list(edges_us[:-1])
        ends_us = list(edges_us[1:])
        column = column_pattern(code)
        rows = self._rows(_SLOTS, meter, starts_us, ends_us, READINGS_OF_ONE_ROUND, column)
        return [
            Slot(StoredReading(first_us, first_body), StoredReading(last_us, last_body))
            for first_us, first_body, last_us, last_body in rows
        ]

    def flagged(self, meter: str, period: Period, *, search: int, limit: int) -> Flagged:
        has_status = "position($5::bytea IN numbers) > 0"
        count_sql = f"""SELECT count(*), min(time_us), count(*) FILTER (WHERE {has_status})
            FROM {_NEWEST_FIRST}"""
        list_sql = f"""SELECT time_us, {_BODY} FROM {_NEWEST_FIRST} WHERE {has_status}
            ORDER BY time_us DESC LIMIT $6"""
        values = (meter, *period, search, STATUS_KEY)
        ((searched, oldest_us, flagged),) = self._rows(count_sql, *values)
        rows = self._rows(list_sql, *values, min(flagged, limit))
        return Flagged(searched, oldest_us, flagged, [StoredReading(*row) for row in rows])

    def conflicts(self, meter: str, limit: int) -> list[Conflict]:
        sql = f"""SELECT time_us, {STORED_BODY}, body FROM variants AS one
            WHERE meter = {_METER_ID} ORDER BY time_us DESC LIMIT $2"""
        found = []
        for time_us, stored, variant in self._rows(sql, meter, _VARIANTS_SEARCHED):
            if stored is None or not same_values(stored, variant):
                found.append(Conflict(time_us, stored, variant))
            if len(found) == limit:
                break
        return found

    def quarantine(self, shard: str, meter: str) -> list[Rejected]:
        sql = "SELECT entry FROM quarantine WHERE shard = $1 AND meter = $2 ORDER BY id DESC"
        rows = self._rows(sql, shard, meter)
        return [msgspec.msgpack.decode(entry, type=Rejected) for (entry,) in rows]

    def oldest(self) -> dict[str, OldestReading]:
        sql = """SELECT name, time_us,
                coalesce((SELECT stored_us FROM deliveries WHERE id = delivery), time_us)
            FROM meters, LATERAL (SELECT time_us, delivery FROM readings
                WHERE meter = meters.id ORDER BY time_us LIMIT 1) AS oldest"""
        return {name: OldestReading(*times_us) for name, *times_us in self._rows(sql)}
