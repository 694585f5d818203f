"""Copies stores, and moves gateways between journals."""

import asyncio
import sqlite3
from collections.abc import Iterator, Mapping, Set
from contextlib import closing, contextmanager
from pathlib import Path

from vsmgw import files
from vsmgw.storage.sqlite import journal_tables as tables
from vsmgw.storage.sqlite import record_tables
from vsmgw.storage.sqlite.database import connect, translated_errors
from vsmgw.storage.sqlite.journal import SqliteJournal, marker_of, refuse_emptied


def snapshot(source: Path, target: Path) -> None:
    """A consistent copy, also of a file in use. The target may be in use too."""
    refuse_emptied(source)
    if not target.exists():
        files.replace(target, b"", files.PRIVATE)
    with (
        translated_errors(source),
        closing(connect(source, "ro")) as old,
        closing(connect(target)) as new,
    ):
        new.execute("PRAGMA synchronous=FULL")
        old.backup(new)
    if marker_of(source).exists():
        files.replace(marker_of(target), b"")


def level_position(journal: Path, readings: Path) -> None:
    """In a backup, the concentrator is newer than the journal, which will use its places again."""
    with translated_errors(journal), closing(connect(journal)) as db:
        known = (tables.tail(db), tables.get(db, "id"))
    with translated_errors(readings), closing(connect(readings)) as db:
        db.execute("UPDATE positions SET position = min(position, ?) WHERE journal = ?", known)


def catch_up(source: Path, target: Path) -> None:
    """Bring a journal's snapshot level with its source, which has been closed since."""
    with translated_errors(source), closing(connect(target)) as db:
        db.execute("PRAGMA synchronous=FULL")
        db.execute("ATTACH ? AS old", (str(source),))
        db.execute("BEGIN")
        tail = tables.tail(db)
        db.execute("INSERT INTO log SELECT * FROM old.log WHERE seq > ?", (tail,))
        for row in tables.rows_after(db, tail):
            record_tables.add_marks(db, row.received_us, row.entries())
        record_tables.catch_up(db)
        for table in ("meta", "cursors", "parked", "quarantine", "meters"):
            db.execute(f"DELETE FROM main.{table}")
            db.execute(f"INSERT INTO main.{table} SELECT * FROM old.{table}")
        tables.drop_upto(db, tables.get(db, "floor", 0))
        db.execute("COMMIT")


@contextmanager
def offline(folder: Path) -> Iterator[SqliteJournal]:
    """A journal that no host is using, for work through `database.write_now`."""
    journal = SqliteJournal(folder, [])
    try:
        yield journal
    finally:
        asyncio.run(journal.close())


def _all_rows(db: sqlite3.Connection) -> Iterator[tables.Row]:
    """Stops at a gap, so that a move never hides damage."""
    after = 0
    while rows := tables.page_after(db, after, 10_000, 4 << 20):
        yield from rows
        after = rows[-1].seq


def _copy(target: sqlite3.Connection, source: sqlite3.Connection, gateways: Set[str]) -> None:
    tail = tables.tail(target)
    for row in _all_rows(source):
        if entries := [entry for entry in row.entries() if entry[0] in gateways]:
            tail = tables.add_row(target, tail, row.received_us, entries).seq
    # What is parked gets another try from its new host.
    for parked in source.execute("SELECT * FROM parked").fetchall():
        if parked[2] in gateways:
            tables.park(target, parked[1], [(parked[2:6], parked[6])])
    states = {k: each for k, each in tables.states(source).items() if each.gateway in gateways}
    tables.put_states(target, states)
    for table in record_tables.TABLES:
        record_tables.copy_table(target, source, table, {*gateways, *states}, "REPLACE")
    if rejected := [each for each in tables.rejected(source) if each.gateway in gateways]:
        tables.add_rejected(target, rejected, 1 << 30)


def copy_gateways(source: Path, targets: Mapping[Path, Set[str]]) -> None:
    """The targets forward it all again, and the concentrator keeps each reading once."""
    with offline(source) as old, closing(connect(old.database.path, "ro")) as db:
        for folder, gateways in targets.items():
            with offline(folder) as new:
                new.database.write_now(_copy, db, gateways)


def _purge(db: sqlite3.Connection, gateways: Set[str]) -> None:
    for row in _all_rows(db):
        entries = row.entries()
        if len(kept := [entry for entry in entries if entry[0] not in gateways]) < len(entries):
            tables.rewrite_row(db, row.seq, kept)
    for table in ("parked", "quarantine"):
        db.executemany(f"DELETE FROM {table} WHERE gateway = ?", [(name,) for name in gateways])
    meters = [(name,) for name, state in tables.states(db).items() if state.gateway in gateways]
    db.executemany("DELETE FROM meters WHERE meter = ?", meters)
    record_tables.purge(db, gateways, {name for (name,) in meters})


def purge_gateways(folder: Path, gateways: Set[str]) -> None:
    with offline(folder) as journal:
        journal.database.write_now(_purge, gateways)
