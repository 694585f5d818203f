"""The concentrator's store in one SQLite file, which one process writes.

A request is one transaction on the writer thread. `reading_tables` describes the tables.
"""

import sqlite3
from collections.abc import Collection, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec

from vsmgw.metering.body import same_values
from vsmgw.metering.times import now_us
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.data_files import READINGS_FILE, claim
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Entry
from vsmgw.storage.proofs import Proof
from vsmgw.storage.reading_store import Added, Query, SignedBatch
from vsmgw.storage.sqlite import hours, reading_tables, schema
from vsmgw.storage.sqlite.alarms import SqliteAlarmStore, add_missed
from vsmgw.storage.sqlite.command_store import SqliteCommandStore
from vsmgw.storage.sqlite.database import Database, execute_in_bulk, scalar
from vsmgw.storage.sqlite.outbox import SqliteOutbox
from vsmgw.storage.sqlite.tariff_store import SqliteTariffStore

_MAX_CACHED_IDS = 300_000
_PRAGMAS = ("cache_size=-16384", "wal_autocheckpoint=4000", f"journal_size_limit={64 << 20}")
# After each statement and each row that it gives, the writer waits up to 5 ms for the GIL if the
# event loop is busy. So a page has few statements, and these have few sizes, since each is cached.
_ROWS_PER_STATEMENT = (1000, 100, 10, 1)
_ADD_READINGS = """INSERT OR IGNORE INTO readings (meter, time_us, delivery, layout, numbers)
    VALUES {}"""
_FIND_VARIANT = """WITH new (meter, time_us, delivery, layout, numbers) AS (VALUES {})
    SELECT 1 FROM new CROSS JOIN readings AS old USING (meter, time_us)
    WHERE old.layout <> new.layout OR old.numbers <> new.numbers LIMIT 1"""


class _Ids(dict[Any, int]):
    """The ids of meters, layouts or keys. Looking one up adds its row if there is none.

    It is a dict, so that a known id costs no call. A key is the new row's value, or a tuple of
    its values. `find_sql` takes as many of them as it has parameters.
    """

    def __init__(self, db: sqlite3.Connection, find_sql: str, add_sql: str) -> None:
        self._db = db
        self._find_sql = find_sql
        self._add_sql = add_sql

    def __missing__(self, key: Any) -> int:
        values = key if isinstance(key, tuple) else (key,)
        id = scalar(self._db, self._find_sql, *values[: self._find_sql.count("?")])
        if id is None:
            id = self._db.execute(self._add_sql, values).lastrowid
        if len(self) >= _MAX_CACHED_IDS:
            self.clear()
        self[key] = id
        return self[key]


class _CommitTime(NamedTuple):
    """When a delivery's commit had ended. Only the next commit can record that."""

    stored_us: int
    delivery: int


class SqliteReadingStore:
    """The `ReadingStore` in the concentrator's data folder.

    It claims the file, unless the caller has done so and shows its `lock`.
    """

    def __init__(self, folder: Path, lock: BinaryIO | None = None) -> None:
        path = folder / READINGS_FILE
        self._unrecorded: _CommitTime | None = None
        self._data_version: int | None = None
        with ExitStack() as opened:
            if lock is None:
                opened.enter_context(claim(path))
            self.database = Database(path, schema.READINGS, *_PRAGMAS)
            opened.enter_context(closing(self.database))
            self.database.write_now(self._load)
            self._opened = opened.pop_all()
        self.command_store = SqliteCommandStore(self.database)
        self.outbox = SqliteOutbox(self.database)
        self.alarms = SqliteAlarmStore(self.database)
        self.tariffs = SqliteTariffStore(self.database)

    def _load(self, db: sqlite3.Connection) -> None:
        # Any write will do. It syncs what a killed predecessor wrote but did not sync.
        db.execute(f"PRAGMA user_version={schema.READINGS.version}")
        self._meter_ids = _Ids(
            db,
            "SELECT id FROM meters WHERE name = ?",
            "INSERT INTO meters (name, gateway) VALUES (?, ?)",
        )
        self._layout_ids = _Ids(
            db,
            "SELECT id FROM layouts WHERE layout = ?",
            "INSERT INTO layouts (layout) VALUES (?)",
        )
        self._key_ids = _Ids(
            db,
            "SELECT id FROM keys WHERE gateway = ? AND point = ?",
            "INSERT INTO keys (gateway, point) VALUES (?, ?)",
        )

    def _forget_ids(self) -> None:
        for ids in (self._meter_ids, self._layout_ids, self._key_ids):
            ids.clear()

    async def add(self, covered: JournalRange | None, batches: Sequence[SignedBatch]) -> Added:
        def job() -> Added:
            try:
                added, delivery = self.database.write_now(self._add, covered, batches)
            except BaseException:
                # The ids that were given out in that transaction are void.
                self._forget_ids()
                raise
            self._unrecorded = None if delivery is None else _CommitTime(now_us(), delivery)
            return added

        return await self.database.on_writer(job)

    def _begin(self, db: sqlite3.Connection) -> None:
        # A restore writes into the file from outside, and voids what is remembered of it.
        data_version = scalar(db, "PRAGMA data_version")
        if data_version != self._data_version:
            self._data_version = data_version
            self._unrecorded = None
            self._forget_ids()
        if self._unrecorded is not None:
            db.execute("UPDATE deliveries SET stored_us = ? WHERE id = ?", self._unrecorded)

    def _add(
        self, db: sqlite3.Connection, covered: JournalRange | None, batches: Sequence[SignedBatch]
    ) -> tuple[Added, int | None]:
        """Also returns the new delivery's id, if the request brought anything new."""
        self._begin(db)
        added = Added() if covered is None else reading_tables.move_position(db, covered)
        if added.missed:
            add_missed(db, added.missed)
        if not batches:
            return added, None
        delivery = scalar(db, "SELECT coalesce(max(id), 0) + 1 FROM deliveries")
        rows, proofs = self._rows_and_proofs(delivery, batches)
        inserts = execute_in_bulk(db, _ADD_READINGS, rows, _ROWS_PER_STATEMENT)
        added.stored = sum(done.rowcount for done in inserts)
        if added.stored < len(rows):
            searches = execute_in_bulk(db, _FIND_VARIANT, rows, _ROWS_PER_STATEMENT)
            if any(found.fetchall() for found in searches):
                for batch, proof in zip(batches, proofs, strict=True):
                    added.conflicts += _keep_variants(db, batch, proof)
            added.duplicates = len(rows) - added.stored - added.conflicts
        if not added.stored and not added.conflicts:
            return added, None
        sql = "INSERT INTO deliveries (id, stored_us, proof) VALUES (?, ?, ?)"
        db.execute(sql, (delivery, now_us(), msgspec.msgpack.encode(proofs)))
        return added, delivery

    def _rows_and_proofs(
        self, delivery: int, batches: Sequence[SignedBatch]
    ) -> tuple[list[tuple[object, ...]], list[Proof]]:
        # The inner loop runs for every reading, so it uses only locals.
        meter_ids = self._meter_ids
        layout_ids = self._layout_ids
        rows: list[tuple[object, ...]] = []
        proofs = []
        for batch in batches:
            gateway = batch.gateway
            members: list[tuple[int, ...]] = []
            for meter, time_us, body in batch.readings:
                meter_id = meter_ids[meter, gateway]
                layout, _, numbers = body.partition(b"|")
                rows.append((meter_id, time_us, delivery, layout_ids[layout], numbers))
                members.append((meter_id, time_us))
            proofs.append(Proof(self._key_ids[gateway, batch.point], batch.signature, members))
        return rows, proofs

    async def page(self, query: Query, after: tuple[str, int], limit: int) -> list[Entry]:
        return await self.database.read(reading_tables.page, query, after, limit)

    async def newest_time_us(self, gateways: Collection[str]) -> int | None:
        return await self.database.read(reading_tables.newest_time_us, gateways)

    async def note_hours(self) -> bool:
        return await hours.note_some(self.database)

    def loss(self) -> str | None:
        return self.database.loss()

    async def size_bytes(self) -> int:
        return self.database.size_bytes()

    async def close(self) -> None:
        with self._opened, suppress(UnavailableError):
            await self.database.write(self._begin)


def _keep_variants(db: sqlite3.Connection, batch: SignedBatch, proof: Proof) -> int:
    """Keeps each reading whose bytes differ from the stored one's, and names it in the proof.

    Returns how many new conflicts there are.
    """
    conflicts = 0
    for place, (_, time_us, body) in enumerate(batch.readings):
        meter_id, _ = proof.members[place]
        stored = reading_tables.stored_body(db, meter_id, time_us)
        if stored is None or stored == body:
            continue
        is_conflict = not same_values(stored, body)
        sql = "INSERT OR IGNORE INTO variants (meter, time_us, body, conflict) VALUES (?, ?, ?, ?)"
        is_new = db.execute(sql, (meter_id, time_us, body, is_conflict)).rowcount > 0
        if is_new and is_conflict:
            conflicts += 1
        sql = "SELECT id FROM variants WHERE meter = ? AND time_us = ? AND body = ?"
        proof.members[place] = (meter_id, time_us, scalar(db, sql, meter_id, time_us, body))
    return conflicts
