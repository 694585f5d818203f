"""Says what is intact in a store, and makes a new journal from what is left of old ones."""

import shutil
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator, Sequence, Set
from contextlib import suppress
from hashlib import blake2b
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.metering import body, logbook
from vsmgw.storage import proofs
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Entry, MeterState
from vsmgw.storage.sqlite import carving, reading_tables, record_tables
from vsmgw.storage.sqlite import journal_tables as tables
from vsmgw.storage.sqlite.database import claim, read_only
from vsmgw.storage.sqlite.journal import marker_of
from vsmgw.storage.sqlite.transfer import offline, refuse_emptied

_UNREADABLE = (DamagedError, UnavailableError, sqlite3.Error, msgspec.DecodeError, UnicodeError)
_SUFFIXES = ("", "-wal", "-shm")
_MAX_PROBLEMS = 5


class Finding(msgspec.Struct):
    """`intact` counts readings that pass their checksum, or whose signature holds."""

    intact: int = 0
    problems: list[str] = []

    def note(self, problem: object) -> None:
        if len(self.problems) < _MAX_PROBLEMS:
            self.problems.append(" ".join(str(getattr(problem, "detail", problem)).split()))


def _structure(db: sqlite3.Connection, finding: Finding) -> None:
    db.execute("BEGIN")
    for (line,) in db.execute("PRAGMA integrity_check(1)"):
        if line != "ok":
            finding.note(line.removeprefix("*** in database main ***"))


def _calibration_logs(db: sqlite3.Connection, finding: Finding) -> None:
    rows = db.execute("SELECT * FROM lines WHERE book = 'calibration' ORDER BY gateway, number")
    for gateway, own in groupby(rows, itemgetter(0)):
        if number := logbook.first_break(gateway, [logbook.Line(*row[2:]) for row in own]):
            finding.note(f"the calibration log of {gateway} is broken at line {number}")


def check_row(row: tables.Row, seq: int, finding: Finding) -> int:
    """`seq` is where the row before it ended. Returns where this one does."""
    if row.seq - row.count > seq:
        finding.note(f"{row.seq - row.count - seq} readings after {seq} are missing")
    try:
        finding.intact += len(row.entries())
    except DamagedError as error:
        finding.note(error)
    return row.seq


def check_journal(path: Path, in_use: bool) -> Finding:
    finding = Finding()
    try:
        refuse_emptied(path)
        with read_only(path, tables.VERSION) as db:
            if db is None:
                if marker_of(path).exists():
                    raise DamagedError(path, "it is missing or empty")
                return finding
            _structure(db, finding)
            tables.states(db)
            _calibration_logs(db, finding)
            seq = tables.get(db, "floor", 0)
            for row in tables.rows_after(db, 0):
                seq = check_row(row, seq, finding)
    except (*_UNREADABLE, TypeError) as error:
        finding.note(error)
    if finding.problems and not in_use:
        finding.intact = sum(len(entries) for _, entries in _carved_rows(path, {}))
    return finding


def check_readings(path: Path, advance: Callable[[int], None]) -> Finding:
    finding = Finding()
    try:
        with read_only(path, reading_tables.VERSION) as db:
            if db is None:
                return finding
            _structure(db, finding)
            found = proofs.prove(db, reading_tables.Query(), lambda *_: True, advance)
            finding.intact = sum(each.proven for each in found)
            for each in found:
                if each.unproven:
                    finding.note(f"{each.unproven} readings of {each.meter} match no signature")
    except (*_UNREADABLE, TypeError, LookupError, ValueError) as error:
        finding.note(error)
    return finding


def _carved_rows(path: Path, states: dict[str, MeterState]) -> Iterator[tuple[int, list[Entry]]]:
    """Log rows that pass their checksum, and parked readings. Meters' states go into `states`."""
    seen = set()
    for rowid, values in carving.rows(path):
        match values:
            case [None, int(), int(received_us), int(crc), bytes(blob)]:
                if (rowid, crc) not in seen and zlib.crc32(blob) == crc and blob:
                    seen.add((rowid, crc))
                    yield received_us, tables.Row(rowid, 0, received_us, crc, blob).entries()
            case [None, str(), str(gateway), str(meter), int(time_us), bytes(data), str()]:
                with suppress(ValueError, msgspec.DecodeError):
                    body.unpack(time_us, data)
                    if (key := (-rowid, zlib.crc32(data))) not in seen:
                        seen.add(key)
                        yield time.time_ns() // 1000, [(gateway, meter, time_us, data)]
            case [str(meter), bytes(state)] if meter not in states:
                with suppress(msgspec.DecodeError, UnicodeError):
                    states[meter] = msgspec.msgpack.decode(state, type=MeterState)


def _copy_records(db: sqlite3.Connection, source: Path, owners: Set[str]) -> None:
    """Each table as far as it can be read. They have no checksums, so nothing is carved."""
    # Opening an emptied file would delete its -wal.
    if source.exists() and source.stat().st_size > 1:
        for table in record_tables.TABLES:
            with suppress(*_UNREADABLE), read_only(source, tables.VERSION) as old:
                if old is not None:
                    record_tables.copy_table(db, old, table, owners, "IGNORE")


def _fill(db: sqlite3.Connection, sources: Sequence[Path], gateways: Set[str]) -> int:
    tail, states = 0, dict[str, MeterState]()
    seen = set[bytes]()
    for source in sources:
        for received_us, entries in _carved_rows(source, states):
            mine = [entry for entry in entries if entry[0] in gateways]
            # A backup has many of the same rows.
            digest = blake2b(msgspec.msgpack.encode((received_us, mine)), digest_size=16).digest()
            if mine and digest not in seen:
                seen.add(digest)
                tail = tables.add_row(db, tail, received_us, mine).seq
                record_tables.add_marks(db, received_us, mine)
    states = {name: each for name, each in states.items() if each.gateway in gateways}
    tables.put_states(db, states)
    for source in sources:
        _copy_records(db, source, {*gateways, *states})
    return tail


def set_aside(path: Path) -> Path:
    """Move a store into a new folder beside it. Nothing is ever deleted."""
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    number = len(list(path.parent.glob("set-aside-*"))) + 1
    (folder := path.parent / f"set-aside-{stamp}-{number}").mkdir(mode=0o700)
    for suffix in _SUFFIXES:
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(folder / f"{path.name}{suffix}")
    files.sync_folder(folder)
    return folder


def keep_set_aside(source: Path, target: Path) -> None:
    """Before a host's data folder is deleted. They may hold what no salvage could read."""
    for folder in list(source.glob("set-aside-*")):
        shutil.move(folder, target / f"{folder.name}-{source.parent.name}")


def rebuild_journal(path: Path, gateways: Set[str], *backups: Path) -> tuple[int, Path]:
    """All that can be read goes in as undelivered. Returns the count, and the old one's folder."""
    with claim(path):
        draft = path.parent / "rebuilding"
        # If an earlier try was cut off after it set the old file aside, this has its readings.
        finished = path.with_name("rebuilt.db")
        shutil.rmtree(draft, ignore_errors=True)
        with offline(draft) as journal:
            count = journal.database.write_now(_fill, [path, finished, *backups], gateways)
        files.adopt(draft / path.name, finished)
        old = set_aside(path)
        files.adopt(finished, path)
        shutil.rmtree(draft)
    return count, old
