"""The journal's table `digests`, with a row for each commit. See `vsmgw.storage.digests`.

Nearly all of a row is soon outdated, because each of its meters' states has been saved since.
*Folding* a row adds the rest to the stored states, and deletes it.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing

import msgspec

from vsmgw.metering.periods import MINUTE_US
from vsmgw.storage import digests
from vsmgw.storage.data_files import JOURNAL_FILE
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Commit, NewDigests
from vsmgw.storage.meter_records import SAVE_EVERY_US
from vsmgw.storage.sqlite import journal_tables
from vsmgw.storage.sqlite.database import scalar

# For the estimate of a journal's size.
BYTES_EACH = 60
# By then, a meter that still sends has had its state saved.
_KEPT_US = SAVE_EVERY_US + 5 * MINUTE_US
# Each step of folding is short, so that commits slip in between.
_FOLD_STEP = 2000

decode = msgspec.msgpack.Decoder(list[NewDigests]).decode


def _by_meter(blobs: Iterable[bytes], saved: Mapping[str, int]) -> dict[str, list[NewDigests]]:
    """Those whose numbers lie beyond the saved ones."""
    found = defaultdict(list)
    try:
        for blob in blobs:
            for new in decode(blob):
                if new.number > saved.get(new.meter, 0):
                    found[new.meter].append(new)
    except (msgspec.DecodeError, UnicodeError, TypeError) as error:
        raise DamagedError(JOURNAL_FILE, f"a row of digests is unreadable: {error}") from None
    return found


def unsaved(db: sqlite3.Connection) -> dict[str, list[NewDigests]]:
    """By meter, all that the stored states lack."""
    if db.execute("SELECT 1 FROM digests LIMIT 1").fetchone() is None:
        return {}
    saved = {meter: state.remembered for meter, state in journal_tables.states(db).items()}
    rows = db.execute("SELECT entries FROM digests ORDER BY id")
    return _by_meter((blob for (blob,) in rows), saved)


def _add_to_states(db: sqlite3.Connection, logged: Mapping[str, Sequence[NewDigests]]) -> None:
    states = journal_tables.states(db, logged)
    for meter, state in states.items():
        digests.catch_up(state, logged[meter])
    journal_tables.put_states(db, states)


def fold_all(db: sqlite3.Connection) -> None:
    _add_to_states(db, unsaved(db))
    db.execute("DELETE FROM digests")


class DigestLog:
    """Writes the table for a running host, and keeps it short. It must start out empty."""

    def __init__(self) -> None:
        # By meter, the count of messages in its stored state.
        self._saved: dict[str, int] = {}
        # How many `NewDigests` the table has.
        self._logged = 0
        # SQLite changes it whenever another connection has written to the file.
        self._data_version: int | None = None

    def add(self, db: sqlite3.Connection, commit: Commit) -> None:
        if commit.digests:
            sql = "INSERT INTO digests (received_us, count, entries) VALUES (?, ?, ?)"
            blob = msgspec.msgpack.encode(commit.digests)
            db.execute(sql, (commit.received_us, len(commit.digests), blob))

    def note_committed(self, commit: Commit) -> None:
        for new in commit.digests or ():
            self._logged += 1
            if new.meter not in self._saved:
                self._saved[new.meter] = new.number - 1
        for meter, state in commit.states.items():
            if state.remembered:
                self._saved[meter] = state.remembered

    def fold_some(self, db: sqlite3.Connection, now_us: int) -> int:
        """Folds the oldest rows if they are due. Give the result to `note_folded`."""
        self._recount_if_changed_outside(db)
        # Those beyond a full round of saves are nearly all outdated, and so are cheap to fold.
        excess = self._logged - digests.SAVE_EVERY_MESSAGES * len(self._saved)
        blobs = []
        folded = 0
        last_id = 0
        sql = "SELECT id, received_us, count, entries FROM digests ORDER BY id"
        with closing(db.execute(sql)) as rows:
            for id, received_us, count, blob in rows:
                # A row from the future is from before the clock was set back.
                is_old = abs(now_us - received_us) > _KEPT_US
                if folded >= _FOLD_STEP or not (is_old or folded + count <= excess):
                    break
                blobs.append(blob)
                folded += count
                last_id = id
        if blobs:
            _add_to_states(db, _by_meter(blobs, self._saved))
            db.execute("DELETE FROM digests WHERE id <= ?", (last_id,))
        return folded

    def _recount_if_changed_outside(self, db: sqlite3.Connection) -> None:
        """An erasure empties the table. With too high a count, each new row would be folded."""
        data_version = scalar(db, "PRAGMA data_version")
        if data_version != self._data_version:
            self._logged = scalar(db, "SELECT coalesce(sum(count), 0) FROM digests")
            self._data_version = data_version

    def note_folded(self, folded: int) -> bool:
        """Returns whether more is due."""
        self._logged = max(self._logged - folded, 0)
        return folded >= _FOLD_STEP
