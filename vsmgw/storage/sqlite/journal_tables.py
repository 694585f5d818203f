"""The SQLite journal's tables, and the plain queries on them.

`log` has one row for each commit, since a row for each reading would write ten times as much
before the ack. Its `seq` counts the readings up to and including that row.
"""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgspec

from vsmgw.storage import quarantine
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Entry, MeterState, Rejected
from vsmgw.storage.log_rows import Row
from vsmgw.storage.sqlite import record_tables
from vsmgw.storage.sqlite.database import insert

FILE_NAME = "journal.db"
MIGRATIONS = (
    """
    CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
    CREATE TABLE log (
        seq INTEGER PRIMARY KEY, count INTEGER NOT NULL, received_us INTEGER NOT NULL,
        crc INTEGER NOT NULL, entries BLOB NOT NULL);
    CREATE TABLE cursors (recipient TEXT PRIMARY KEY, seq INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE segments (seq INTEGER PRIMARY KEY);
    CREATE TABLE spans (
        segment INTEGER, gateway TEXT, first_us INTEGER NOT NULL, last_us INTEGER NOT NULL,
        seqs BLOB NOT NULL, PRIMARY KEY (segment, gateway)) WITHOUT ROWID;
    CREATE TABLE parked (
        id INTEGER PRIMARY KEY AUTOINCREMENT, recipient TEXT NOT NULL, gateway TEXT NOT NULL,
        meter TEXT NOT NULL, time_us INTEGER NOT NULL, body BLOB NOT NULL, cause TEXT NOT NULL,
        UNIQUE (recipient, meter, time_us, body));
    CREATE TABLE quarantine (
        id INTEGER PRIMARY KEY, received_us INTEGER NOT NULL, gateway TEXT NOT NULL,
        meter TEXT NOT NULL, topic TEXT NOT NULL, cause TEXT NOT NULL, detail TEXT NOT NULL,
        payload BLOB NOT NULL);
    CREATE INDEX quarantine_by_meter ON quarantine (meter);
    CREATE TABLE meters (meter TEXT PRIMARY KEY, state BLOB NOT NULL);
    """
    + record_tables.SCHEMA,
)
VERSION = len(MIGRATIONS)
_STATE = msgspec.msgpack.Decoder(MeterState)


def get(db: sqlite3.Connection, key: str, default: Any = None) -> Any:
    row = db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    return default if row is None else row[0]


def put(db: sqlite3.Connection, key: str, value: object) -> None:
    db.execute("REPLACE INTO meta VALUES (?, ?)", (key, value))


def tail(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT max(seq) FROM log").fetchone()[0] or get(db, "floor", 0))


def floor(db: sqlite3.Connection) -> int:
    return int(get(db, "floor", 0))


def add_row(db: sqlite3.Connection, after: int, received_us: int, entries: Sequence[Entry]) -> Row:
    blob = msgspec.msgpack.encode(entries)
    row = Row(after + len(entries), len(entries), received_us, zlib.crc32(blob), blob)
    db.execute("INSERT INTO log VALUES (?, ?, ?, ?, ?)", msgspec.structs.astuple(row)[:-1])
    return row


def rewrite_row(db: sqlite3.Connection, seq: int, entries: Sequence[Entry]) -> None:
    blob = msgspec.msgpack.encode(entries)
    db.execute("UPDATE log SET crc = ?, entries = ? WHERE seq = ?", (zlib.crc32(blob), blob, seq))


def rows_after(db: sqlite3.Connection, seq: int) -> Iterator[Row]:
    cursor = db.execute("SELECT * FROM log WHERE seq > ? ORDER BY seq", (seq,))
    try:
        for row in cursor:
            yield Row(*row)
    finally:
        cursor.close()


def page_after(db: sqlite3.Connection, seq: int, limit: int, limit_bytes: int) -> list[Row]:
    """Whole rows, until a limit is reached. A gap above the floor is damage."""
    seq = max(seq, get(db, "floor", 0))
    rows = []
    for row in rows_after(db, seq):
        if row.seq - row.count > seq:
            raise DamagedError(FILE_NAME, f"log rows after {seq} are missing")
        rows.append(row)
        seq, limit, limit_bytes = row.seq, limit - row.count, limit_bytes - len(row.blob)
        if limit <= 0 or limit_bytes <= 0:
            break
    return rows


def drop_upto(db: sqlite3.Connection, seq: int) -> None:
    db.execute("DELETE FROM log WHERE seq <= ?", (seq,))
    db.execute("DELETE FROM spans WHERE segment <= ?", (seq,))
    db.execute("DELETE FROM segments WHERE seq <= ?", (seq,))
    put(db, "floor", seq)


def park(db: sqlite3.Connection, recipient: str, refused: Iterable[tuple[Entry, str]]) -> int:
    """Returns how many were not parked before."""
    rows = [(recipient, *entry, cause) for entry, cause in refused]
    sql = "INSERT OR IGNORE INTO parked VALUES (NULL, ?, ?, ?, ?, ?, ?)"
    return db.executemany(sql, rows).rowcount


def add_rejected(db: sqlite3.Connection, rejected: Sequence[Rejected], keep: int) -> None:
    rows = [(None, *msgspec.structs.astuple(each)) for each in quarantine.newest(rejected)]
    insert(db, "INSERT INTO quarantine", rows)
    db.executemany(
        """DELETE FROM quarantine WHERE meter = ?1 AND id <=
        (SELECT id FROM quarantine WHERE meter = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)""",
        [(meter, quarantine.ROWS_PER_METER) for meter in {each.meter for each in rejected}],
    )
    db.execute(
        """DELETE FROM quarantine WHERE id IN
        (SELECT id FROM quarantine ORDER BY id LIMIT max(0, (SELECT count(*) FROM quarantine) - ?))
        """,
        (keep,),
    )


def rejected(db: sqlite3.Connection) -> list[Rejected]:
    return [Rejected(*row[1:]) for row in db.execute("SELECT * FROM quarantine ORDER BY id")]


def put_states(db: sqlite3.Connection, states: dict[str, MeterState]) -> None:
    rows = [(meter, msgspec.msgpack.encode(state)) for meter, state in states.items()]
    insert(db, "REPLACE INTO meters", rows)


def states(db: sqlite3.Connection) -> dict[str, MeterState]:
    try:
        return {meter: _STATE.decode(state) for meter, state in db.execute("SELECT * FROM meters")}
    except (msgspec.DecodeError, UnicodeError, TypeError) as error:
        raise DamagedError(FILE_NAME, f"a meter's state is unreadable: {error}") from None
