"""Copies files that are in use, and moves gateways between journals."""

import asyncio
import sqlite3
import sys
from collections.abc import Iterator, Mapping, Set
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from vsmgw import files
from vsmgw.protocol import wire
from vsmgw.storage.log_rows import only, without
from vsmgw.storage.record_rows import lead_in_entries
from vsmgw.storage.sqlite import journal_tables, record_tables, schema
from vsmgw.storage.sqlite.database import (
    connect,
    make_durable,
    placeholders,
    scalar,
    translated_errors,
)
from vsmgw.storage.sqlite.journal import SqliteJournal, marker_of, refuse_emptied


class RecordTable(NamedTuple):
    """A table whose rows go with their gateway when that is moved or salvaged."""

    name: str
    # The column that names a row's gateway or meter.
    owner: str = "gateway"


RECORD_TABLES = (
    RecordTable("documents"),
    RecordTable("lines"),
    RecordTable("results"),
    RecordTable("touches"),
    RecordTable("receipts"),
    RecordTable("marks", owner="meter"),
)
# How a snapshot catches up on its large tables. Any other table is copied whole.
_CATCH_UP = {
    "lines": "INSERT OR IGNORE INTO main.lines SELECT * FROM old.lines",
    "touches": "INSERT OR IGNORE INTO main.touches SELECT * FROM old.touches",
    "results": """REPLACE INTO main.results SELECT * FROM old.results
        WHERE id > (SELECT coalesce(max(id), 0) FROM main.results)
        OR id IN (SELECT id FROM main.results WHERE text IS NOT NULL)""",
    "receipts": """REPLACE INTO main.receipts SELECT * FROM old.receipts
        WHERE day >= (SELECT coalesce(max(day), 0) - 1 FROM main.receipts)""",
}
_LOG_AND_WHAT_FOLLOWS_FROM_IT = ("log", "marks", "segments", "spans")


def snapshot(source: Path, target: Path) -> None:
    """Makes a consistent copy, also of a file in use. The target may be in use too."""
    refuse_emptied(source)
    if not target.exists():
        files.replace(target, b"", files.PRIVATE)
    with (
        translated_errors(source),
        closing(connect(source, "ro")) as old,
        closing(connect(target)) as new,
    ):
        make_durable(new)
        old.backup(new)
    if marker_of(source).exists():
        files.replace(marker_of(target), b"")


def _forwarded_as(db: sqlite3.Connection) -> str:
    """The journal's id, or the name that it has taken since: see `gateway.journal_identity`."""
    journal_id = journal_tables.get_meta(db, "id")
    sql = """SELECT json_extract(CAST(data AS TEXT), '$.name') FROM documents
        WHERE kind = 'identity' AND gateway = '' AND key = ?"""
    return str(scalar(db, sql, journal_id) or journal_id)


def level_position(journal: Path, readings: Path) -> None:
    """Moves the concentrator's position in a backup back to the journal's tail.

    The concentrator is copied last, so it may be ahead. The journal will use those places again.
    """
    with translated_errors(journal), closing(connect(journal)) as db:
        tail = journal_tables.tail(db)
        name = _forwarded_as(db)
        last_result = scalar(db, "SELECT coalesce(max(id), 0) FROM results")
    with translated_errors(readings), closing(connect(readings)) as db:
        sql = "UPDATE positions SET position = min(position, ?) WHERE journal = ?"
        db.execute(sql, (tail, name))
        db.execute(sql, (last_result, wire.results_journal(name)))


def _erasure_markers(journal: Path) -> set[tuple[str, bytes]]:
    with translated_errors(journal), closing(connect(journal)) as db:
        return set(db.execute("SELECT gateway, data FROM documents WHERE kind = 'erasure'"))


def _interpolated_gateways(db: sqlite3.Connection) -> set[str]:
    documents = db.execute("SELECT gateway, data FROM old.documents WHERE kind = 'samples'")
    return {gateway for gateway, limit_us in documents if int(limit_us or 0)}


def catch_up(source: Path, target: Path) -> None:
    """Brings a journal's recent snapshot level with its source, which has been closed since."""
    if _erasure_markers(source) != _erasure_markers(target):
        # The snapshot has what was erased since.
        snapshot(source, target)
        return
    with translated_errors(source), closing(connect(target)) as db:
        make_durable(db)
        db.execute("ATTACH ? AS old", (str(source),))
        db.execute("BEGIN")
        tail = journal_tables.tail(db)
        db.execute("INSERT INTO log SELECT * FROM old.log WHERE seq > ?", (tail,))
        interpolated = _interpolated_gateways(db)
        for row in journal_tables.rows_after(db, tail):
            entries = row.entries()
            lead_ins = lead_in_entries(only(interpolated, entries))
            record_tables.add_quarter_hour_values(db, row.received_us, [*entries, *lead_ins])
        for table in schema.tables_of(db):
            if table in _CATCH_UP:
                db.execute(_CATCH_UP[table])
            elif table not in _LOG_AND_WHAT_FOLLOWS_FROM_IT:
                db.execute(f"DELETE FROM main.{table}")
                db.execute(f"INSERT INTO main.{table} SELECT * FROM old.{table}")
        journal_tables.drop_upto(db, journal_tables.floor(db))
        db.execute("COMMIT")


@contextmanager
def offline(folder: Path) -> Iterator[SqliteJournal]:
    """A journal that no host is using, for work through `database.write_now`."""
    journal = SqliteJournal(folder, [])
    try:
        yield journal
    finally:
        asyncio.run(journal.close())


def copy_records(
    target: sqlite3.Connection,
    source: sqlite3.Connection,
    table: RecordTable,
    owners: Set[str],
    *,
    overwrite: bool,
) -> None:
    """`owners` are gateways and their meters. A row's `id` is local, so the target gives it one."""
    known_to_target = schema.columns_of(target, table.name)
    columns = [
        column
        for column in schema.columns_of(source, table.name)
        if column in known_to_target and column != "id"
    ]
    if not columns:
        return
    names = ", ".join(columns)
    # Without an index, rows come in the order of their ids, which the target keeps.
    rows = source.execute(f"SELECT {table.owner}, {names} FROM {table.name} NOT INDEXED")
    verb = "REPLACE" if overwrite else "INSERT OR IGNORE"
    target.executemany(
        f"{verb} INTO {table.name} ({names}) VALUES ({placeholders(len(columns))})",
        (values for owner, *values in rows if owner in owners),
    )


def _copy(target: sqlite3.Connection, source: sqlite3.Connection, gateways: Set[str]) -> None:
    tail = journal_tables.tail(target)
    for row in journal_tables.all_rows(source):
        if entries := only(gateways, row.entries()):
            tail = journal_tables.add_row(target, tail, row.received_us, entries).seq
    # What is parked gets another try from its new host.
    sql = "SELECT recipient, gateway, meter, time_us, body, cause FROM parked ORDER BY id"
    for recipient, gateway, meter, time_us, body, cause in source.execute(sql).fetchall():
        if gateway in gateways:
            journal_tables.park(target, recipient, [((gateway, meter, time_us, body), cause)])
    states = {
        meter: state
        for meter, state in journal_tables.states(source).items()
        if state.gateway in gateways
    }
    journal_tables.put_states(target, states)
    for table in RECORD_TABLES:
        copy_records(target, source, table, {*gateways, *states}, overwrite=True)
    if rejected := [each for each in journal_tables.rejected(source) if each.gateway in gateways]:
        journal_tables.add_rejected(target, rejected, keep=sys.maxsize)


def copy_gateways(source: Path, targets: Mapping[Path, Set[str]]) -> None:
    """The targets forward it all again, and the concentrator keeps each reading once."""
    with offline(source) as old, closing(connect(old.database.path, "ro")) as db:
        for folder, gateways in targets.items():
            with offline(folder) as new:
                new.database.write_now(_copy, db, gateways)


def _delete(db: sqlite3.Connection, table: str, column: str, names: Set[str]) -> None:
    if names:
        sql = f"DELETE FROM {table} WHERE {column} IN (SELECT value FROM json_each(?))"
        db.execute(sql, (record_tables.as_json(names),))


def _purge(db: sqlite3.Connection, gateways: Set[str]) -> None:
    for row in journal_tables.all_rows(db):
        entries = row.entries()
        kept = without(gateways, entries)
        if len(kept) < len(entries):
            journal_tables.rewrite_row(db, row.seq, kept)
    states = journal_tables.states(db)
    meters = {meter for meter, state in states.items() if state.gateway in gateways}
    _delete(db, "parked", "gateway", gateways)
    _delete(db, "quarantine", "gateway", gateways)
    _delete(db, "meters", "meter", meters)
    for table in RECORD_TABLES:
        _delete(db, table.name, table.owner, meters if table.owner == "meter" else gateways)


def purge_gateways(folder: Path, gateways: Set[str]) -> None:
    with offline(folder) as journal:
        journal.database.write_now(_purge, gateways)
