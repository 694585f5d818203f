"""The writes to a gateway's records. Each runs inside the caller's transaction."""

import sqlite3
from collections.abc import Iterable, Sequence

import msgspec
from msgspec.structs import astuple

from vsmgw.metering import logbook
from vsmgw.metering.logbook import Line, Note
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import format_time, now_us
from vsmgw.storage import record_rows
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, Entry
from vsmgw.storage.record_rows import LINE_COLUMNS, RECEIPT_COLUMNS, RESULT_COLUMNS
from vsmgw.storage.records import Change, Key
from vsmgw.storage.sqlite.database import insert, scalar

# The key in `meta` of the latest quarter-hour that has lost values.
QUARTER_HOUR_FLOOR = "marks_floor"


def as_json(values: Iterable[object]) -> str:
    """For `json_each`, which turns one parameter into many rows."""
    return msgspec.json.encode(list(values)).decode()


def add_commit(db: sqlite3.Connection, commit: Commit) -> None:
    if commit.quarter_hour_entries or commit.sampled:
        add_quarter_hour_values(db, commit.received_us, commit.quarter_hour_entries)
        _add_dirty_periods(db, commit.quarter_hour_entries + commit.sampled)
    _add_notes(db, commit.notes)


def add_quarter_hour_values(
    db: sqlite3.Connection, received_us: int, entries: Iterable[Entry]
) -> None:
    """The nearest reading wins, and of two the earlier, in whatever order they come."""
    insert(
        db,
        "INSERT INTO marks (quarter, meter, layout, offset_us, rest, received_day)",
        record_rows.quarter_hour_rows(received_us, entries),
        """ON CONFLICT (quarter, meter, layout) DO UPDATE SET offset_us = excluded.offset_us,
        rest = excluded.rest, received_day = excluded.received_day
        WHERE (abs(excluded.offset_us), excluded.offset_us) < (abs(offset_us), offset_us)""",
    )


def _add_dirty_periods(db: sqlite3.Connection, entries: Iterable[Entry]) -> None:
    """Only a gateway with a config has results to revise."""
    db.execute(
        """INSERT INTO touches (gateway, time_us)
        SELECT gateway, json_extract(value, '$[1]') FROM json_each(?)
        CROSS JOIN documents ON kind = 'setup' AND gateway = json_extract(value, '$[0]')""",
        (as_json(record_rows.dirty_period_rows(entries)),),
    )


def _add_notes(db: sqlite3.Connection, notes: Iterable[Note]) -> None:
    for note in notes:
        book = (note.gateway, note.book)
        sql = """SELECT number, hash FROM lines WHERE gateway = ? AND book = ?
            ORDER BY number DESC LIMIT 1"""
        last_number, last_hash = db.execute(sql, book).fetchone() or (0, "")
        detail = note.detail[: record_rows.MAX_NOTE_CHARS]
        line = Line(last_number + 1, format_time(now_us()), note.event, detail)
        if note.book == "calibration":
            line.hash = logbook.seal(note.gateway, last_hash, line)
        elif last_number >= logbook.KEPT_LINES:
            sql = "DELETE FROM lines WHERE gateway = ? AND book = ? AND number <= ?"
            db.execute(sql, (*book, line.number - logbook.KEPT_LINES))
        sql = f"INSERT INTO lines (gateway, book, {LINE_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)"
        db.execute(sql, (*book, *astuple(line)))


def document(db: sqlite3.Connection, key: Key) -> bytes | None:
    sql = "SELECT data FROM documents WHERE kind = ? AND gateway = ? AND key = ?"
    data: bytes | None = scalar(db, sql, *key)
    return data


def _put_document(db: sqlite3.Connection, key: Key, data: bytes | None) -> None:
    if data is None:
        db.execute("DELETE FROM documents WHERE kind = ? AND gateway = ? AND key = ?", key)
    else:
        sql = "REPLACE INTO documents (kind, gateway, key, data) VALUES (?, ?, ?, ?)"
        db.execute(sql, (*key, data))


def apply(db: sqlite3.Connection, change: Change) -> None:
    for key, expected in change.expected.items():
        if document(db, key) != expected:
            kind, gateway, _ = key
            raise UnavailableError(f"the {kind} of {gateway} was changed meanwhile")
    for key, data in change.documents.items():
        _put_document(db, key, data)
    _add_notes(db, change.notes)
    db.executemany(
        f"INSERT INTO results ({RESULT_COLUMNS}, made_us) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        [(*record_rows.result_row(result), now_us()) for result in change.results],
    )
    insert(
        db,
        f"INSERT INTO receipts (day, {RECEIPT_COLUMNS})",
        [record_rows.receipt_row(receipt) for receipt in change.receipts],
        """ON CONFLICT (day, gateway, recipient, what)
        DO UPDATE SET last_us = max(last_us, excluded.last_us), count = count + excluded.count""",
    )
    drop_texts(db, change.sent)
    if change.handled:
        db.execute("DELETE FROM touches WHERE id <= ?", (change.handled,))


def drop_texts(db: sqlite3.Connection, result_ids: Sequence[int]) -> None:
    """Takes the text from results that were sent or are given up.

    It writes their rows anew. SQLite merges pages only on a DELETE, so an UPDATE alone would
    leave them all in use, and make no room under the quota.
    """
    if not result_ids:
        return
    chosen = "id IN (SELECT value FROM json_each(?))"
    ids = (as_json(result_ids),)
    db.execute(f"UPDATE results SET text = NULL WHERE {chosen}", ids)
    rows = db.execute(f"SELECT * FROM results WHERE {chosen} ORDER BY id", ids).fetchall()
    db.execute(f"DELETE FROM results WHERE {chosen}", ids)
    insert(db, "INSERT INTO results", rows)


def drop_quarter_hour_values(db: sqlite3.Connection, quarter: int, received_before_us: int) -> bool:
    """`quarter` counts from 1970. Returns whether there were any."""
    sql = "DELETE FROM marks WHERE quarter = ? AND received_day < ?"
    if not db.execute(sql, (quarter, received_before_us // DAY_US)).rowcount:
        return False
    db.execute(
        """INSERT INTO meta (key, value) VALUES (?, ?)
        ON CONFLICT (key) DO UPDATE SET value = max(value, excluded.value)""",
        (QUARTER_HOUR_FLOOR, quarter),
    )
    return True
