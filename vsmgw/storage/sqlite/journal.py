"""The journal in one SQLite file. Whatever touches the file runs on its threads."""

import secrets
import sqlite3
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from vsmgw import files
from vsmgw.metering.times import now_us
from vsmgw.storage import journal_index as index
from vsmgw.storage import quarantine
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Backlog, Commit, Cursor, Entry, MeterState, Page, Parked
from vsmgw.storage.log_rows import page_of
from vsmgw.storage.sqlite import journal_index, record_tables
from vsmgw.storage.sqlite import journal_tables as tables
from vsmgw.storage.sqlite.database import Database, claim, used_bytes
from vsmgw.storage.sqlite.records import SqliteRecords

_PAGE_BYTES = 4 << 20
# The newest rows stay in memory, so that a recipient that keeps up never waits for a query.
_RECENT_ROWS, _RECENT_ROW_BYTES = 32, 32 << 10
# Each step behind the ack is short, so that commits slip in between.
_INDEX_STEP, _DROP_STEP = 1000, 10_000
_RECORD_BYTES = 300


def marker_of(path: Path) -> Path:
    """Exists once a journal does. SQLite would take a lost or emptied file for a new one."""
    return path.with_suffix(".made")


def refuse_emptied(path: Path) -> None:
    """Call this before opening a journal: SQLite deletes the -wal file of an empty one."""
    if marker_of(path).exists() and not (path.exists() and path.stat().st_size > 1):
        raise DamagedError(path, "it is missing or empty")


class SqliteJournal:
    coordinator = None
    peers = None  # TRANSITIONAL

    def __init__(
        self,
        folder: Path,
        recipients: Sequence[str],
        *,
        quota_bytes: int = 1 << 62,
        retention_s: float = 1e10,
        lock: BinaryIO | None = None,
    ) -> None:
        path = folder / tables.FILE_NAME
        self._own_lock = ExitStack()
        if lock is None:
            self._own_lock.enter_context(claim(path))
        self._quota, self._retention_us = quota_bytes, int(retention_s * 1e6)
        self._keep_rejected = quarantine.rows_kept(quota_bytes)
        self._recent: deque[tables.Row] = deque(maxlen=_RECENT_ROWS)
        wal_bytes = min(4 << 20, quota_bytes // 4)
        try:
            if marker_of(path).exists() and not (path.exists() and path.stat().st_size):
                raise DamagedError(path, "it is missing or empty")
            self.database = Database(
                path,
                tables.MIGRATIONS,
                # The log is written once and read once: a cache only costs memory.
                "cache_size=-512",
                f"wal_autocheckpoint={wal_bytes // 4096}",
                f"journal_size_limit={2 * wal_bytes}",
            )
            self.database.write_now(self._load, recipients)
            self.records = SqliteRecords(self.database)
            if not marker_of(path).exists():
                files.replace(marker_of(path), b"")
        except BaseException:
            self._own_lock.close()
            raise

    def _load(self, db: sqlite3.Connection, recipients: Sequence[str]) -> None:
        self._id: str = tables.get(db, "id") or secrets.token_hex(16)
        tables.put(db, "id", self._id)
        # This commit also syncs what a killed predecessor wrote but did not sync.
        tables.put(db, "opened_us", now_us())
        self._floor: int = tables.get(db, "floor", 0)
        self._tail = tables.tail(db)
        self._used = used_bytes(db)
        self._segment = index.Segment(journal_index.indexed_upto(db))
        saved = dict(db.execute("SELECT * FROM cursors"))
        self._cursors: dict[str, int] = {name: saved.get(name, 0) for name in recipients}
        self._saved = dict(self._cursors)
        counts = dict(db.execute("SELECT recipient, count(*) FROM parked GROUP BY 1"))
        self._parked: dict[str, int] = {name: counts.get(name, 0) for name in recipients}

    @property
    def id(self) -> str:
        return self._id

    async def append(self, commit: Commit) -> None:
        await self.database.on_writer(lambda: self._append(commit))

    def _append(self, commit: Commit) -> None:
        if self._used >= self._quota:
            self._make_room()
        self._appended(self.database.write_now(self._insert, commit))
        self._used += quarantine.ROW_BYTES * (len(commit.rejected) + len(commit.states))
        self._used += _RECORD_BYTES * (len(commit.marks) + len(commit.notes))

    def _insert(self, db: sqlite3.Connection, commit: Commit) -> tables.Row | None:
        if commit.rejected:
            tables.add_rejected(db, commit.rejected, self._keep_rejected)
        if commit.states:
            tables.put_states(db, commit.states)
        if commit.marks or commit.sampled:
            record_tables.add_marks(db, commit.received_us, commit.marks)
            record_tables.add_touches(db, commit.marks + commit.sampled)
        record_tables.add_notes(db, commit.notes)
        if not commit.entries:
            return None
        return tables.add_row(db, self._tail, commit.received_us, commit.entries)

    def _appended(self, row: tables.Row | None) -> None:
        if row is not None:
            if len(row.blob) <= _RECENT_ROW_BYTES:
                self._recent.append(row)
            self._tail = row.seq
            # An estimate on the high side. It is measured before anything depends on it.
            self._used += 2 * len(row.blob) + 100

    def _make_room(self) -> None:
        self._used = self.database.write_now(used_bytes)
        while self._used >= self._quota:
            if self._drop(now_us() + (1 << 60), min(_DROP_STEP, self._quota >> 11)):
                continue
            # With nothing left to deliver, waiting would never make room.
            stuck = self._floor >= self._tail and not any(self._parked.values())
            if not self.database.write_now(record_tables.shed, stuck, self._quota):
                quota = f"{self._quota / 2**20:g} MB"
                raise UnavailableError(
                    f"undelivered readings fill the journal's quota of {quota}"
                    if not stuck
                    else f"unsent results for billing fill the journal's quota of {quota}"
                )
            self._used = self.database.write_now(used_bytes)

    def _drop(self, received_before_us: int, count: int) -> bool:
        """Delete some of the oldest rows that every recipient has. Returns whether it did."""
        delivered = min(self._cursors.values(), default=0)

        def work(db: sqlite3.Connection) -> tuple[int, int]:
            floor = self._floor
            sql = "SELECT seq, received_us FROM log WHERE seq <= ? ORDER BY seq"
            rows = db.execute(sql, (delivered,))
            for seq, received_us in rows:
                if received_us >= received_before_us or floor >= self._floor + count:
                    break
                floor = seq
            rows.close()
            if floor > self._floor:
                tables.drop_upto(db, floor)
            return floor, used_bytes(db)

        before = self._floor
        self._floor, self._used = self.database.write_now(work)
        return self._floor > before

    async def meter_states(self) -> dict[str, MeterState]:
        return await self.database.write(tables.states)

    def _cursor(self, recipient: str) -> int:
        return max(self._cursors[recipient], self._floor)

    def has_news(self, recipient: str) -> bool:
        return self._cursor(recipient) < self._tail

    async def read(self, recipient: str, limit: int) -> Page:
        after, tail = self._cursor(recipient), self._tail
        rows = [row for row in self._recent.copy() if after < row.seq <= tail] if limit else []
        if limit and sum(row.count for row in rows) != tail - after:
            rows = await self.database.read(tables.page_after, after, limit, _PAGE_BYTES)
        return page_of(rows, after, self._floor)

    async def advance(
        self, recipient: str, to: Cursor, refused: Sequence[tuple[Entry, str]] = ()
    ) -> None:
        def park() -> None:
            self._parked[recipient] += self.database.write_now(tables.park, recipient, refused)
            self._used += sum(2 * len(entry[3]) + 200 for entry, _ in refused)

        if refused:
            await self.database.on_writer(park)
        # `maintain` saves it. A cursor that lags after a crash only causes duplicates.
        self._cursors[recipient] = to

    async def parked(self, recipient: str, after_id: int, limit: int) -> list[Parked]:
        def work(db: sqlite3.Connection) -> list[Parked]:
            sql = "SELECT * FROM parked WHERE id > ? AND +recipient = ? ORDER BY id LIMIT ?"
            rows = db.execute(sql, (after_id, recipient, limit))
            return [Parked(row[0], row[2:6], row[6]) for row in rows]

        return await self.database.read(work) if self._parked[recipient] else []

    async def unpark(self, recipient: str, delivered: Sequence[Parked]) -> None:
        def work(db: sqlite3.Connection) -> tables.Row:
            db.executemany("DELETE FROM parked WHERE id = ?", [(each.id,) for each in delivered])
            # A recipient's backup may lie between the refusal and now. At the log's end, they
            # are sent again if that backup is ever restored.
            return tables.add_row(db, self._tail, now_us(), [each.entry for each in delivered])

        def job() -> None:
            self._appended(self.database.write_now(work))
            self._parked[recipient] -= len(delivered)

        if delivered:
            await self.database.on_writer(job)

    async def backlog(self, recipient: str) -> Backlog:
        after = self._cursor(recipient)
        waiting, oldest = self._tail - after, None
        if waiting > 0:
            sql = "SELECT received_us FROM log WHERE seq > ? ORDER BY seq LIMIT 1"
            oldest = await self.database.read(lambda db: db.execute(sql, (after,)).fetchone())
        return Backlog(max(waiting, 0), oldest[0] if oldest else None, self._parked[recipient])

    async def history(
        self, gateway: str, after: tuple[int, str], before_us: int, limit: int
    ) -> list[Entry]:
        search = index.Search(gateway, after, before_us, limit)
        return await self.database.read(journal_index.history, search)

    async def maintain(self) -> bool:
        if self._tail - self._segment.after >= index.SEGMENT_READINGS:
            await self._index_step()
        dropped = await self.database.on_writer(self._tidy)
        return dropped or self._tail - self._segment.after >= index.SEGMENT_READINGS

    async def _index_step(self) -> None:
        segment = self._segment
        rows = await self.database.read(tables.page_after, segment.upto, _INDEX_STEP, _PAGE_BYTES)
        # On the event loop, not in a thread: there it would hold the GIL for much longer.
        for row in rows:
            segment.add(row)
        if not rows:
            segment.upto = max(segment.upto, self._floor)
        if segment.upto - segment.after >= index.SEGMENT_READINGS:
            await self.database.write(journal_index.write_segment, segment)
            self._segment = index.Segment(segment.upto)

    def _tidy(self) -> bool:
        if self._segment.upto == self._segment.after:
            self._save_cursors()
            return self._drop(now_us() - self._retention_us, _DROP_STEP)
        return False

    def _save_cursors(self) -> None:
        if (cursors := dict(self._cursors)) != self._saved:
            sql = "REPLACE INTO cursors VALUES (?, ?)"
            self.database.write_now(lambda db: db.executemany(sql, cursors.items()).close())
            self._saved = cursors

    def sizes(self) -> Mapping[str, int]:
        return {"file": self.database.size_bytes(), "quota": self._quota}

    async def close(self) -> None:
        try:
            await self.database.on_writer(self._save_cursors)
        except UnavailableError:
            pass
        finally:
            self.database.close()
            self._own_lock.close()
