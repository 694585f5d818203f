"""The tables of a gateway's records in the SQLite journal, and what writes and moves them.

`marks` and `receipts` are keyed by time first, so that a whole town's are appended and deleted in
runs. One meter's series then costs a look-up for each quarter-hour.
"""

import sqlite3
from collections.abc import Iterable, Set

import msgspec

from vsmgw.metering import logbook, series
from vsmgw.metering.logbook import Line, Note
from vsmgw.metering.periods import DAY_US, QUARTER_US, quarter_of
from vsmgw.metering.times import format_time, now_us
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Entry
from vsmgw.storage.records import Change
from vsmgw.storage.sqlite.database import insert

SCHEMA = """
    CREATE TABLE marks (
        quarter INTEGER, meter TEXT, layout BLOB, offset_us INTEGER NOT NULL, rest BLOB NOT NULL,
        received_day INTEGER NOT NULL, PRIMARY KEY (quarter, meter, layout)) WITHOUT ROWID;
    CREATE TABLE touches (
        id INTEGER PRIMARY KEY AUTOINCREMENT, gateway TEXT NOT NULL, time_us INTEGER NOT NULL);
    CREATE TABLE documents (
        kind TEXT, gateway TEXT, key TEXT, data BLOB NOT NULL,
        PRIMARY KEY (kind, gateway, key)) WITHOUT ROWID;
    CREATE TABLE results (
        id INTEGER PRIMARY KEY AUTOINCREMENT, gateway TEXT NOT NULL, profile TEXT NOT NULL,
        start_us INTEGER NOT NULL, revision INTEGER NOT NULL, digest BLOB NOT NULL,
        weight INTEGER NOT NULL, billing INTEGER NOT NULL, recipient TEXT NOT NULL,
        pseudonym INTEGER NOT NULL, text TEXT, made_us INTEGER NOT NULL,
        UNIQUE (gateway, profile, start_us, revision));
    CREATE INDEX unsent ON results (recipient, pseudonym, id, billing, made_us)
        WHERE text IS NOT NULL;
    CREATE TABLE receipts (
        day INTEGER, gateway TEXT, recipient TEXT, what TEXT, first_us INTEGER NOT NULL,
        last_us INTEGER NOT NULL, count INTEGER NOT NULL,
        PRIMARY KEY (day, gateway, recipient, what)) WITHOUT ROWID;
    CREATE TABLE lines (
        gateway TEXT, book TEXT, number INTEGER, time TEXT NOT NULL, event TEXT NOT NULL,
        detail TEXT NOT NULL, hash TEXT, PRIMARY KEY (gateway, book, number)) WITHOUT ROWID
"""
# With the place of the column that says whose a row is, and whether the first is a local id.
TABLES = {
    "documents": (1, False),
    "lines": (0, False),
    "results": (1, True),
    "touches": (1, True),
    "receipts": (1, False),
    "marks": (1, False),
}
_MINUTE_US = 60_000_000


def new_marks(received_us: int, entries: Iterable[Entry]) -> list[tuple[object, ...]]:
    rows, day = list[tuple[object, ...]](), received_us // DAY_US
    for _, meter, time_us, data in entries:
        if counters := series.counters_of(data):
            at_us = quarter_of(time_us)
            rows.append(
                (at_us // QUARTER_US, meter, counters[0], time_us - at_us, counters[1], day)
            )
    return rows


def new_touches(entries: Iterable[Entry]) -> set[tuple[str, int]]:
    return {(entry[0], entry[2] - entry[2] % _MINUTE_US) for entry in entries}


def add_marks(db: sqlite3.Connection, received_us: int, entries: Iterable[Entry]) -> None:
    """The nearest reading wins, and of two the earlier, in whatever order they come."""
    nearer = """ON CONFLICT (quarter, meter, layout) DO UPDATE SET offset_us = excluded.offset_us,
        rest = excluded.rest, received_day = excluded.received_day
        WHERE (abs(excluded.offset_us), excluded.offset_us) < (abs(offset_us), offset_us)"""
    insert(db, "INSERT INTO marks", new_marks(received_us, entries), nearer)


def add_touches(db: sqlite3.Connection, entries: Iterable[Entry]) -> None:
    """Only a gateway with profiles has results to revise."""
    db.execute(
        """INSERT INTO touches SELECT NULL, gateway, json_extract(value, '$[1]') FROM json_each(?)
        CROSS JOIN documents ON kind = 'setup' AND gateway = json_extract(value, '$[0]')""",
        (msgspec.json.encode(new_touches(entries)).decode(),),
    )


def add_notes(db: sqlite3.Connection, notes: Iterable[Note]) -> None:
    for note in notes:
        key = (note.gateway, note.book)
        sql = (
            "SELECT number, hash FROM lines WHERE gateway = ? AND book = ? ORDER BY 1 DESC LIMIT 1"
        )
        number, previous = db.execute(sql, key).fetchone() or (0, "")
        line = Line(number + 1, format_time(now_us()), note.event, note.detail[:500])
        if note.book == "calibration":
            line.hash = logbook.seal(note.gateway, previous, line)
        elif number >= logbook.KEPT_LINES:
            sql = "DELETE FROM lines WHERE gateway = ? AND book = ? AND number <= ?"
            db.execute(sql, (*key, line.number - logbook.KEPT_LINES))
        row = (*key, *msgspec.structs.astuple(line))
        db.execute("INSERT INTO lines VALUES (?, ?, ?, ?, ?, ?, ?)", row)


def apply(db: sqlite3.Connection, change: Change) -> None:
    for key, data in change.expected.items():
        sql = "SELECT data FROM documents WHERE kind = ? AND gateway = ? AND key = ?"
        if (db.execute(sql, key).fetchone() or (None,)) != (data,):
            raise UnavailableError(f"the {key[0]} of {key[1]} was changed meanwhile")
    for key, data in change.documents.items():
        if data is None:
            db.execute("DELETE FROM documents WHERE kind = ? AND gateway = ? AND key = ?", key)
        else:
            db.execute("REPLACE INTO documents VALUES (?, ?, ?, ?)", (*key, data))
    add_notes(db, change.notes)
    db.executemany(
        "INSERT INTO results VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        [(*msgspec.structs.astuple(each)[:-1], now_us()) for each in change.results],
    )
    added = """ON CONFLICT (day, gateway, recipient, what)
        DO UPDATE SET last_us = max(last_us, excluded.last_us), count = count + excluded.count"""
    rows = [(each.first_us // DAY_US, *msgspec.structs.astuple(each)) for each in change.receipts]
    insert(db, "INSERT INTO receipts", rows, added)
    db.executemany("UPDATE results SET text = NULL WHERE id = ?", [(n,) for n in change.sent])
    if change.handled:
        db.execute("DELETE FROM touches WHERE id <= ?", (change.handled,))


def drop_marks(db: sqlite3.Connection, quarter: int, received_before_day: int) -> bool:
    sql = "DELETE FROM marks WHERE quarter = ? AND received_day < ?"
    if dropped := db.execute(sql, (quarter, received_before_day)).rowcount > 0:
        db.execute(
            """INSERT INTO meta VALUES ('marks_floor', ?)
            ON CONFLICT (key) DO UPDATE SET value = max(value, excluded.value)""",
            (quarter,),
        )
    return dropped


def shed(db: sqlite3.Connection, marks_too: bool, quota_bytes: int) -> bool:
    """Makes room for readings. Samples for a dead recipient go first, and bills never."""
    oldest = "SELECT id FROM results INDEXED BY unsent WHERE text IS NOT NULL AND NOT billing"
    if db.execute(f"UPDATE results SET text = NULL WHERE id IN ({oldest} LIMIT 100)").rowcount:
        return True
    sql = "SELECT total(length(text)) FROM results INDEXED BY unsent WHERE text IS NOT NULL"
    if not marks_too or db.execute(sql).fetchone()[0] > quota_bytes / 4:
        return False
    (quarter,) = db.execute("SELECT min(quarter) FROM marks").fetchone()
    return quarter is not None and drop_marks(db, quarter, 1 << 60)


def copy_table(
    target: sqlite3.Connection,
    source: sqlite3.Connection,
    table: str,
    owners: Set[str],
    conflict: str,
) -> None:
    """`owners` are gateways and their meters."""
    place, has_id = TABLES[table]
    rows = source.execute(f"SELECT * FROM {table}")
    sql = f"INSERT OR {conflict} INTO {table} VALUES ({', '.join('?' * len(rows.description))})"
    target.executemany(
        sql, ((None, *row[1:]) if has_id else row for row in rows if row[place] in owners)
    )


def purge(db: sqlite3.Connection, gateways: Set[str], meters: Set[str]) -> None:
    for table in TABLES:
        column, owners = ("meter", meters) if table == "marks" else ("gateway", gateways)
        if owners:
            sql = f"DELETE FROM {table} WHERE {column} IN (SELECT value FROM json_each(?))"
            db.execute(sql, (msgspec.json.encode(list(owners)).decode(),))


def catch_up(db: sqlite3.Connection) -> None:
    """From the attached `old`, of which this is a recent snapshot. Marks follow from the log."""
    for statement in (
        "DELETE FROM main.documents",
        "INSERT INTO main.documents SELECT * FROM old.documents",
        "INSERT OR IGNORE INTO main.lines SELECT * FROM old.lines",
        "INSERT OR IGNORE INTO main.touches SELECT * FROM old.touches",
        """REPLACE INTO main.results SELECT * FROM old.results
        WHERE id > (SELECT coalesce(max(id), 0) FROM main.results)
        OR id IN (SELECT id FROM main.results WHERE text IS NOT NULL)""",
        """REPLACE INTO main.receipts SELECT * FROM old.receipts
        WHERE day >= (SELECT coalesce(max(day), 0) - 1 FROM main.receipts)""",
    ):
        db.execute(statement)
