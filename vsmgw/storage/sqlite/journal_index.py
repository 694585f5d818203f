import sqlite3

import msgspec

from vsmgw.storage.journal import Entry
from vsmgw.storage.journal_index import Search, Segment
from vsmgw.storage.sqlite import journal_tables as tables


def write_segment(db: sqlite3.Connection, segment: Segment) -> None:
    rows = ((segment.upto, *span) for span in segment.spans())
    db.executemany("REPLACE INTO spans VALUES (?, ?, ?, ?, ?)", rows)
    db.execute("REPLACE INTO segments VALUES (?)", (segment.upto,))


def indexed_upto(db: sqlite3.Connection) -> int:
    last = db.execute("SELECT max(seq) FROM segments").fetchone()[0]
    return int(max(last or 0, tables.get(db, "floor", 0)))


def history(db: sqlite3.Connection, search: Search) -> list[Entry]:
    search.collect(tables.rows_after(db, indexed_upto(db)))
    spans = db.execute(
        """SELECT first_us, seqs FROM segments CROSS JOIN spans ON segment = seq AND gateway = ?
        WHERE last_us >= ? AND first_us < ? ORDER BY first_us""",
        (search.gateway, search.from_us, search.before_us),
    )
    for first_us, seqs in spans.fetchall():
        if search.is_complete_before(first_us):
            break
        for seq in msgspec.msgpack.decode(seqs):
            rows = db.execute("SELECT * FROM log WHERE seq = ?", (seq,))
            search.collect(tables.Row(*row) for row in rows.fetchall())
    return search.result()
