"""The concentrator's store in one SQLite file, which one process writes."""

import sqlite3
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from vsmgw.metering import body
from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import Added
from vsmgw.storage.sqlite import reading_tables as tables
from vsmgw.storage.sqlite.command_store import SqliteCommandStore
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


class SqliteReadingStore:
    def __init__(self, folder: Path, lock: BinaryIO | None = None) -> None:
        path = folder / tables.FILE_NAME
        self._own_lock = ExitStack()
        if lock is None:
            self._own_lock.enter_context(claim(path))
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
            self._own_lock.close()
            raise
        self.office, self.outbox = SqliteCommandStore(self.database), SqliteOutbox(self.database)
        self.command_store = self.office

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

    async def add(self, stretch: JournalRange | None, batches: Sequence[SignedBatch]) -> Added:
        def job() -> Added:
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
        self, db: sqlite3.Connection, stretch: JournalRange | None, batches: Sequence[SignedBatch]
    ) -> tuple[Added, int | None]:
        self._begin(db)
        outcome = Added() if stretch is None else tables.move_position(db, stretch)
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
            self._own_lock.close()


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
