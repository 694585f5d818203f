"""Writes and reads the journal's index, which `vsmgw.storage.journal_index` describes."""

import sqlite3

import msgspec

from vsmgw.storage.journal import Entry
from vsmgw.storage.journal_index import Search, Segment
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite.database import scalar


def indexed_upto(db: sqlite3.Connection) -> int:
    last_segment: int = scalar(db, "SELECT coalesce(max(seq), 0) FROM segments")
    return max(last_segment, journal_tables.floor(db))


def write_segment(db: sqlite3.Connection, segment: Segment) -> None:
    db.executemany(
        "REPLACE INTO spans (segment, gateway, first_us, last_us, seqs) VALUES (?, ?, ?, ?, ?)",
        ((segment.upto, *span) for span in segment.spans()),
    )
    db.execute("REPLACE INTO segments (seq) VALUES (?)", (segment.upto,))


def history(db: sqlite3.Connection, search: Search) -> list[Entry]:
    search.collect(journal_tables.rows_after(db, indexed_upto(db)))
    spans = db.execute(
        """SELECT first_us, seqs FROM segments CROSS JOIN spans ON segment = seq AND gateway = ?
        WHERE last_us >= ? AND first_us < ? ORDER BY first_us""",
        (search.gateway, search.from_us, search.before_us),
    )
    for first_us, seqs in spans.fetchall():
        if search.is_complete_before(first_us):
            break
        search.collect(journal_tables.rows_at(db, msgspec.msgpack.decode(seqs)))
    return search.result()
