"""The concentrator's store in one SQLite file, which one process writes."""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from vsmgw.metering import body
from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import Stretch
from vsmgw.storage import command_store as office
from vsmgw.storage.command_store import Filed, SignedResult
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import Outcome
from vsmgw.storage.sqlite import reading_tables as tables
from vsmgw.storage.sqlite.database import Database, claim
from vsmgw.storage.sqlite.outbox import SqliteOutbox
from vsmgw.storage.sqlite.reading_tables import Proof, Query, SignedBatch

_MAX_CACHED = 300_000


class _Numbers(dict[Any, int]):
    """The numbers of meters, layouts or keys, which are given on first use."""

    def __init__(self, db: sqlite3.Connection, find: str, add: str) -> None:
        self._db, self._find, self._add = db, find, add

    def __missing__(self, key: Any) -> int:
        values = key if isinstance(key, tuple) else (key,)
        row = self._db.execute(self._find, values[: self._find.count("?")]).fetchone()
        if len(self) >= _MAX_CACHED:
            self.clear()
        self[key] = row[0] if row else self._db.execute(self._add, values).lastrowid or 0
        return self[key]


class SqliteCommandStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def file_commands(self, commands: Sequence[Filed]) -> list[Filed]:
        return await self._database.write(office.file_commands, commands)

    async def commands(
        self, after: int, limit: int, issuer: str | None, gateway: str | None
    ) -> list[Filed]:
        return await self._database.read(office.commands, after, limit, issuer, gateway)

    async def command(self, id: str) -> Filed | None:
        return await self._database.read(office.command, id)

    async def revisions(self) -> dict[str, int]:
        return await self._database.read(office.revisions)

    async def exchange(
        self,
        owns: Callable[[str], bool],
        reports: Sequence[tuple[Any, ...]],
        after: int,
        limit: int,
    ) -> list[Filed]:
        return await self._database.write(office.exchange, owns, reports, after, limit)

    async def add_results(self, stretch: Stretch, results: Sequence[SignedResult]) -> int | None:
        def store(db: sqlite3.Connection) -> int | None:
            office.add_results(db, results)
            return _move(db, stretch).position

        return await self._database.write(store)

    async def results(
        self, gateway: str | None, after: int, limit: int
    ) -> list[tuple[int, SignedResult]]:
        return await self._database.read(
            office.results_page, gateway, after, limit, every_revision=True
        )


class SqliteReadingStore:
    def __init__(self, folder: Path, lock: BinaryIO | None = None) -> None:
        path = folder / tables.FILE_NAME
        self._lock = lock or claim(path)
        # The latest delivery, and when its commit had ended. The next commit records that.
        self._unrecorded: tuple[int, int] | None = None
        self._data_version: object = None
        try:
            self.database = Database(
                path,
                tables.MIGRATIONS,
                "cache_size=-16384",
                "wal_autocheckpoint=4000",
                f"journal_size_limit={64 << 20}",
            )
            self.database.write_now(self._open)
        except BaseException:
            self._lock.close()
            raise
        self.office, self.outbox = SqliteCommandStore(self.database), SqliteOutbox(self.database)

    def _open(self, db: sqlite3.Connection) -> None:
        # A write, which syncs what a killed predecessor left unsynced, before it is relied on.
        db.execute(f"PRAGMA user_version={tables.VERSION}")
        self._meters = _Numbers(
            db, "SELECT id FROM meters WHERE name = ?", "INSERT INTO meters VALUES (NULL, ?, ?)"
        )
        self._layouts = _Numbers(
            db, "SELECT id FROM layouts WHERE layout = ?", "INSERT INTO layouts VALUES (NULL, ?)"
        )
        self._keys = _Numbers(
            db,
            "SELECT id FROM keys WHERE gateway = ? AND point = ?",
            "INSERT INTO keys VALUES (NULL, ?, ?)",
        )

    def _forget_numbers(self) -> None:
        for numbers in (self._meters, self._layouts, self._keys):
            numbers.clear()

    async def add(self, stretch: Stretch | None, batches: Sequence[SignedBatch]) -> Outcome:
        def job() -> Outcome:
            try:
                outcome, delivery = self.database.write_now(self._add, stretch, batches)
            except BaseException:
                # Numbers given in that transaction are void.
                self._forget_numbers()
                raise
            self._unrecorded = None if delivery is None else (now_us(), delivery)
            return outcome

        return await self.database.on_writer(job)

    def _begin(self, db: sqlite3.Connection) -> None:
        # A restore writes into the file from outside, and voids what is remembered of it.
        if (version := db.execute("PRAGMA data_version").fetchone()) != self._data_version:
            self._data_version, self._unrecorded = version, None
            self._forget_numbers()
        if self._unrecorded is not None:
            db.execute("UPDATE deliveries SET stored_us = ? WHERE id = ?", self._unrecorded)

    def _add(
        self, db: sqlite3.Connection, stretch: Stretch | None, batches: Sequence[SignedBatch]
    ) -> tuple[Outcome, int | None]:
        self._begin(db)
        outcome = Outcome() if stretch is None else _move(db, stretch)
        if not batches:
            return outcome, None
        delivery = db.execute("SELECT coalesce(max(id), 0) + 1 FROM deliveries").fetchone()[0]
        meters, layouts = self._meters, self._layouts
        rows, proofs = [], []
        for batch in batches:
            gateway = batch.gateway
            members: list[tuple[int, ...]] = []
            for name, time_us, data in batch.readings:
                meter = meters[name, gateway]
                layout, _, numbers = data.partition(b"|")
                rows.append((meter, time_us, delivery, layouts[layout], numbers))
                members.append((meter, time_us))
            proofs.append(Proof(self._keys[gateway, batch.point], batch.signature, members))
        sql = "INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?)"
        outcome.stored = db.executemany(sql, rows).rowcount
        if outcome.stored < len(rows):
            for batch, proof in zip(batches, proofs, strict=True):
                outcome.conflicts += _keep_variants(db, batch, proof)
            outcome.duplicates = len(rows) - outcome.stored - outcome.conflicts
        if not outcome.stored and not outcome.conflicts:
            return outcome, None
        row = (delivery, now_us(), msgspec.msgpack.encode(proofs))
        db.execute("INSERT INTO deliveries VALUES (?, ?, ?)", row)
        return outcome, delivery

    async def page(self, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
        return await self.database.read(tables.page, query, after, limit)

    async def size_bytes(self) -> int:
        return self.database.size_bytes()

    async def close(self) -> None:
        try:
            with suppress(UnavailableError):
                await self.database.write(self._begin)
        finally:
            self.database.close()
            self._lock.close()


def _move(db: sqlite3.Connection, stretch: Stretch) -> Outcome:
    """A position never jumps a gap. After a restore it lags, and the host then rewinds to it."""
    sql = "SELECT position FROM positions WHERE journal = ?"
    (position,) = db.execute(sql, (stretch.journal,)).fetchone() or (0,)
    missed = max(stretch.after - position, 0) * stretch.first
    if position != stretch.upto and (position >= stretch.after or stretch.first):
        position = stretch.upto
        db.execute("REPLACE INTO positions VALUES (?, ?)", (stretch.journal, position))
    return Outcome(position, missed=missed)


def _keep_variants(db: sqlite3.Connection, batch: SignedBatch, proof: Proof) -> int:
    """Keep each reading whose bytes differ from the stored one's. Returns the new conflicts."""
    conflicts = 0
    for place, (_, time_us, data) in enumerate(batch.readings):
        meter = proof.members[place][0]
        stored = tables.stored_body(db, meter, time_us)
        if stored is None or stored == data:
            continue
        key, conflict = (meter, time_us, data), not body.same_values(stored, data)
        sql = "INSERT OR IGNORE INTO variants VALUES (NULL, ?, ?, ?, ?)"
        conflicts += db.execute(sql, (*key, conflict)).rowcount * conflict
        sql = "SELECT id FROM variants WHERE meter = ? AND time_us = ? AND body = ?"
        proof.members[place] = (meter, time_us, db.execute(sql, key).fetchone()[0])
    return conflicts
