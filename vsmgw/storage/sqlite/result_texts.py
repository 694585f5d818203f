"""Keeps the texts in the concentrator's table of results packed. See `vsmgw.storage.packing`."""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from vsmgw.storage import packing
from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.sqlite import schema
from vsmgw.storage.sqlite.database import connect, make_durable, schema_state, translated_errors

# Each transaction is short, so that a running concentrator's commits slip in between.
_IDS_AT_ONCE = 50


def _revisions(db: sqlite3.Connection, id: str, lowest: int) -> dict[int, str]:
    sql = "SELECT revision, text FROM results WHERE id = ? AND revision >= ?"
    return dict(db.execute(sql, (id, lowest)))


def _rewrite(db: sqlite3.Connection, id: str, rewrites: Sequence[packing.Rewrite]) -> None:
    sql = "UPDATE results SET text = ? WHERE id = ? AND revision = ? AND text = ?"
    db.executemany(sql, [(new, id, revision, old) for revision, old, new in rewrites])


def pack_replaced(db: sqlite3.Connection, added: Sequence[SignedResult]) -> None:
    for id, lowest in packing.replaced_by(added).items():
        _rewrite(db, id, packing.repacked(_revisions(db, id, lowest)))


def unpack_page(db: sqlite3.Connection, page: Sequence[SignedResult]) -> None:
    needed = {id: _revisions(db, id, lowest) for id, lowest in packing.needed_for(page).items()}
    packing.unpack_page(page, needed)


def repack_all(path: Path, progress: Callable[[int], None], *, undo: bool) -> packing.Savings:
    savings = packing.Savings()
    state = schema_state(path)
    schema.READINGS.check_usable(path, state)
    if not state.version:
        return savings
    sql = "SELECT DISTINCT id FROM results WHERE id > ? ORDER BY id LIMIT ?"
    with translated_errors(path), closing(connect(path)) as db:
        make_durable(db)
        after = ""
        while ids := [id for (id,) in db.execute(sql, (after, _IDS_AT_ONCE))]:
            rewrites = {}
            for id in ids:
                stored = _revisions(db, id, 0)
                rewrites[id] = packing.repacked(stored, undo=undo)
                savings.add(stored, rewrites[id])
            db.execute("BEGIN IMMEDIATE")
            for id in ids:
                _rewrite(db, id, rewrites[id])
            db.execute("COMMIT")
            progress(savings.rewritten)
            after = ids[-1]
    return savings
