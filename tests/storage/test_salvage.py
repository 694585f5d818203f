import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from vsmgw.storage.checks import Finding
from vsmgw.storage.sqlite import checks, salvage
from vsmgw.storage.sqlite import journal_tables as tables
from vsmgw.storage.sqlite.transfer import offline


def commit(number):
    """Every fifth spills onto overflow pages."""
    count = 400 if number % 5 == 0 else 3
    times_us = range(1000 * number, 1000 * number + count)
    return [("g", "m", time_us, b"1-0:1.8.0=Wh|%d" % (10**6 + time_us)) for time_us in times_us]


COMMITS = [commit(number) for number in range(40)]
PARKED = ("g", "m", -1, b"1-0:1.8.0=Wh|7")
EVERYTHING = {PARKED, *(entry for entries in COMMITS for entry in entries)}
IN_WAL = {entry for entries in COMMITS[30:] for entry in entries}


def write(journal, commits):
    def add(db, entries):
        tables.add_row(db, tables.tail(db), 1, entries)

    for entries in commits:
        journal.database.write_now(add, entries)


@pytest.fixture
def path(tmp_path):
    """A journal as a crash leaves it, with its last ten commits only in the -wal file."""
    with offline(tmp_path / "live") as journal:
        write(journal, COMMITS[:30])
        journal.database.write_now(tables.park, "concentrator", [(PARKED, "refused")])
    with offline(tmp_path / "live") as journal:
        write(journal, COMMITS[30:])
        shutil.copytree(tmp_path / "live", tmp_path / "data")
    return tmp_path / "data" / "journal.db"


def salvaged(path):
    assert checks.check_journal(path, in_use=False).problems
    count, _ = salvage.rebuild_journal(path, {"g"})
    assert checks.check_journal(path, in_use=False) == Finding(count, [])
    with closing(sqlite3.connect(path)) as db:
        return {entry for row in tables.rows_after(db, 0) for entry in row.entries()}


def overwrite(path, at, data):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)


def test_a_crash_alone_is_no_damage(path):
    assert checks.check_journal(path, in_use=False) == Finding(len(EVERYTHING) - 1, [])


def test_a_flipped_byte_costs_only_its_commit(path):
    _, _, _, body = COMMITS[5][300]
    overwrite(path, path.read_bytes().index(body), b"X")
    damaged = path.read_bytes()
    assert salvaged(path) == EVERYTHING - set(COMMITS[5])
    (kept,) = path.parent.glob("set-aside-*/journal.db")
    assert kept.read_bytes() == damaged


def test_a_zeroed_header_costs_nothing(path):
    # Without a -wal file, which would have a good copy of the header.
    sqlite3.connect(path).execute("PRAGMA wal_checkpoint(TRUNCATE)").connection.close()
    overwrite(path, 0, bytes(100))
    assert salvaged(path) == EVERYTHING


def test_a_truncated_file_keeps_its_start_and_its_wal(path):
    os.truncate(path, path.stat().st_size * 2 // 3 + 100)
    assert IN_WAL | set(COMMITS[0]) <= salvaged(path) < EVERYTHING


@pytest.mark.parametrize("lose", [os.unlink, lambda path: os.truncate(path, 0)])
def test_a_missing_or_emptied_file_keeps_its_wal(path, lose):
    lose(path)
    assert IN_WAL <= salvaged(path) < EVERYTHING


def test_a_salvage_that_is_cut_off_can_be_run_again(path, monkeypatch):
    def cut(journal, real=salvage.set_aside):
        real(journal)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(salvage, "set_aside", cut)
        salvage.rebuild_journal(path, {"g"})
    assert salvaged(path) == EVERYTHING
