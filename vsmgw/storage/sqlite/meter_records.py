"""The queries behind the overview of a site's meters."""

import sqlite3
from collections.abc import Sequence

from vsmgw.storage.log_rows import Row
from vsmgw.storage.meter_records import CommittedReading, MeterRecords
from vsmgw.storage.records import Kind
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite.record_tables import as_json

_NEWEST = """SELECT time_us, layouts.layout, numbers,
        (SELECT stored_us FROM deliveries WHERE id = delivery)
    FROM readings CROSS JOIN layouts ON layouts.id = readings.layout
    WHERE meter = ? AND time_us < ? ORDER BY time_us DESC LIMIT ?"""


def meter_records(db: sqlite3.Connection, kinds: Sequence[Kind]) -> MeterRecords:
    documents: dict[str, dict[tuple[str, str], bytes]] = {}
    for kind in kinds:
        rows = db.execute("SELECT gateway, key, data FROM documents WHERE kind = ?", (kind,))
        documents[kind] = {(gateway, key): data for gateway, key, data in rows}
    return MeterRecords(journal_tables.states(db), documents)


def newest_rows(db: sqlite3.Connection, readings: int) -> list[Row]:
    return list(journal_tables.rows_after(db, journal_tables.tail(db) - readings))


def newest_readings(
    db: sqlite3.Connection, meters: Sequence[str], before_us: int, each: int
) -> list[CommittedReading]:
    sql = "SELECT id, name FROM meters WHERE name IN (SELECT value FROM json_each(?))"
    found = []
    for meter_id, meter in db.execute(sql, (as_json(meters),)).fetchall():
        rows = db.execute(_NEWEST, (meter_id, before_us, each))
        for time_us, layout, numbers, stored_us in rows:
            body = layout + b"|" + numbers
            found.append(CommittedReading(meter, time_us, body, stored_us or time_us))
    return found
