"""The journal's index by gateway and time, built behind the ack.

The log is cut into segments. For each gateway in a segment, a span names its rows and their range
of times. Keyed by segment first, the index is only appended to, however many gateways there are.
"""

import sqlite3
from collections.abc import Iterable

import msgspec

from vsmgw.storage import journal_tables as tables
from vsmgw.storage.journal import Entry

# A query scans the rows that are in no segment yet, so this bounds its work.
SEGMENT_READINGS = 20_000


class _Span(msgspec.Struct, gc=False):
    first_us: int
    last_us: int
    seqs: list[int]


class Segment:
    """One that is being built."""

    def __init__(self, after: int) -> None:
        self.after = self.upto = after
        self._spans: dict[str, _Span] = {}

    def add(self, row: tables.Row) -> None:
        spans, seq = self._spans, row.seq
        for gateway, _, time_us, _ in row.entries():
            if (span := spans.get(gateway)) is None:
                spans[gateway] = _Span(time_us, time_us, [seq])
                continue
            if time_us > span.last_us:
                span.last_us = time_us
            elif time_us < span.first_us:
                span.first_us = time_us
            if span.seqs[-1] != seq:
                span.seqs.append(seq)
        self.upto = seq

    def write(self, db: sqlite3.Connection) -> None:
        rows = (
            (self.upto, gateway, span.first_us, span.last_us, msgspec.msgpack.encode(span.seqs))
            for gateway, span in sorted(self._spans.items())
        )
        db.executemany("REPLACE INTO spans VALUES (?, ?, ?, ?, ?)", rows)
        db.execute("REPLACE INTO segments VALUES (?)", (self.upto,))


def indexed_upto(db: sqlite3.Connection) -> int:
    last = db.execute("SELECT max(seq) FROM segments").fetchone()[0]
    return int(max(last or 0, tables.get(db, "floor", 0)))


def history(
    db: sqlite3.Connection, gateway: str, after: tuple[int, str], before_us: int, limit: int
) -> list[Entry]:
    # As at the concentrator, the first reading of a (time, meter) stands.
    found: dict[tuple[int, str], tuple[int, Entry]] = {}
    name = gateway.encode()

    def collect(rows: Iterable[tables.Row]) -> None:
        for row in rows:
            for entry in row.entries() if name in row.blob else ():
                key = (entry[2], entry[1])
                wanted = entry[0] == gateway and after < key and entry[2] < before_us
                if wanted and (key not in found or row.seq < found[key][0]):
                    found[key] = (row.seq, entry)

    collect(tables.rows_after(db, indexed_upto(db)))
    spans = db.execute(
        """SELECT first_us, seqs FROM segments CROSS JOIN spans ON segment = seq AND gateway = ?
        WHERE last_us >= ? AND first_us < ? ORDER BY first_us""",
        (gateway, after[0], before_us),
    )
    for first_us, seqs in spans.fetchall():
        if len(found) >= limit:
            found = dict(sorted(found.items())[:limit])
            if first_us > max(found)[0]:
                break
        for seq in msgspec.msgpack.decode(seqs):
            rows = db.execute("SELECT * FROM log WHERE seq = ?", (seq,))
            collect(tables.Row(*row) for row in rows.fetchall())
    return [found[key][1] for key in sorted(found)[:limit]]
