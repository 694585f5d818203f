"""The queries on the journal's log, parked readings, quarantine and meter states."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import msgspec
from msgspec.structs import astuple

from vsmgw.storage import quarantine
from vsmgw.storage.data_files import JOURNAL_FILE
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Entry, MeterState, PackedState, Rejected
from vsmgw.storage.log_rows import Row, pack, page_bytes
from vsmgw.storage.sqlite.database import insert, scalar

LOG_COLUMNS = "seq, count, received_us, crc, entries"
REJECTED_COLUMNS = "received_us, gateway, meter, topic, cause, detail, payload"

_STATE = msgspec.msgpack.Decoder(MeterState)


def get_meta(db: sqlite3.Connection, key: str) -> Any:
    return scalar(db, "SELECT value FROM meta WHERE key = ?", key)


def put_meta(db: sqlite3.Connection, key: str, value: object) -> None:
    db.execute("REPLACE INTO meta (key, value) VALUES (?, ?)", (key, value))


def floor(db: sqlite3.Connection) -> int:
    """The `seq` up to which rows have been deleted."""
    return int(get_meta(db, "floor") or 0)


def tail(db: sqlite3.Connection) -> int:
    return int(scalar(db, "SELECT max(seq) FROM log") or floor(db))


def add_row(db: sqlite3.Connection, after: int, received_us: int, entries: Sequence[Entry]) -> Row:
    crc, blob = pack(entries)
    count = len(entries)
    values = (after + count, count, received_us, crc, blob)
    db.execute(f"INSERT INTO log ({LOG_COLUMNS}) VALUES (?, ?, ?, ?, ?)", values)
    return Row(*values, JOURNAL_FILE)


def rewrite_row(db: sqlite3.Connection, seq: int, entries: Sequence[Entry]) -> None:
    """Its count stays, so that the log has no gap."""
    crc, blob = pack(entries)
    db.execute("UPDATE log SET crc = ?, entries = ? WHERE seq = ?", (crc, blob, seq))


def rows_after(db: sqlite3.Connection, seq: int) -> Iterator[Row]:
    sql = f"SELECT {LOG_COLUMNS} FROM log WHERE seq > ? ORDER BY seq"
    with closing(db.execute(sql, (seq,))) as cursor:
        yield from map(_row_of, cursor)


def rows_at(db: sqlite3.Connection, seqs_json: str) -> list[Row]:
    sql = f"SELECT {LOG_COLUMNS} FROM log WHERE seq IN (SELECT value FROM json_each(?))"
    return list(map(_row_of, db.execute(sql, (seqs_json,))))


def _row_of(values: Sequence[Any]) -> Row:
    seq, count, received_us, crc, blob = values
    return Row(seq, count, received_us, crc, blob, JOURNAL_FILE)


def page_after(db: sqlite3.Connection, seq: int, limit: int) -> list[Row]:
    """Whole rows, until they have `limit` readings or fill a page. A gap is damage."""
    seq = max(seq, floor(db))
    rows = []
    readings = 0
    size_bytes = 0
    max_bytes = page_bytes(limit)
    for row in rows_after(db, seq):
        if row.after > seq:
            raise DamagedError(JOURNAL_FILE, f"log rows after {seq} are missing")
        rows.append(row)
        seq = row.seq
        readings += row.count
        size_bytes += len(row.blob)
        if readings >= limit or size_bytes >= max_bytes:
            break
    return rows


def all_rows(db: sqlite3.Connection) -> Iterator[Row]:
    """It raises at a gap, so that a move never hides damage. The caller may rewrite rows."""
    after = 0
    while rows := page_after(db, after, 10_000):
        yield from rows
        after = rows[-1].seq


def drop_upto(db: sqlite3.Connection, seq: int) -> None:
    db.execute("DELETE FROM log WHERE seq <= ?", (seq,))
    db.execute("DELETE FROM spans WHERE segment <= ?", (seq,))
    db.execute("DELETE FROM segments WHERE seq <= ?", (seq,))
    put_meta(db, "floor", seq)


def park(db: sqlite3.Connection, recipient: str, refused: Iterable[tuple[Entry, str]]) -> int:
    """Returns how many were not parked before."""
    rows = [(recipient, *entry, cause) for entry, cause in refused]
    sql = """INSERT OR IGNORE INTO parked (recipient, gateway, meter, time_us, body, cause)
        VALUES (?, ?, ?, ?, ?, ?)"""
    return db.executemany(sql, rows).rowcount


def add_rejected(db: sqlite3.Connection, rejected: Sequence[Rejected], keep: int) -> None:
    rows = [astuple(each) for each in quarantine.newest(rejected)]
    insert(db, f"INSERT INTO quarantine ({REJECTED_COLUMNS})", rows)
    meters = {each.meter for each in rejected}
    db.executemany(
        """DELETE FROM quarantine WHERE meter = ?1 AND id <=
        (SELECT id FROM quarantine WHERE meter = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)""",
        [(meter, quarantine.ROWS_PER_METER) for meter in meters],
    )
    db.execute(
        """DELETE FROM quarantine WHERE id IN
        (SELECT id FROM quarantine ORDER BY id LIMIT max(0, (SELECT count(*) FROM quarantine) - ?))
        """,
        (keep,),
    )


def rejected(db: sqlite3.Connection) -> list[Rejected]:
    rows = db.execute(f"SELECT {REJECTED_COLUMNS} FROM quarantine ORDER BY id")
    return [Rejected(*row) for row in rows]


def put_states(db: sqlite3.Connection, states: Mapping[str, MeterState]) -> None:
    put_packed_states(db, {meter: PackedState.of(state) for meter, state in states.items()})


def put_packed_states(db: sqlite3.Connection, states: Mapping[str, PackedState]) -> None:
    rows = [(meter, state.data) for meter, state in states.items()]
    insert(db, "REPLACE INTO meters (meter, state)", rows)


def states(db: sqlite3.Connection, meters: Iterable[str] | None = None) -> dict[str, MeterState]:
    """Of all meters, unless some are named. They lack what is still in `digest_log`."""
    sql = "SELECT meter, state FROM meters"
    try:
        if meters is None:
            rows = db.execute(sql)
        else:
            names = msgspec.json.encode(list(meters)).decode()
            rows = db.execute(f"{sql} WHERE meter IN (SELECT value FROM json_each(?))", (names,))
        return {meter: _STATE.decode(state) for meter, state in rows}
    except (msgspec.DecodeError, UnicodeError, TypeError) as error:
        raise DamagedError(JOURNAL_FILE, f"a meter's state is unreadable: {error}") from None
