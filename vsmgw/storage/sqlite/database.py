"""A SQLite file with one writer thread, whose commits survive a power loss."""

import asyncio
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from vsmgw import files
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.schema import Schema, SchemaState
from vsmgw.storage.sqlite.schema import apply, pretend_applied, state_of
from vsmgw.storage.sqlite.worker import Worker

P = ParamSpec("P")
T = TypeVar("T")
# A function that runs inside a transaction, and takes its connection first.
Work = Callable[Concatenate[sqlite3.Connection, P], T]

# SQLite's default, which vsmgw never changes.
PAGE_BYTES = 4096
# Up to 50 rows take one statement, whatever their number.
_ROWS_PER_INSERT = range(50, 0, -1)
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def translated_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if primary_code in _DAMAGE_CODES:
            raise DamagedError(path, error) from None
        if isinstance(error, sqlite3.OperationalError):
            raise UnavailableError(f"{path.name}: {error}") from None
        raise


def connect(path: Path, mode: str = "rw") -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


def make_durable(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA synchronous=FULL")
    # On macOS, only this reaches the medium.
    db.execute("PRAGMA fullfsync=ON")


def placeholders(count: int) -> str:
    return ", ".join(["?"] * count)


def execute_in_bulk(
    db: sqlite3.Connection, sql: str, rows: Sequence[Sequence[object]], sizes: Sequence[int]
) -> Iterator[sqlite3.Cursor]:
    """Runs `sql` for one part of the rows after another, which take the place of its braces.

    `executemany` would wait for the GIL again after every row. Each part has the largest of
    `sizes` that fits, so these must fall, and end with 1.
    """
    left = len(rows)
    for size in sizes:
        while left >= size:
            start = len(rows) - left
            one_row = f"({placeholders(len(rows[start]))})"
            statement = sql.replace("{}", ", ".join([one_row] * size))
            yield db.execute(statement, list(chain.from_iterable(rows[start : start + size])))
            left -= size


def insert(
    db: sqlite3.Connection, head: str, rows: Sequence[Sequence[object]], tail: str = ""
) -> None:
    if rows:
        list(execute_in_bulk(db, f"{head} VALUES {{}} {tail}", rows, _ROWS_PER_INSERT))


def scalar(db: sqlite3.Connection, sql: str, *values: object) -> Any:
    """The first column of the first row, or None if there is no row."""
    row = db.execute(sql, values).fetchone()
    return None if row is None else row[0]


def used_bytes(db: sqlite3.Connection) -> int:
    """The file's size without its free pages."""
    pages = scalar(db, "PRAGMA page_count") - scalar(db, "PRAGMA freelist_count")
    return int(pages * scalar(db, "PRAGMA page_size"))


def _has_content(path: Path) -> bool:
    """Ask before opening: SQLite deletes the write-ahead log of a file that was emptied."""
    return path.exists() and path.stat().st_size > 0


@contextmanager
def read_only(path: Path, schema: Schema) -> Iterator[sqlite3.Connection | None]:
    """Looks into a file that a service may be using. Gives None if nothing was ever stored."""
    if not _has_content(path):
        yield None
        return
    with translated_errors(path), closing(connect(path, "ro")) as db:
        state = state_of(db)
        schema.check_usable(path, state)
        if not state.version:
            yield None
            return
        if schema.pending(state):
            pretend_applied(db, schema)
        yield db


def schema_state(path: Path) -> SchemaState:
    if not _has_content(path):
        return SchemaState(0)
    with translated_errors(path), closing(connect(path, "ro")) as db:
        return state_of(db)


def upgrade(path: Path, schema: Schema) -> None:
    """Applies every step that a file lacks, breaking ones too. An empty file stays so."""
    state = schema_state(path)
    if state.version and schema.pending(state):
        with translated_errors(path), closing(connect(path)) as db:
            make_durable(db)
            apply(db, schema, state)


class Database:
    """Runs transactions on a file, off the event loop: one writer, and one reader beside it.

    The caller has claimed the file. Opening makes it if need be, and applies additive steps.
    """

    def __init__(self, path: Path, schema: Schema, *pragmas: str) -> None:
        self.path = path
        if not path.exists():
            files.replace(path, b"", files.PRIVATE)
        self._opened_file = path.stat()
        self._loss: str | None = None
        self._reader: sqlite3.Connection | None = None
        self._write_thread = Worker("writer")
        self._read_thread = Worker("reader")
        with translated_errors(path):
            self._writer = connect(path)
            try:
                self._prepare(schema, pragmas)
            except BaseException:
                self._writer.close()
                raise

    def _prepare(self, schema: Schema, pragmas: Sequence[str]) -> None:
        db = self._writer
        state = state_of(db)
        schema.check_usable(self.path, state)
        db.execute("PRAGMA journal_mode=WAL")
        make_durable(db)
        # Not every build has this by default, and what is erased must leave no copy behind.
        db.execute("PRAGMA secure_delete=ON")
        for pragma in pragmas:
            db.execute(f"PRAGMA {pragma}")
        apply(db, schema, state)

    def _transaction(self, db: sqlite3.Connection, begin: str, work: Callable[[], T]) -> T:
        with translated_errors(self.path):
            try:
                db.execute(begin)
                result = work()
                db.execute("COMMIT")
            except BaseException:
                if db.in_transaction:
                    db.execute("ROLLBACK")
                raise
        return result

    def loss(self) -> str | None:
        """Says so, from then on, once the path no longer leads to the file that is open.

        SQLite would go on writing to that file, which nobody will ever open again.
        """
        try:
            is_in_place = os.path.samestat(self.path.stat(), self._opened_file)
        except (FileNotFoundError, NotADirectoryError):
            is_in_place = False
        except OSError:
            # A failing disk proves no loss, and a restart would not help.
            return self._loss
        if not is_in_place:
            self._loss = f"{self.path.name} was deleted or replaced while in use"
        return self._loss

    def write_now(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """One transaction on the calling thread: for set-up, and for use inside `on_writer`."""
        db = self._writer
        if self._loss:
            raise UnavailableError(self._loss)
        result = self._transaction(db, "BEGIN IMMEDIATE", lambda: work(db, *args, **kwargs))
        # Only a look after the commit shows that it went into the right file.
        if loss := self.loss():
            raise UnavailableError(loss)
        return result

    def on_writer(self, job: Callable[[], T]) -> "asyncio.Future[T]":
        """Runs a job on the writer's thread, after those that came before it."""
        return self._write_thread.submit(job)

    async def write(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """One transaction on the writer's thread. Returns once it is on disk."""
        return await self.on_writer(lambda: self.write_now(work, *args, **kwargs))

    def _read_connection(self) -> sqlite3.Connection:
        if self._reader is None:
            with translated_errors(self.path):
                self._reader = connect(self.path, "ro")
        return self._reader

    async def read(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Works on one snapshot, beside the writer."""

        def job() -> T:
            db = self._read_connection()
            return self._transaction(db, "BEGIN", lambda: work(db, *args, **kwargs))

        return await self._read_thread.submit(job)

    async def rows(self, sql: str, *values: object) -> list[Any]:
        return await self.read(lambda db: db.execute(sql, values).fetchall())

    async def value(self, sql: str, *values: object) -> Any:
        return await self.read(scalar, sql, *values)

    def size_bytes(self) -> int:
        """Of the file and its write-ahead log."""
        total = 0
        for suffix in ("", "-wal"):
            with suppress(OSError):
                total += Path(f"{self.path}{suffix}").stat().st_size
        return total

    def close(self) -> None:
        self._read_thread.close()
        self._write_thread.close()
        if self._reader is not None:
            self._reader.close()
        self._writer.close()
