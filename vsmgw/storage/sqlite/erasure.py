"""SQLite's part in erasure and retention, on a connection beside that of the running service."""

import re
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec

from vsmgw import files
from vsmgw.storage.data_files import lock_path
from vsmgw.storage.erasure.tables import Delivery, Removal, listed
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Entry
from vsmgw.storage.log_rows import MAX_PAGE_BYTES, Row, pack
from vsmgw.storage.proofs import Proof
from vsmgw.storage.records import Change
from vsmgw.storage.schema import Schema, SchemaState
from vsmgw.storage.sqlite import (
    digest_log,
    journal_tables,
    outbox,
    reading_tables,
    record_tables,
    schema,
)
from vsmgw.storage.sqlite.command_store import LAST_RESULT
from vsmgw.storage.sqlite.database import (
    connect,
    make_durable,
    read_only,
    scalar,
    translated_errors,
    used_bytes,
)
from vsmgw.storage.sqlite.journal import refuse_emptied

# A running service cannot commit while its file is rewritten, which takes seconds at this size.
MAX_LIVE_REWRITE_BYTES = 256 << 20
# SQLite's own wait for a lock looks too seldom to find a gap between a busy service's commits.
_LOCK_WAIT_S = 30
_LOCK_RETRY_S = 0.001
_CHECKPOINT_WAIT_S = 10
_LONGEST_PAUSE_S = 0.1
_ROWS_AT_ONCE = 1000
_DELIVERIES_AT_ONCE = 50


@lru_cache(100)
def _numbered(sql: str) -> str:
    return re.sub(r"\$(\d)", r"?\1", sql)


class SqliteSql:
    """The `Sql` of one file."""

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.path = path
        self.db = db

    def rows(self, sql: str, *values: object) -> list[Any]:
        return self.db.execute(_numbered(sql) if values else sql, values).fetchall()

    def execute(self, sql: str, *values: object) -> None:
        self.rows(sql, *values)

    def execute_many(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        self.db.executemany(_numbered(sql), rows)

    def _execute_when_free(self, statement: str) -> None:
        """For a statement that takes the write lock."""
        deadline = time.monotonic() + _LOCK_WAIT_S
        usual_wait_ms = scalar(self.db, "PRAGMA busy_timeout")
        self.db.execute("PRAGMA busy_timeout=0")
        try:
            while True:
                try:
                    self.db.execute(statement)
                    return
                except sqlite3.OperationalError as error:
                    is_busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
                    if not is_busy or time.monotonic() > deadline:
                        raise
                time.sleep(_LOCK_RETRY_S)
        finally:
            self.db.execute(f"PRAGMA busy_timeout={usual_wait_ms}")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._execute_when_free("BEGIN IMMEDIATE")
        began = time.monotonic()
        try:
            yield
            self.db.execute("COMMIT")
        finally:
            if self.db.in_transaction:
                self.db.execute("ROLLBACK")
        if self._is_in_use():
            # The longer the service has waited, the later it looks again.
            time.sleep(min(time.monotonic() - began, _LONGEST_PAUSE_S))

    def _is_in_use(self) -> bool:
        return files.is_locked(lock_path(self.path))

    def scrub(self) -> str | None:
        """Deleting overwrites a row, but not the copies that it left when pages were split."""
        is_too_large = self._is_in_use() and used_bytes(self.db) > MAX_LIVE_REWRITE_BYTES
        if not is_too_large:
            self._execute_when_free("VACUUM")
        self._empty_write_ahead_log()
        if is_too_large:
            return (
                f"{self.path} is too large to be rewritten while it is in use, so its unused space "
                "may hold remnants: run this command again while the site is down"
            )
        return None

    def _empty_write_ahead_log(self) -> None:
        # The service cannot commit while this waits for a reader, so each wait is short.
        self.db.execute("PRAGMA busy_timeout=100")
        deadline = time.monotonic() + _CHECKPOINT_WAIT_S
        while scalar(self.db, "PRAGMA wal_checkpoint(TRUNCATE)"):
            if time.monotonic() > deadline:
                raise UnavailableError(
                    f"a long read, such as `vsmgw verify`, keeps old pages in {self.path}-wal"
                )
            time.sleep(_LONGEST_PAUSE_S)


@contextmanager
def _reading(path: Path, layout: Schema) -> Iterator[sqlite3.Connection]:
    with read_only(path, layout) as db:
        if db is not None:
            yield db
            return
    with closing(sqlite3.connect(":memory:")) as empty:
        schema.apply(empty, layout, SchemaState(0))
        yield empty


@contextmanager
def _writing(path: Path, layout: Schema) -> Iterator[sqlite3.Connection]:
    """Makes the file if its service has never run."""
    if not path.exists():
        path.parent.mkdir(mode=0o700, exist_ok=True)
        files.replace(path, b"", files.PRIVATE)
    with translated_errors(path), closing(connect(path)) as db:
        state = schema.state_of(db)
        layout.check_usable(path, state)
        db.execute("PRAGMA journal_mode=WAL")
        db.execute("PRAGMA secure_delete=ON")
        make_durable(db)
        schema.apply(db, layout, state)
        yield db


class SqliteJournalTables:
    """The `JournalTables` in a host's file."""

    results_table = "results"
    states_table = "meters"

    def __init__(self, sql: SqliteSql) -> None:
        self.sql = sql

    def used_bytes(self) -> int:
        return used_bytes(self.sql.db)

    def log_rows(self) -> Iterator[Row]:
        after = 0
        while page := self._page_after(after):
            yield from page
            after = page[-1].seq

    def _page_after(self, after: int) -> list[Row]:
        """A gap is no obstacle here."""
        page = []
        size_bytes = 0
        for row in journal_tables.rows_after(self.sql.db, after):
            page.append(row)
            size_bytes += len(row.blob)
            if len(page) >= _ROWS_AT_ONCE or size_bytes >= MAX_PAGE_BYTES:
                break
        return page

    def rewrite_row(self, row: Row, entries: Sequence[Entry]) -> Removal:
        sql = "UPDATE log SET crc = $1, entries = $2 WHERE seq = $3"
        return Removal("readings", sql, (*pack(entries), row.seq))

    def delete_parked(self, id: int) -> Removal:
        return Removal("parked readings", "DELETE FROM parked WHERE id = $1", (id,))

    def quarantined(self, gateway: str) -> list[tuple[int, int]]:
        return self.sql.rows("SELECT id, received_us FROM quarantine WHERE gateway = $1", gateway)

    def apply(self, change: Change) -> None:
        with self.sql.transaction():
            record_tables.apply(self.sql.db, change)


class SqliteArchiveTables:
    """The `ArchiveTables` in the concentrator's file."""

    def __init__(self, sql: SqliteSql) -> None:
        self.sql = sql

    def _decoded(self, id: int, packed: bytes) -> list[Proof]:
        try:
            return reading_tables.decode_proofs(packed)
        except (msgspec.DecodeError, TypeError) as error:
            raise DamagedError(self.sql.path, f"delivery {id}: {error}") from None

    def deliveries(self, ids: Sequence[int]) -> list[Delivery]:
        sql = f"SELECT id, stored_us, proof FROM deliveries WHERE id IN {listed(ids)} ORDER BY id"
        rows = self.sql.rows(sql)
        return [
            Delivery(id, stored_us, self._decoded(id, packed)) for id, stored_us, packed in rows
        ]

    def deliveries_of(self, meter_ids: Set[int], after: int = 0) -> Iterator[int]:
        sql = "SELECT id, proof FROM deliveries WHERE id > $1 ORDER BY id LIMIT $2"
        while meter_ids and (rows := self.sql.rows(sql, after, _DELIVERIES_AT_ONCE)):
            for id, packed in rows:
                proofs = self._decoded(id, packed)
                if any(member[0] in meter_ids for proof in proofs for member in proof.members):
                    yield id
            after, _ = rows[-1]

    def put_proofs(self, proofs_by_delivery: Mapping[int, Sequence[Proof]]) -> None:
        rows = [(msgspec.msgpack.encode(proofs), id) for id, proofs in proofs_by_delivery.items()]
        self.sql.execute_many("UPDATE deliveries SET proof = $1 WHERE id = $2", rows)

    def drop_delivery(self, id: int) -> None:
        # The next id follows from the highest, and a batch for the head end ends with one.
        sql = """DELETE FROM deliveries
            WHERE id = $1 AND id <> $2 AND id < (SELECT max(id) FROM deliveries)"""
        self.sql.execute(sql, id, reading_tables.position(self.sql.db, outbox.BEGUN))

    def unsent(self, ids: Sequence[int]) -> Set[int]:
        sent = reading_tables.position(self.sql.db, outbox.SENT)
        return {id for id in ids if id > sent}

    def hold_back_deliveries(self) -> None:
        """Every transaction does."""

    def keep_result_numbers(self) -> None:
        db = self.sql.db
        highest = scalar(db, "SELECT coalesce(max(number), 0) FROM results")
        if highest > reading_tables.position(db, LAST_RESULT):
            reading_tables.put_position(db, LAST_RESULT, highest)


@contextmanager
def journal_tables_of(path: Path, *, writable: bool) -> Iterator[SqliteJournalTables]:
    refuse_emptied(path)
    open_file = _writing if writable else _reading
    with open_file(path, schema.JOURNAL) as db:
        sql = SqliteSql(path, db)
        if writable:
            # What is erased from a meter's state must not come back from there.
            with sql.transaction():
                digest_log.fold_all(db)
        yield SqliteJournalTables(sql)


@contextmanager
def archive_tables_of(path: Path, *, writable: bool) -> Iterator[SqliteArchiveTables]:
    open_file = _writing if writable else _reading
    with open_file(path, schema.READINGS) as db:
        yield SqliteArchiveTables(SqliteSql(path, db))
