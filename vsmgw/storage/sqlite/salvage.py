"""Says what is intact in a store, and makes a new journal from what is left of old ones."""

import shutil
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.metering import body
from vsmgw.storage.data_files import keep_set_aside, set_aside  # noqa: F401 TRANSITIONAL
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Entry, MeterState
from vsmgw.storage.sqlite import carving, record_tables
from vsmgw.storage.sqlite import journal_tables as tables
from vsmgw.storage.sqlite.database import claim, read_only
from vsmgw.storage.sqlite.transfer import offline

UNREADABLE = (DamagedError, UnavailableError, sqlite3.Error, msgspec.DecodeError, UnicodeError)


def count_readings(path: Path) -> int:
    return sum(len(entries) for _, entries in _carved_rows(path, {}))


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
            with suppress(*UNREADABLE), read_only(source, tables.VERSION) as old:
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
