"""The console's queries on a site's data in SQLite."""

import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise
from pathlib import Path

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
from vsmgw.storage.sqlite import schema
from vsmgw.storage.sqlite.database import read_only
from vsmgw.storage.sqlite.journal_tables import REJECTED_COLUMNS
from vsmgw.storage.sqlite.reading_tables import stored_body

_METER_ID = "(SELECT id FROM meters WHERE name = :meter)"
_IN_PERIOD = f"meter = {_METER_ID} AND time_us >= :start_us AND time_us < :end_us"
_LAYOUT = "(SELECT layout FROM layouts WHERE id = some.layout)"
_OLDEST_FIRST = f"""(SELECT time_us, layout, numbers FROM readings WHERE {_IN_PERIOD}
    ORDER BY time_us LIMIT :search) AS some"""
_NEWEST_FIRST = f"""(SELECT time_us, layout, numbers FROM readings WHERE {_IN_PERIOD}
    ORDER BY time_us DESC LIMIT :search) AS some"""
_READING = f"SELECT time_us, {_LAYOUT}, numbers FROM"
_HAS_CODE = f"instr(CAST(',' || {_LAYOUT} AS BLOB), :column)"
_HAS_STATUS = "instr(numbers, :status_key)"


def _reading(row: tuple[int, bytes, bytes]) -> StoredReading:
    time_us, layout, numbers = row
    return StoredReading(time_us, layout + b"|" + numbers)


class SqliteInspector:
    """The `Inspector` on a site's files. `journals` has each shard's."""

    def __init__(self, store: Path, journals: Mapping[str, Path]) -> None:
        self._store = store
        self._journals = journals

    def _open_store(self) -> AbstractContextManager[sqlite3.Connection | None]:
        return read_only(self._store, schema.READINGS)

    def newest(self, meter: str, period: Period, limit: int) -> list[StoredReading]:
        values = {"meter": meter, "search": limit, **period._asdict()}
        with self._open_store() as db:
            if db is None:
                return []
            return [_reading(row) for row in db.execute(f"{_READING} {_NEWEST_FIRST}", values)]

    def slots(self, meter: str, code: str, edges_us: Sequence[int]) -> list[Slot]:
        first_sql = f"{_READING} {_OLDEST_FIRST} WHERE {_HAS_CODE} LIMIT 1"
        last_sql = f"{_READING} {_NEWEST_FIRST} WHERE {_HAS_CODE} LIMIT 1"
        wanted = {"meter": meter, "column": column_pattern(code), "search": READINGS_OF_ONE_ROUND}
        found = []
        with self._open_store() as db:
            if db is None:
                return []
            for start_us, end_us in pairwise(edges_us):
                values = {**wanted, "start_us": start_us, "end_us": end_us}
                first = db.execute(first_sql, values).fetchone()
                last = db.execute(last_sql, values).fetchone()
                if first or last:
                    found.append(Slot(_reading(first or last), _reading(last or first)))
        return found

    def flagged(self, meter: str, period: Period, *, search: int, limit: int) -> Flagged:
        count_sql = f"""SELECT count(*), min(time_us), count(*) FILTER (WHERE {_HAS_STATUS})
            FROM {_NEWEST_FIRST}"""
        list_sql = f"{_READING} {_NEWEST_FIRST} WHERE {_HAS_STATUS} LIMIT :limit"
        values = {"meter": meter, "search": search, "status_key": STATUS_KEY, **period._asdict()}
        with self._open_store() as db:
            if db is None:
                return Flagged(0, None, 0, [])
            searched, oldest_us, flagged = db.execute(count_sql, values).fetchone()
            rows = db.execute(list_sql, {**values, "limit": min(flagged, limit)})
            return Flagged(searched, oldest_us, flagged, [_reading(row) for row in rows])

    def conflicts(self, meter: str, limit: int) -> list[Conflict]:
        sql = f"""SELECT meter, time_us, body FROM variants WHERE meter = {_METER_ID} AND conflict
            ORDER BY time_us DESC LIMIT :limit"""
        with self._open_store() as db:
            if db is None:
                return []
            rows = db.execute(sql, {"meter": meter, "limit": limit}).fetchall()
            return [
                Conflict(time_us, stored_body(db, meter_id, time_us), body)
                for meter_id, time_us, body in rows
            ]

    def quarantine(self, shard: str, meter: str) -> list[Rejected]:
        sql = f"SELECT {REJECTED_COLUMNS} FROM quarantine WHERE meter = ? ORDER BY id DESC"
        with read_only(self._journals[shard], schema.JOURNAL) as db:
            if db is None:
                return []
            return [Rejected(*row) for row in db.execute(sql, (meter,))]

    def oldest(self) -> dict[str, OldestReading]:
        sql = """SELECT name, time_us, stored_us FROM meters
            CROSS JOIN readings ON meter = meters.id
                AND time_us = (SELECT min(time_us) FROM readings WHERE meter = meters.id)
            CROSS JOIN deliveries ON deliveries.id = delivery"""
        with self._open_store() as db:
            if db is None:
                return {}
            return {name: OldestReading(*times_us) for name, *times_us in db.execute(sql)}
