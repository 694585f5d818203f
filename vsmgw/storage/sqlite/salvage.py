"""Makes a new journal from what is left of damaged or old ones.

Readings and meter states are carved out of the files page by page, so they survive damage to the
file's structure. All go into the new journal as undelivered: the concentrator keeps each once.
"""

import shutil
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.metering.body import unpack
from vsmgw.metering.times import now_us
from vsmgw.storage.data_files import claim, set_aside
from vsmgw.storage.digests import catch_up
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Entry, MeterState, NewDigests
from vsmgw.storage.log_rows import Row, only
from vsmgw.storage.sqlite import (
    carving,
    digest_log,
    journal_tables,
    record_tables,
    schema,
    transfer,
)
from vsmgw.storage.sqlite.database import read_only
from vsmgw.storage.sqlite.journal import is_empty

# What reading a damaged file can raise.
UNREADABLE = (DamagedError, UnavailableError, sqlite3.Error, msgspec.DecodeError, UnicodeError)


def _is_reading(time_us: int, body: bytes) -> bool:
    try:
        unpack(time_us, body)
    except (ValueError, msgspec.DecodeError):
        return False
    return True


def _carve(path: Path, states: dict[str, MeterState]) -> Iterator[tuple[int, list[Entry]]]:
    """Intact log rows and parked readings, each with when it was received.

    The meters' states go into `states`. A row's table is known only by the types of its columns,
    and a file may hold several versions of a row.
    """
    seen = set()
    logged: dict[str, list[NewDigests]] = defaultdict(list)
    for rowid, values in carving.rows(path):
        match values:
            case [None, int(), int(received_us), int(crc), bytes(blob), *_]:
                key = ("log", rowid, crc)
                if key not in seen and blob and zlib.crc32(blob) == crc:
                    seen.add(key)
                    yield received_us, Row(rowid, 0, received_us, crc, blob).entries()
            case [None, str(), str(gateway), str(meter), int(time_us), bytes(body), str(), *_]:
                key = ("parked", rowid, zlib.crc32(body))
                if key not in seen and _is_reading(time_us, body):
                    seen.add(key)
                    yield now_us(), [(gateway, meter, time_us, body)]
            case [str(meter), bytes(state), *_] if meter not in states:
                with suppress(msgspec.DecodeError, UnicodeError):
                    states[meter] = msgspec.msgpack.decode(state, type=MeterState)
            case [None, int(), int(), bytes(blob)]:
                with suppress(msgspec.DecodeError, UnicodeError):
                    for new in digest_log.decode(blob):
                        logged[new.meter].append(new)
    for meter in logged.keys() & states.keys():
        catch_up(states[meter], sorted(logged[meter], key=lambda new: new.number))


def count_readings(path: Path) -> int:
    """How many readings a salvage would find."""
    return sum(len(entries) for _, entries in _carve(path, {}))


def _copy_records(db: sqlite3.Connection, source: Path, owners: Set[str]) -> None:
    """Each table as far as it can be read. They have no checksums, so nothing is carved."""
    if is_empty(source):
        return
    for table in transfer.RECORD_TABLES:
        with suppress(*UNREADABLE), read_only(source, schema.JOURNAL) as old:
            if old is not None:
                transfer.copy_records(db, old, table, owners, overwrite=False)


def _fill(db: sqlite3.Connection, sources: Sequence[Path], gateways: Set[str]) -> int:
    """Returns how many readings the journal has. Of two sources, the earlier one counts."""
    tail = 0
    all_states: dict[str, MeterState] = {}
    # A backup has many of the same rows.
    digests = set()
    for source in sources:
        for received_us, carved in _carve(source, all_states):
            entries = only(gateways, carved)
            packed = msgspec.msgpack.encode((received_us, entries))
            digest = blake2b(packed, digest_size=16).digest()
            if entries and digest not in digests:
                digests.add(digest)
                tail = journal_tables.add_row(db, tail, received_us, entries).seq
                record_tables.add_quarter_hour_values(db, received_us, entries)
    states = {meter: state for meter, state in all_states.items() if state.gateway in gateways}
    journal_tables.put_states(db, states)
    for source in sources:
        _copy_records(db, source, {*gateways, *states})
    # What was erased may be among these again.
    db.execute("DELETE FROM documents WHERE kind = 'erasure'")
    return tail


def rebuild_journal(path: Path, gateways: Set[str], *backups: Path) -> tuple[int, Path]:
    """Returns how many readings the new journal has, and the folder where the old one is."""
    with claim(path):
        draft_folder = path.parent / "rebuilding"
        # If an earlier try was cut off after it set the old file aside, this has its readings.
        finished = path.with_name("rebuilt.db")
        shutil.rmtree(draft_folder, ignore_errors=True)
        with transfer.offline(draft_folder) as journal:
            count = journal.database.write_now(_fill, [path, finished, *backups], gateways)
        files.adopt(draft_folder / path.name, finished)
        old_folder = set_aside(path)
        files.adopt(finished, path)
        shutil.rmtree(draft_folder)
    return count, old_folder
