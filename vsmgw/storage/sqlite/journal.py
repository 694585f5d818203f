"""The journal in one SQLite file, which one process writes.

`vsmgw.storage.journal` has the theory of operation. Here, every write runs on the file's one writer
thread, and a commit is one transaction. Since nobody else writes, the tail, the floor, the cursors
and the newest rows are kept in memory, and a recipient that keeps up causes no query at all.

The size is estimated from what is written, on the high side. It is measured only when the estimate
reaches the quota, or when rows are deleted.
"""

import secrets
import sqlite3
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import BinaryIO

from vsmgw import files
from vsmgw.metering.times import MAX_US, now_us
from vsmgw.storage import quarantine, quota
from vsmgw.storage.data_files import JOURNAL_FILE, claim
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Backlog, Commit, Cursor, Entry, MeterState, Page, Parked
from vsmgw.storage.journal_index.index import JournalIndex
from vsmgw.storage.log_rows import Row, page_of
from vsmgw.storage.sqlite import digest_log, journal_tables, record_tables, schema, shedding
from vsmgw.storage.sqlite.database import PAGE_BYTES, Database, scalar, used_bytes
from vsmgw.storage.sqlite.journal_index import SqliteIndexTables
from vsmgw.storage.sqlite.records import SqliteRecords

_RECENT_ROWS = 32
_RECENT_ROW_BYTES = 128 << 10
_MAX_WAL_BYTES = 4 << 20
# For the estimate of the size. A blob counts twice, for the pages that it leaves half empty.
_LOG_ROW_BYTES = 100
_PARKED_ROW_BYTES = 200
_RECORD_BYTES = 300
_STATE_BYTES = 6 << 10


def marker_of(path: Path) -> Path:
    """Exists once a journal does. SQLite would take a lost or emptied file for a new one."""
    return path.with_suffix(".made")


def is_empty(path: Path) -> bool:
    """SQLite takes a file of one byte for empty too, and deletes its -wal file on opening it."""
    return not path.exists() or path.stat().st_size <= 1


def refuse_emptied(path: Path) -> None:
    """Call this before opening a journal."""
    if marker_of(path).exists() and is_empty(path):
        raise DamagedError(path, "it is missing or empty")


def _open_database(path: Path, quota_bytes: int) -> Database:
    refuse_emptied(path)
    wal_bytes = min(_MAX_WAL_BYTES, quota_bytes // 4)
    return Database(
        path,
        schema.JOURNAL,
        # The log is written once and read once: a cache only costs memory.
        "cache_size=-512",
        f"wal_autocheckpoint={wal_bytes // PAGE_BYTES}",
        f"journal_size_limit={2 * wal_bytes}",
    )


class SqliteJournal:
    """The `Journal` in a host's data folder.

    It claims the file, unless the caller has done so and shows its `lock`.
    """

    coordinator = None

    def __init__(
        self,
        folder: Path,
        recipients: Sequence[str],
        *,
        quota_bytes: int = quota.UNLIMITED_BYTES,
        retention_s: float = quota.FOREVER_S,
        lock: BinaryIO | None = None,
    ) -> None:
        path = folder / JOURNAL_FILE
        self._quota_bytes = quota_bytes
        self._retention_us = int(retention_s * 1e6)
        self._quarantine_rows = quarantine.rows_kept(quota_bytes)
        # Whether what is never deleted has passed the quota.
        self._is_overfull = False
        self._recent: deque[Row] = deque(maxlen=_RECENT_ROWS)
        self._digest_log = digest_log.DigestLog()
        with ExitStack() as opened:
            if lock is None:
                opened.enter_context(claim(path))
            self.database = opened.enter_context(closing(_open_database(path, quota_bytes)))
            self.database.write_now(self._load, recipients)
            if not marker_of(path).exists():
                files.replace(marker_of(path), b"")
            self._opened = opened.pop_all()
        self.records = SqliteRecords(self.database)
        self._index = JournalIndex(SqliteIndexTables(self.database), self.records)

    def _load(self, db: sqlite3.Connection, recipients: Sequence[str]) -> None:
        self.id: str = journal_tables.get_meta(db, "id") or secrets.token_hex(16)
        journal_tables.put_meta(db, "id", self.id)
        # This commit also syncs what a killed predecessor wrote but did not sync.
        journal_tables.put_meta(db, "opened_us", now_us())
        digest_log.fold_all(db)
        self._floor = journal_tables.floor(db)
        self._tail = journal_tables.tail(db)
        self._used_bytes = used_bytes(db)
        cursors = dict(db.execute("SELECT recipient, seq FROM cursors"))
        self._cursors: dict[str, int] = {name: cursors.get(name, 0) for name in recipients}
        self._saved_cursors = dict(self._cursors)
        counts = dict(db.execute("SELECT recipient, count(*) FROM parked GROUP BY recipient"))
        self._parked_counts: dict[str, int] = {name: counts.get(name, 0) for name in recipients}

    async def append(self, commit: Commit) -> None:
        await self.database.on_writer(lambda: self._append(commit))

    def _append(self, commit: Commit) -> None:
        if self._used_bytes >= self._quota_bytes:
            self._make_room()
        row = self.database.write_now(self._insert, commit)
        if row is not None:
            self._note_appended(row)
        self._digest_log.note_committed(commit)
        self._used_bytes += digest_log.BYTES_EACH * len(commit.digests or ())
        self._used_bytes += quarantine.ROW_BYTES * len(commit.rejected)
        self._used_bytes += _STATE_BYTES * len(commit.states)
        self._used_bytes += _RECORD_BYTES * (len(commit.quarter_hour_entries) + len(commit.notes))

    def _insert(self, db: sqlite3.Connection, commit: Commit) -> Row | None:
        if commit.rejected:
            journal_tables.add_rejected(db, commit.rejected, self._quarantine_rows)
        if commit.states:
            journal_tables.put_packed_states(db, commit.states)
        self._digest_log.add(db, commit)
        record_tables.add_commit(db, commit)
        if not commit.entries:
            return None
        return journal_tables.add_row(db, self._tail, commit.received_us, commit.entries)

    def _note_appended(self, row: Row) -> None:
        if len(row.blob) <= _RECENT_ROW_BYTES:
            self._recent.append(row)
        self._tail = row.seq
        self._used_bytes += 2 * len(row.blob) + _LOG_ROW_BYTES

    def _make_room(self) -> None:
        """By the rules in `vsmgw.storage.quota`."""
        write_now = self.database.write_now
        self._used_bytes = write_now(used_bytes)
        while self._used_bytes >= self._quota_bytes:
            if not self._free_something():
                self._is_overfull = True
                return
            self._used_bytes = write_now(used_bytes)
        self._is_overfull = False

    def _free_something(self) -> bool:
        """Returns whether it did. It raises if a recipient has to make the room."""
        write_now = self.database.write_now
        if (
            write_now(shedding.forget_samples_without_readings)
            or self._drop_delivered(MAX_US, quota.drop_step_readings(self._quota_bytes))
            or write_now(shedding.forget_sent_samples)
            or write_now(shedding.give_up_samples)
        ):
            return True
        # A recipient makes room by taking any reading, or results for billing that fill a good
        # part of the quota.
        has_undelivered = self._has_undelivered()
        if has_undelivered or write_now(shedding.unsent_bytes) > self._quota_bytes / 4:
            raise quota.full_error(self._quota_bytes, has_undelivered=has_undelivered)
        return write_now(shedding.take_last_resort, self._quota_bytes)

    def _has_undelivered(self) -> bool:
        """Ask once the delivered readings have been dropped."""
        return self._floor < self._tail or any(self._parked_counts.values())

    def _drop_delivered(self, received_before_us: int, step_readings: int) -> bool:
        """Deletes some of the oldest rows that every recipient has. Returns whether it did."""
        delivered = min(self._cursors.values(), default=0)
        old_floor = self._floor

        def work(db: sqlite3.Connection) -> tuple[int, int]:
            floor = old_floor
            sql = "SELECT seq, received_us FROM log WHERE seq <= ? ORDER BY seq"
            with closing(db.execute(sql, (delivered,))) as rows:
                for seq, received_us in rows:
                    if received_us >= received_before_us or floor >= old_floor + step_readings:
                        break
                    floor = seq
            if floor > old_floor:
                journal_tables.drop_upto(db, floor)
            return floor, used_bytes(db)

        self._floor, self._used_bytes = self.database.write_now(work)
        return self._floor > old_floor

    async def meter_states(self) -> dict[str, MeterState]:
        return await self.database.write(journal_tables.states)

    def _cursor(self, recipient: str) -> int:
        return max(self._cursors[recipient], self._floor)

    async def tail(self) -> Cursor:
        return Cursor(self._tail)

    def has_news(self, recipient: str) -> bool:
        return self._cursor(recipient) < self._tail

    async def read(self, recipient: str, limit: int, after: Cursor | None = None) -> Page:
        start = max(self._cursor(recipient), after or 0)
        rows = await self._rows_after(start, limit) if limit else []
        return page_of(rows, start, self._floor)

    async def _rows_after(self, after: int, limit: int) -> list[Row]:
        # The writer thread changes both, so take the tail once, and copy the rows.
        tail = self._tail
        recent = [row for row in self._recent.copy() if after < row.seq <= tail]
        if sum(row.count for row in recent) == tail - after:
            return recent
        return await self.database.read(journal_tables.page_after, after, limit)

    async def advance(
        self, recipient: str, to: Cursor, refused: Sequence[tuple[Entry, str]] = ()
    ) -> None:
        if refused:
            await self.database.on_writer(lambda: self._park(recipient, refused))
        # `maintain` saves it. A cursor that lags after a crash only causes duplicates.
        self._cursors[recipient] = to

    def _park(self, recipient: str, refused: Sequence[tuple[Entry, str]]) -> None:
        newly_parked = self.database.write_now(journal_tables.park, recipient, refused)
        self._parked_counts[recipient] += newly_parked
        for (_, _, _, body), _ in refused:
            self._used_bytes += 2 * len(body) + _PARKED_ROW_BYTES

    async def parked(self, recipient: str, after_id: int, limit: int) -> list[Parked]:
        if not self._parked_counts[recipient]:
            return []
        if not after_id:
            await self.database.on_writer(lambda: self._count_parked(recipient))
        # The + keeps SQLite from using the index by recipient, which would need a sort.
        sql = """SELECT id, gateway, meter, time_us, body, cause FROM parked
            WHERE id > ? AND +recipient = ? ORDER BY id LIMIT ?"""
        rows = await self.database.rows(sql, after_id, recipient, limit)
        return [Parked.of_row(*row) for row in rows]

    def _count_parked(self, recipient: str) -> None:
        """An erasure deletes some from outside."""
        sql = "SELECT count(*) FROM parked WHERE recipient = ?"
        self._parked_counts[recipient] = self.database.write_now(scalar, sql, recipient)

    async def unpark(self, recipient: str, delivered: Sequence[Parked]) -> None:
        def work(db: sqlite3.Connection) -> Row:
            db.executemany("DELETE FROM parked WHERE id = ?", [(each.id,) for each in delivered])
            entries = [each.entry for each in delivered]
            return journal_tables.add_row(db, self._tail, now_us(), entries)

        def job() -> None:
            self._note_appended(self.database.write_now(work))
            self._parked_counts[recipient] -= len(delivered)

        if delivered:
            await self.database.on_writer(job)

    async def backlog(self, recipient: str) -> Backlog:
        after = self._cursor(recipient)
        waiting = max(self._tail - after, 0)
        oldest_us = None
        if waiting:
            sql = "SELECT received_us FROM log WHERE seq > ? ORDER BY seq LIMIT 1"
            oldest_us = await self.database.value(sql, after)
        return Backlog(waiting, oldest_us, self._parked_counts[recipient])

    async def history(
        self, gateway: str, after: tuple[int, str], before_us: int, limit: int
    ) -> list[Entry]:
        return await self._index.history(gateway, after, before_us, limit)

    async def histories(
        self, gateways: Sequence[str], from_us: int, before_us: int, limit: int
    ) -> dict[str, list[Entry]]:
        return await self._index.histories(gateways, from_us, before_us, limit)

    async def maintain(self, proven_us: int) -> bool:
        if self._index.is_due(self._tail) and await self._index.step(may_store=True):
            return True
        dropped, has_more_to_fold = await self.database.on_writer(
            lambda: (self._drop_expired(proven_us), self._fold_digests(proven_us))
        )
        if not dropped:
            await self._index.add_missing_summary()
        return dropped or has_more_to_fold

    def _fold_digests(self, now_us: int) -> bool:
        folded = self.database.write_now(self._digest_log.fold_some, now_us)
        return self._digest_log.note_folded(folded)

    def _drop_expired(self, proven_us: int) -> bool:
        self._save_cursors()
        return self._drop_delivered(proven_us - self._retention_us, quota.DROP_STEP_READINGS)

    def _save_cursors(self) -> None:
        cursors = dict(self._cursors)
        if cursors != self._saved_cursors:
            sql = "REPLACE INTO cursors (recipient, seq) VALUES (?, ?)"
            self.database.write_now(lambda db: db.executemany(sql, cursors.items()).close())
            self._saved_cursors = cursors

    async def quota_problems(self) -> list[str]:
        lost = await self.database.read(shedding.losses, self._quota_bytes)
        problems = [f"it has deleted {what}" for what in lost]
        if self._is_overfull:
            problems.append("the calibration logs, configs and meters' states alone pass it")
        return problems

    def loss(self) -> str | None:
        return self.database.loss()

    def sizes(self) -> Mapping[str, int]:
        return {"file": self.database.size_bytes(), "quota": self._quota_bytes}

    async def close(self) -> None:
        with self._opened, suppress(UnavailableError):
            await self.database.on_writer(self._save_cursors)
            # Release 0.1.0 may be the next to open it.
            await self.database.write(digest_log.fold_all)
