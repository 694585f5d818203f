"""Marks, and how a gateway's records move with it."""

import asyncio
import sqlite3
from contextlib import nullcontext

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.times import now_us
from vsmgw.storage import record_tables, salvage, transfer
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, MeterState
from vsmgw.storage.records import Change, Receipt, Result
from vsmgw.storage.sqlite_journal import SqliteJournal

AT_US = 2_000_000 * QUARTER_US


def entry(name, time_us):
    return (name, f"m-{name}", time_us, b"1-0:16.7.0=W,1-0:1.8.0=Wh|5,%d" % (time_us % 10**9))


@given(st.lists(st.integers(-9 * 10**6, 890 * 10**6), min_size=1))
def test_the_nearest_reading_wins_in_any_order(offsets):
    db = sqlite3.connect(":memory:")
    db.executescript(record_tables.SCHEMA)
    record_tables.add_marks(db, 0, [entry("a", AT_US + each) for each in offsets])
    nearest = min(offsets, key=lambda each: (abs(each), each))
    assert db.execute("SELECT offset_us FROM marks").fetchall() == [(nearest,)]


async def write(folder, number, names="ab"):
    journal, now = SqliteJournal(folder, []), now_us()
    for name in names:
        entries, states = (
            [entry(name, AT_US + number * QUARTER_US)],
            {f"m-{name}": MeterState(name)},
        )
        change = Change({("setup", name, ""): b"%d" % number}, [Note(name, "calibration", "e", "")])
        change.results.append(Result(name, "p", number, 1, b"", 1, name == "a", "r", False, "text"))
        change.receipts.append(Receipt(name, "r", "what", now, now, 1))
        await journal.records.apply(change)
        await journal.append(Commit(now, entries, states=states, marks=entries))
    await journal.close()


async def read(folder, name):
    journal = SqliteJournal(folder, [])
    records = journal.records
    try:
        return (
            await records.document("setup", name),
            len(await records.marks(f"m-{name}", [AT_US, AT_US + QUARTER_US])),
            len(await records.log(name, "calibration", 0, 9)),
            sum(each.gateway == name for each in await records.unsent("r", False, 0, 9)),
            sum(each.count for each in await records.receipts(name, now_us())),
            sum(each[1] == name for each in await records.touches(9)),
        )
    finally:
        await journal.close()


WHOLE, NOTHING = (b"1", 2, 2, 2, 2, 2), (None, 0, 0, 0, 0, 0)


@pytest.mark.parametrize("way", ["move", "migration", "salvage"])
def test_records_go_with_their_gateway(tmp_path, way):
    old, new = tmp_path / "old", tmp_path / "new"
    new.mkdir()
    asyncio.run(write(old, 0))
    if way == "migration":
        transfer.snapshot(old / "journal.db", new / "journal.db")
    asyncio.run(write(old, 1))
    if way == "migration":
        transfer.catch_up(old / "journal.db", new / "journal.db")
    elif way == "salvage":
        salvage.rebuild_journal((new := old) / "journal.db", {"a"})
    else:
        transfer.copy_gateways(old, {new: {"a"}})
        transfer.purge_gateways(old, {"a"})
        assert [asyncio.run(read(old, name)) for name in "ab"] == [NOTHING, WHOLE]
    assert asyncio.run(read(new, "a")) == WHOLE
    assert asyncio.run(read(new, "b")) == (WHOLE if way == "migration" else NOTHING)
    assert not salvage.check_journal(new / "journal.db", False).problems


async def test_time_drops_unsent_samples_but_never_billing(tmp_path):
    await write(tmp_path, 0)
    journal = SqliteJournal(tmp_path, [])
    while await journal.records.tidy(now_us() + 1000 * DAY_US, DAY_US):
        pass
    await journal.close()
    assert [(await read(tmp_path, name))[3:5] for name in "ab"] == [(1, 0), (0, 0)]


@pytest.mark.parametrize("billing", [False, True])
async def test_a_dead_recipient_never_costs_the_series(tmp_path, billing):
    await write(tmp_path, 0)
    journal = SqliteJournal(tmp_path, [], quota_bytes=1 << 20)
    text = "x" * (2 << 20)
    await journal.records.apply(
        Change(results=[Result("a", "q", 0, 1, b"", 1, billing, "r", False, text)])
    )
    await journal.close()
    journal = SqliteJournal(tmp_path, ["r"], quota_bytes=1 << 20)
    try:
        await journal.advance("r", (await journal.read("r", 9)).upto)
        with pytest.raises(UnavailableError, match="billing") if billing else nullcontext():
            await journal.append(Commit(now_us(), [entry("a", 1)]))
        assert await journal.records.marks("m-a", [AT_US])
    finally:
        await journal.close()


def test_rows_that_a_backup_shares_count_once(tmp_path):
    journal, backup = tmp_path / "own" / "journal.db", tmp_path / "backup.db"
    asyncio.run(write(journal.parent, 0))
    transfer.snapshot(journal, backup)
    asyncio.run(write(journal.parent, 1))
    assert [salvage.rebuild_journal(journal, {"a"}, backup)[0] for _ in range(2)] == [2, 2]
