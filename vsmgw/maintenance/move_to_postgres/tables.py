"""A site's SQLite files, read as the rows that PostgreSQL's tables are to have."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from contextlib import AbstractContextManager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from vsmgw.metering.periods import DAY_US
from vsmgw.storage import command_store, record_rows
from vsmgw.storage.alarms import ALARM_COLUMNS
from vsmgw.storage.command_store import Filed, SignedResult
from vsmgw.storage.data_files import JOURNAL_FILE
from vsmgw.storage.digests import catch_up
from vsmgw.storage.erasure.records import RECORD_COLUMNS
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import MeterState, NewDigests, Rejected
from vsmgw.storage.postgres.command_store import command_row, result_row
from vsmgw.storage.postgres.database import storable
from vsmgw.storage.postgres.journal_tables import LOG_ROW_BYTES, PARKED_ROW_BYTES
from vsmgw.storage.postgres.outbox import new_batch_number
from vsmgw.storage.postgres.reading_tables import proof_arrays
from vsmgw.storage.sqlite import digest_log, journal_index, journal_tables, outbox, schema
from vsmgw.storage.sqlite.command_store import LAST_RESULT
from vsmgw.storage.sqlite.database import read_only, scalar
from vsmgw.storage.sqlite.journal import refuse_emptied
from vsmgw.storage.sqlite.reading_tables import decode_proofs
from vsmgw.storage.sqlite.record_tables import QUARTER_HOUR_FLOOR
from vsmgw.storage.tariff_store import TARIFF_COLUMNS

Row = Sequence[Any]
_RETENTION_COLUMNS = "searched, believed_us"


class Table(NamedTuple):
    """What one table in PostgreSQL gets."""

    name: str
    # Separated by commas, as in SQL.
    columns: str
    # They can be read once.
    rows: Iterable[Row]
    # For showing progress.
    expected_rows: int = 0
    # The column that a sequence numbers, and the highest number that was ever given out.
    serial: str | None = None
    last_serial: int = 0

    @property
    def column_names(self) -> list[str]:
        return [name.strip() for name in self.columns.split(",")]


class Shard(NamedTuple):
    """One host's journal."""

    name: str
    journal: Path
    # Other hosts' gateways and meters. What a journal has of them is a stale copy.
    strangers: Set[str]


def _open(path: Path) -> AbstractContextManager[sqlite3.Connection | None]:
    return read_only(path, schema.JOURNAL if path.name == JOURNAL_FILE else schema.READINGS)


def _select(path: Path, sql: str, *values: object) -> Iterator[Any]:
    with _open(path) as db:
        if db:
            yield from db.execute(sql, values)


def _number(path: Path, sql: str, *values: object) -> int:
    with _open(path) as db:
        return int(scalar(db, sql, *values) or 0) if db else 0


def _count(path: Path, table: str) -> int:
    return _number(path, f"SELECT count(*) FROM {table}")


def _last_serial(path: Path, table: str) -> int:
    return _number(path, "SELECT seq FROM sqlite_sequence WHERE name = ?", table)


def _unchanged(*values: object) -> Row:
    return values


def _shard_rows(shards: Sequence[Shard]) -> Iterator[Row]:
    size_sql = f"""SELECT (SELECT total(length(entries) + {LOG_ROW_BYTES}) FROM log)
        + (SELECT total(length(body) + {PARKED_ROW_BYTES}) FROM parked)"""
    for shard in shards:
        with _open(shard.journal) as db:
            journal_id = journal_tables.get_meta(db, "id") if db else None
            if db and journal_id:
                tail = journal_tables.tail(db)
                floor = journal_tables.floor(db)
                indexed = journal_index.indexed_upto(db)
                yield (shard.name, journal_id, tail, floor, indexed, int(scalar(db, size_sql)))


def _log_rows(shard: Shard) -> Iterator[Row]:
    """It stops at damage, while the journal can still be salvaged."""
    with _open(shard.journal) as db:
        if db is None:
            return
        seq = journal_tables.floor(db)
        for row in journal_tables.rows_after(db, 0):
            if row.after > seq:
                raise DamagedError(shard.journal, f"log rows after {seq} are missing")
            row.source = str(shard.journal)
            # It verifies the checksum.
            row.entries()
            seq = row.seq
            yield (shard.name, row.seq, row.count, row.received_us, row.crc, row.blob)


def _unsaved_digests(shard: Shard) -> dict[str, list[NewDigests]]:
    """There are some only if its host was killed."""
    with _open(shard.journal) as db:
        return digest_log.unsaved(db) if db else {}


def _from_journals(
    shards: Sequence[Shard],
    name: str,
    columns: str,
    *,
    source: str | None = None,
    select: str | None = None,
    convert: Callable[..., Row] = _unchanged,
    owner: str | None = None,
    serial: str | None = None,
) -> Table:
    """A table with the rows of every journal's table `source`, which by default has its name.

    `convert` makes a row from the values of `select`, which by default are the `columns`. There,
    `shard` is the shard's name. `owner` is the column that names a row's gateway or meter.
    """
    source = source or name

    def rows() -> Iterator[Row]:
        sql = f"""SELECT {owner or "NULL"}, {select or columns}
            FROM (SELECT ? AS shard) CROSS JOIN {source} NOT INDEXED"""
        for shard in shards:
            for its_owner, *values in _select(shard.journal, sql, shard.name):
                if its_owner not in shard.strangers:
                    yield convert(*values)

    expected_rows = sum(_count(shard.journal, source) for shard in shards)
    last_serial = max((_last_serial(shard.journal, source) for shard in shards), default=0)
    return Table(name, columns, rows(), expected_rows, serial, last_serial)


def _log_tables(shards: Sequence[Shard]) -> list[Table]:
    # These two are numbered across the shards.
    parked_ids = count(1)
    rejected_ids = count(1)

    def parked(cause: str, *rest: object) -> Row:
        return (next(parked_ids), storable(cause), *rest)

    def rejected(shard: str, *fields: Any) -> Row:
        entry = Rejected(*fields)
        return (
            next(rejected_ids),
            shard,
            entry.gateway,
            entry.meter,
            msgspec.msgpack.encode(entry),
        )

    unsaved_digests = {shard.name: _unsaved_digests(shard) for shard in shards}

    def meter_state(shard: str, meter: str, stored: bytes) -> Row:
        state = msgspec.msgpack.decode(stored, type=MeterState)
        if logged := unsaved_digests[shard].get(meter):
            catch_up(state, logged)
            stored = msgspec.msgpack.encode(state)
        return (shard, meter, stored, state.seen_us)

    parked_columns = "cause, shard, recipient, gateway, meter, time_us, body"
    return [
        Table("shards", "shard, journal, tail, floor, indexed, used_bytes", _shard_rows(shards)),
        Table(
            "log",
            f"shard, {journal_tables.LOG_COLUMNS}",
            (row for shard in shards for row in _log_rows(shard)),
            expected_rows=sum(_count(shard.journal, "log") for shard in shards),
        ),
        _from_journals(shards, "cursors", "shard, recipient, seq"),
        _from_journals(shards, "spans", "shard, gateway, segment, first_us, last_us, seqs"),
        _from_journals(
            shards,
            "parked",
            f"id, {parked_columns}",
            select=parked_columns,
            convert=parked,
            serial="id",
        ),
        _from_journals(
            shards,
            "quarantine",
            "id, shard, gateway, meter, entry",
            select=f"shard, {journal_tables.REJECTED_COLUMNS}",
            convert=rejected,
            serial="id",
        ),
        _from_journals(
            shards,
            "meter_states",
            "shard, meter, state, seen_us",
            source="meters",
            select="shard, meter, state",
            convert=meter_state,
            owner="meter",
        ),
    ]


def _record_tables(shards: Sequence[Shard]) -> list[Table]:
    def document(key: str, *rest: object) -> Row:
        first_revision = 0
        return (first_revision, storable(key), *rest)

    def result(billing: int, pseudonym: int, *rest: object) -> Row:
        return (bool(billing), bool(pseudonym), *rest)

    def line(detail: str, *rest: object) -> Row:
        return (detail.encode(), *rest)

    floor_sql = "SELECT value FROM meta WHERE key = ?"
    floors = [_number(shard.journal, floor_sql, QUARTER_HOUR_FLOOR) for shard in shards]
    document_columns = "key, shard, kind, gateway, data"
    return [
        _from_journals(
            shards, "marks", "quarter, meter, layout, offset_us, rest, received_day", owner="meter"
        ),
        Table("marks_floor", "quarter", [(max(floors, default=0),)]),
        _from_journals(
            shards, "touches", "shard, id, gateway, time_us", owner="gateway", serial="id"
        ),
        _from_journals(
            shards,
            "documents",
            f"revision, {document_columns}",
            select=document_columns,
            convert=document,
            owner="gateway",
        ),
        # A result keeps its id, by which the concentrator knows how far it has them.
        _from_journals(
            shards,
            "issued",
            """billing, pseudonym, shard, id, gateway, profile, start_us, revision, digest, weight,
            recipient, text, made_us""",
            source="results",
            convert=result,
            owner="gateway",
            serial="id",
        ),
        _from_journals(shards, "receipts", f"day, {record_rows.RECEIPT_COLUMNS}", owner="gateway"),
        _from_journals(
            shards,
            "lines",
            "detail, gateway, book, number, time, event, hash",
            convert=line,
            owner="gateway",
        ),
    ]


def of_journals(shards: Sequence[Shard]) -> list[Table]:
    for shard in shards:
        refuse_emptied(shard.journal)
    return [*_log_tables(shards), *_record_tables(shards)]


def _delivery(id: int, stored_us: int, packed_proofs: bytes) -> Row:
    return (id, stored_us, *proof_arrays(decode_proofs(packed_proofs)))


def _command(*fields: Any) -> Row:
    command = Filed(*fields)
    return (command.number, *command_row(command))


def _result(number: int, *fields: Any) -> Row:
    return (number, *result_row(SignedResult(*fields)))


def _outbox_rows(path: Path, sent: int, begun: int) -> Iterator[Row]:
    # A batch that was on its way to the head end stays one, and so keeps its idempotency key.
    batch = new_batch_number()
    sql = "SELECT delivery, count(*) FROM readings WHERE delivery > ? GROUP BY delivery"
    for delivery, readings in _select(path, sql, sent):
        yield (delivery, readings, batch if delivery <= begun else None)


def days(path: Path) -> list[int]:
    """Those that have readings, counted from 1970."""
    return [day for (day,) in _select(path, "SELECT DISTINCT time_us / ? FROM readings", DAY_US)]


def of_concentrator(path: Path) -> list[Table]:
    def table(
        name: str,
        columns: str,
        *,
        select: str | None = None,
        convert: Callable[..., Row] = _unchanged,
        serial: str | None = "id",
    ) -> Table:
        rows = (convert(*row) for row in _select(path, f"SELECT {select or columns} FROM {name}"))
        return Table(name, columns, rows, _count(path, name), serial, _last_serial(path, name))

    positions = dict(_select(path, "SELECT journal, position FROM positions"))
    sent = positions.pop(outbox.SENT, 0)
    begun = positions.pop(outbox.BEGUN, 0)
    round_us = positions.pop(outbox.ROUND, 0)
    retention = list(_select(path, f"SELECT {_RETENTION_COLUMNS} FROM retention"))
    last_erased_result = positions.pop(LAST_RESULT, 0)
    return [
        table("meters", "id, name, gateway"),
        table("layouts", "id, layout"),
        table("keys", "id, gateway, point"),
        table("readings", "meter, time_us, delivery, layout, numbers", serial=None),
        # A variant's delivery counts only while its request is being answered.
        table(
            "variants", "id, meter, time_us, body, delivery", select="id, meter, time_us, body, 0"
        ),
        table(
            "deliveries",
            "id, stored_us, keys, signatures, sizes, meters, times, variants",
            select="id, stored_us, proof",
            convert=_delivery,
        ),
        Table("outbox", "delivery, readings, batch", _outbox_rows(path, sent, begun)),
        Table("head_end", "round_us", [(round_us,)]),
        Table(
            "positions", "journal, upto", [(id.encode(), upto) for id, upto in positions.items()]
        ),
        table("alarms", ALARM_COLUMNS, serial=None),
        table("tariffs", TARIFF_COLUMNS, serial=None),
        table("commands", command_store.COMMAND_COLUMNS, convert=_command, serial="number"),
        table(
            "results", f"number, {command_store.RESULT_COLUMNS}", convert=_result, serial="number"
        )._replace(last_serial=last_erased_result),
        table("erasures", RECORD_COLUMNS, serial=None),
        table("hours", "source, hour, part, first_id, last_id", serial=None),
        table("repeats", "meter, time_us, variant, delivery", serial=None),
        Table("retention", _RETENTION_COLUMNS, retention or [(0, 0)]),
    ]
