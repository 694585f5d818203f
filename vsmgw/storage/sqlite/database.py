"""A versioned SQLite file with one writer thread, whose commits survive a power loss."""

import asyncio
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from vsmgw import files
from vsmgw.errors import check_version
from vsmgw.storage.data_files import claim, claim_next, lock_path, standby_path  # noqa: F401 TRANSITIONAL
from vsmgw.storage.errors import DamagedError, UnavailableError

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[Concatenate[sqlite3.Connection, P], T]

_ROWS_AT_ONCE = 50
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def translated_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
            raise DamagedError(path, error) from None
        if isinstance(error, sqlite3.OperationalError):
            raise UnavailableError(f"{path.name}: {error}") from None
        raise


def connect(path: Path, mode: str = "rw") -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


def insert(
    db: sqlite3.Connection, head: str, rows: Sequence[Sequence[object]], tail: str = ""
) -> None:
    """Many rows in each statement. `executemany` would wait for the GIL again after every row."""
    for at in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[at : at + _ROWS_AT_ONCE]
        marks = ", ".join([f"({', '.join('?' * len(part[0]))})"] * len(part))
        db.execute(f"{head} VALUES {marks} {tail}", [value for row in part for value in row])


def version_of(db: sqlite3.Connection, path: Path, supported: int) -> int:
    found: int = db.execute("PRAGMA user_version").fetchone()[0]
    check_version(path, found, supported)
    return found


@contextmanager
def read_only(path: Path, supported: int) -> Iterator[sqlite3.Connection | None]:
    """Look into a file that a service may be using. None if nothing was ever stored."""
    # Opening an emptied file would make SQLite delete its write-ahead log.
    if not path.exists() or not path.stat().st_size:
        yield None
        return
    with translated_errors(path):
        db = connect(path, "ro")
        try:
            yield db if version_of(db, path, supported) else None
        finally:
            db.close()


def scalar(db: sqlite3.Connection, sql: str, *values: object) -> Any:
    """The first column of the first row, or None if there is no row."""
    row = db.execute(sql, values).fetchone()
    return None if row is None else row[0]


def used_bytes(db: sqlite3.Connection) -> int:
    """The file's size without its free pages."""
    pages = scalar(db, "PRAGMA page_count") - scalar(db, "PRAGMA freelist_count")
    return int(pages * scalar(db, "PRAGMA page_size"))


class Database:
    """`migrations[n]` takes the file from version n to n + 1. The caller has claimed the file."""

    def __init__(self, path: Path, migrations: Sequence[str], *pragmas: str) -> None:
        self.path = path
        if not path.exists():
            files.replace(path, b"", files.PRIVATE)
        self._reader: sqlite3.Connection | None = None
        self._write_thread = ThreadPoolExecutor(1, "writer")
        self._read_thread = ThreadPoolExecutor(1, "reader")
        with translated_errors(path):
            self._writer = db = connect(path)
            try:
                found = version_of(db, path, len(migrations))
                # On macOS, only fullfsync reaches the medium.
                for pragma in ("journal_mode=WAL", "synchronous=FULL", "fullfsync=ON", *pragmas):
                    db.execute(f"PRAGMA {pragma}")
                for version, script in enumerate(migrations[found:], found + 1):
                    db.executescript(f"BEGIN; {script}; PRAGMA user_version={version}; COMMIT")
            except BaseException:
                db.close()
                raise

    def _transaction(self, db: sqlite3.Connection, work: Callable[[], T]) -> T:
        with translated_errors(self.path):
            try:
                db.execute("BEGIN IMMEDIATE" if db is self._writer else "BEGIN")
                result = work()
                db.execute("COMMIT")
            except BaseException:
                if db.in_transaction:
                    db.execute("ROLLBACK")
                raise
        return result

    def write_now(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """One transaction on the calling thread: for set-up, and for use inside `on_writer`."""
        return self._transaction(self._writer, lambda: work(self._writer, *args, **kwargs))

    def on_writer(self, job: Callable[[], T]) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(self._write_thread, job)

    async def write(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self.on_writer(lambda: self.write_now(work, *args, **kwargs))

    async def read(self, work: Work[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Work on one snapshot, beside the writer."""

        def job() -> T:
            with translated_errors(self.path):
                db = self._reader = self._reader or connect(self.path, "ro")
            return self._transaction(db, lambda: work(db, *args, **kwargs))

        return await asyncio.get_running_loop().run_in_executor(self._read_thread, job)

    async def rows(self, sql: str, *values: object) -> list[Any]:
        return await self.read(lambda db: db.execute(sql, values).fetchall())

    def size_bytes(self) -> int:
        total = 0
        for suffix in ("", "-wal"):
            with suppress(OSError):
                total += Path(f"{self.path}{suffix}").stat().st_size
        return total

    def close(self) -> None:
        self._read_thread.shutdown()
        self._write_thread.shutdown()
        if self._reader is not None:
            self._reader.close()
        self._writer.close()
