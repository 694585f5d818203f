"""A site's SQLite files, read as the rows that PostgreSQL's tables are to have."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from vsmgw.metering.periods import DAY_US
from vsmgw.storage.command_store import Filed, SignedResult
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import MeterState, Rejected
from vsmgw.storage.postgres.command_store import command_row, result_row
from vsmgw.storage.postgres.database import storable
from vsmgw.storage.postgres.outbox import new_mark
from vsmgw.storage.sqlite import journal_index, journal_tables, reading_tables
from vsmgw.storage.sqlite.database import read_only
from vsmgw.storage.sqlite.outbox import BEGUN, ROUND, SENT
from vsmgw.storage.sqlite.reading_tables import Proof
from vsmgw.storage.sqlite.transfer import refuse_emptied

Row = Sequence[Any]


class Table(NamedTuple):
    """`rows` can be read once. They have every column, in the table's order."""

    name: str
    rows: Iterable[Row]
    # How many rows to expect, for showing progress.
    about: int = 0
    # The column that a sequence numbers, and the highest number that was ever given out.
    serial: str | None = None
    used: int = 0


class Shard(NamedTuple):
    name: str
    journal: Path
    # Other hosts' gateways and meters. What a journal has of them is a stale copy.
    strangers: Set[str]


def _select(path: Path, sql: str, *values: object) -> Iterator[Any]:
    is_journal = path.name == journal_tables.FILE_NAME
    with read_only(path, (journal_tables if is_journal else reading_tables).VERSION) as db:
        yield from db.execute(sql, values) if db else ()


def _number(path: Path, sql: str, *values: object) -> int:
    return sum(row[0] or 0 for row in _select(path, sql, *values))


def _size(path: Path, table: str) -> int:
    return _number(path, f"SELECT count(*) FROM {table}")


def _used(path: Path, table: str) -> int:
    return _number(path, "SELECT seq FROM sqlite_sequence WHERE name = ?", table)


def _heads(shards: Sequence[Shard]) -> Iterator[Row]:
    # As the SQL functions count it.
    used = """SELECT (SELECT total(length(entries) + 100) FROM log)
        + (SELECT total(length(body) + 200) FROM parked)"""
    for shard in shards:
        with read_only(shard.journal, journal_tables.VERSION) as db:
            if db and (journal := journal_tables.get(db, "id")):
                places = (journal_tables.tail(db), journal_tables.get(db, "floor", 0))
                size = int(db.execute(used).fetchone()[0])
                yield (shard.name, journal, *places, journal_index.indexed_upto(db), size, 0)


def _log(shards: Sequence[Shard]) -> Iterator[Row]:
    """Stops at damage, while the journal can still be salvaged."""
    for name, path, _ in shards:
        after = _number(path, "SELECT value FROM meta WHERE key = 'floor'")
        for values in _select(path, "SELECT * FROM log ORDER BY seq"):
            row = msgspec.structs.replace(journal_tables.Row(*values), source=str(path))
            if row.seq - row.count > after:
                raise DamagedError(path, f"log rows after {after} are missing")
            row.entries()
            after = row.seq
            yield (name, *values)


def _state(shard: str, row: Row) -> Row:
    seen_us = msgspec.msgpack.decode(row[1], type=MeterState).seen_us
    return (row[0], shard, row[1], 0, 0, seen_us, False)


def _issued(shard: str, row: Row) -> Row:
    """It keeps its id, by which the concentrator knows how far it has the results."""
    return (*row[1:7], bool(row[7]), row[8], bool(row[9]), row[10], row[0], shard, row[11])


def journal_rows(shards: Sequence[Shard]) -> list[Table]:
    for shard in shards:
        refuse_emptied(shard.journal)

    def table(
        name: str,
        source: str,
        convert: Callable[[str, Row], Row],
        owner: int | None = None,
        serial: str | None = None,
    ) -> Table:
        """`owner` is the place of the column that says whose a row is."""
        rows = (
            convert(shard.name, row)
            for shard in shards
            for row in _select(shard.journal, f"SELECT * FROM {source}")
            if owner is None or row[owner] not in shard.strangers
        )
        about = sum(_size(shard.journal, source) for shard in shards)
        used = max((_used(shard.journal, source) for shard in shards), default=0)
        return Table(name, rows, about, serial, used)

    # These two are numbered across the shards.
    parked_ids, rejected_ids = count(1), count(1)

    def parked(shard: str, row: Row) -> Row:
        return (next(parked_ids), shard, *row[1:6], storable(row[6]))

    def rejected(shard: str, row: Row) -> Row:
        return (next(rejected_ids), shard, *row[2:4], msgspec.msgpack.encode(Rejected(*row[1:])))

    floor = "SELECT value FROM meta WHERE key = 'marks_floor'"
    return [
        Table("shards", _heads(shards), len(shards)),
        Table("log", _log(shards), sum(_size(shard.journal, "log") for shard in shards)),
        table("cursors", "cursors", lambda shard, row: (shard, *row)),
        table("spans", "spans", lambda shard, row: (shard, row[1], row[0], *row[2:])),
        table("parked", "parked", parked, serial="id"),
        table("quarantine", "quarantine", rejected, serial="id"),
        table("meter_states", "meters", _state, 0),
        table("marks", "marks", lambda _, row: row, 1),
        Table("marks_floor", [(max((_number(e.journal, floor) for e in shards), default=0),)]),
        table("touches", "touches", lambda shard, row: (shard, *row), 1, "id"),
        table("documents", "documents", lambda s, r: (*r[:2], storable(r[2]), s, 0, r[3]), 1),
        table("issued", "results", _issued, 1, "id"),
        table("receipts", "receipts", lambda _, row: row, 1),
        table("lines", "lines", lambda _, row: (*row[:5], row[5].encode(), row[6]), 0),
    ]


def _delivery(row: Row) -> Row:
    proofs = msgspec.msgpack.decode(row[2], type=list[Proof])
    members = [member for proof in proofs for member in proof.members]
    variants = [member[2] if len(member) > 2 else None for member in members]
    return (
        *row[:2],
        [proof.key for proof in proofs],
        [proof.signature for proof in proofs],
        [len(proof.members) for proof in proofs],
        [member[0] for member in members],
        [member[1] for member in members],
        variants if any(variants) else None,
    )


def days(path: Path) -> list[int]:
    """Those that have readings, counted from 1970."""
    return [day for (day,) in _select(path, "SELECT DISTINCT time_us / ? FROM readings", DAY_US)]


def concentrator_rows(path: Path) -> list[Table]:
    def table(name: str, serial: str | None, convert: Callable[[Row], Row] = tuple) -> Table:
        rows = map(convert, _select(path, f"SELECT * FROM {name}"))
        return Table(name, rows, _size(path, name), serial, _used(path, name))

    positions = dict(_select(path, "SELECT * FROM positions"))
    sent, begun, round_us = (positions.pop(name, 0) for name in (SENT, BEGUN, ROUND))
    # A batch that was on its way to the head end stays one, and so keeps its key.
    mark = new_mark()
    unsent = _select(
        path, "SELECT delivery, count(*) FROM readings WHERE delivery > ? GROUP BY 1", sent
    )
    return [
        table("meters", "id"),
        table("layouts", "id"),
        table("keys", "id"),
        table("readings", None, lambda row: (row[1], row[2], row[0], row[3], row[4])),
        # A variant's delivery counts only while its request is being answered.
        table("variants", "id", lambda row: (row[0], row[2], 0, row[1], row[3])),
        table("deliveries", "id", _delivery),
        Table("outbox", ((*row, mark if row[0] <= begun else None) for row in unsent)),
        Table("head_end", [(round_us,)]),
        Table("positions", [(name.encode(), upto) for name, upto in positions.items()]),
        table("commands", "number", lambda row: (row[0], *command_row(Filed(*row)))),
        table("results", "number", lambda row: (row[0], *result_row(SignedResult(*row[1:])))),
    ]
