"""The journal's index by gateway and time, built behind the ack.

The log is cut into segments. For each gateway in a segment, a span names its rows and their range
of times. Keyed by segment first, the index is only appended to, however many gateways there are.
"""

import sqlite3
from collections.abc import Iterable

import msgspec

from vsmgw.storage.journal import Entry
from vsmgw.storage.sqlite import journal_tables as tables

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

    def spans(self) -> list[tuple[str, int, int, bytes]]:
        return [
            (gateway, span.first_us, span.last_us, msgspec.msgpack.encode(span.seqs))
            for gateway, span in sorted(self._spans.items())
        ]

    def write(self, db: sqlite3.Connection) -> None:
        rows = ((self.upto, *span) for span in self.spans())
        db.executemany("REPLACE INTO spans VALUES (?, ?, ?, ?, ?)", rows)
        db.execute("REPLACE INTO segments VALUES (?)", (self.upto,))


def indexed_upto(db: sqlite3.Connection) -> int:
    last = db.execute("SELECT max(seq) FROM segments").fetchone()[0]
    return int(max(last or 0, tables.get(db, "floor", 0)))


class Search:
    """One gateway's readings. As at the concentrator, the first of a (time, meter) stands."""

    def __init__(self, gateway: str, after: tuple[int, str], before_us: int, limit: int) -> None:
        self.gateway, self.after, self.before_us, self._limit = gateway, after, before_us, limit
        self._found: dict[tuple[int, str], tuple[int, Entry]] = {}

    def collect(self, rows: Iterable[tables.Row]) -> None:
        found, gateway, name = self._found, self.gateway, self.gateway.encode()
        for row in rows:
            for entry in row.entries() if name in row.blob else ():
                key = (entry[2], entry[1])
                wanted = entry[0] == gateway and self.after < key and entry[2] < self.before_us
                if wanted and (key not in found or row.seq < found[key][0]):
                    found[key] = (row.seq, entry)

    def is_complete_before(self, time_us: int) -> bool:
        if len(self._found) < self._limit:
            return False
        self._found = dict(sorted(self._found.items())[: self._limit])
        return time_us > max(self._found)[0]

    def result(self) -> list[Entry]:
        return [self._found[key][1] for key in sorted(self._found)[: self._limit]]


def history(db: sqlite3.Connection, search: Search) -> list[Entry]:
    search.collect(tables.rows_after(db, indexed_upto(db)))
    spans = db.execute(
        """SELECT first_us, seqs FROM segments CROSS JOIN spans ON segment = seq AND gateway = ?
        WHERE last_us >= ? AND first_us < ? ORDER BY first_us""",
        (search.gateway, search.after[0], search.before_us),
    )
    for first_us, seqs in spans.fetchall():
        if search.is_complete_before(first_us):
            break
        for seq in msgspec.msgpack.decode(seqs):
            rows = db.execute("SELECT * FROM log WHERE seq = ?", (seq,))
            search.collect(tables.Row(*row) for row in rows.fetchall())
    return search.result()
