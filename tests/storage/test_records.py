"""Marks, and how a gateway's records move with it."""

import asyncio
import random
from contextlib import nullcontext

import pytest

from tests.storage.journals import PostgresJournals
from vsmgw.metering.logbook import KEPT_LINES, Note
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.times import now_us
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, MeterState
from vsmgw.storage.postgres import transfer as shards
from vsmgw.storage.records import Change, Receipt, Result
from vsmgw.storage.sqlite import checks, salvage, transfer
from vsmgw.storage.sqlite.journal import SqliteJournal

AT_US = 2_000_000 * QUARTER_US


def entry(name, time_us):
    return (name, f"m-{name}", time_us, b"1-0:16.7.0=W,1-0:1.8.0=Wh|5,%d" % (time_us % 10**9))


async def test_the_nearest_reading_wins_in_any_order(open_journal):
    journal, source = await open_journal(), random.Random(1)
    for name in map(str, range(30)):
        offsets = [source.randrange(-9, 10) * 10**6 for _ in range(6)]
        for part in (offsets[:3], offsets[3:]):
            await journal.append(
                Commit(quarter_hour_entries=[entry(name, AT_US + each) for each in part])
            )
        nearest = min(offsets, key=lambda each: (abs(each), each))
        (mark,) = await journal.records.quarter_hour_values(f"m-{name}", [AT_US])
        assert mark.time_us == AT_US + nearest


async def test_a_change_that_rests_on_an_old_document_is_refused(open_journal):
    records, key = (await open_journal()).records, ("device", "g", "d")
    await records.apply(Change({key: b"1"}, expected={key: None}))
    with pytest.raises(UnavailableError, match="meanwhile"):
        await records.apply(Change({key: b"2"}, expected={key: None}))
    await records.apply(Change({key: None}, expected={key: b"1"}))
    assert await records.documents("device") == {}


async def test_results_are_sent_once_unless_asked_for_again(open_journal):
    records = (await open_journal()).records
    issued = [Result("g", "p", 0, n, b"", 1, True, "r", False, "text") for n in (1, 2)]
    await records.apply(Change(results=issued))
    first, second = await records.unsent("r", False, 0, 9)
    assert await records.latest("g", "p", 0) == second
    await records.apply(Change(sent=[first.id, second.id]))
    assert (await records.last_sent("r"), await records.unsent_counts()) == (second.id, {})
    await records.send_again("r", first.id)
    assert [(e.id, e.text) for e in await records.unsent("r", False, 0, 9)] == [(second.id, "")]


async def test_old_marks_and_log_lines_go(open_journal):
    journal = await open_journal()
    records, marks = journal.records, [entry("a", AT_US + n * QUARTER_US) for n in (0, 1)]
    notes = [Note("a", book, "e", "") for book in ("system", "calibration")] * (KEPT_LINES + 1)
    await journal.append(Commit(quarter_hour_entries=marks, notes=notes))
    await records.drop_quarter_hour_values(await records.next_quarter(0), now_us())
    assert await records.next_quarter(0) == AT_US + QUARTER_US
    assert await records.quarter_hour_floor_us() == AT_US
    kept = [await records.log("a", book, 0, 1) for book in ("system", "calibration")]
    assert [lines[0].number for lines in kept] == [2, 1]


async def write(folder, number):
    await fill(SqliteJournal(folder, []), number)


async def fill(journal, number, names="ab"):
    now = now_us()
    for name in names:
        entries, states = (
            [entry(name, AT_US + number * QUARTER_US)],
            {f"m-{name}": MeterState(name)},
        )
        change = Change({("setup", name, ""): b"%d" % number}, [Note(name, "calibration", "e", "")])
        change.results.append(Result(name, "p", number, 1, b"", 1, name == "a", "r", False, "text"))
        change.receipts.append(Receipt(name, "r", "what", now, now, 1))
        await journal.records.apply(change)
        await journal.append(Commit(now, entries, states=states, quarter_hour_entries=entries))
    await journal.close()


async def read(folder, name):
    return await found_in(SqliteJournal(folder, []), name)


async def found_in(journal, name):
    records = journal.records
    try:
        return (
            await records.document("setup", name),
            len(await records.quarter_hour_values(f"m-{name}", [AT_US, AT_US + QUARTER_US])),
            len(await records.log(name, "calibration", 0, 9)),
            sum(each.gateway == name for each in await records.unsent("r", False, 0, 9)),
            sum(each.count for each in await records.receipts(name, now_us())),
            sum(each[1] == name for each in await records.dirty_periods(9)),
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
    assert not checks.check_journal(new / "journal.db", False).problems


async def test_records_go_with_their_gateway_to_another_shard(postgres):
    journals = PostgresJournals(postgres)
    for number in (0, 1):
        await fill(await journals.open(), number)
    await shards.copy_gateways(journals.database, "h1", {"h2": {"a"}}, {"a": ["m-a"]}, ["a", "b"])
    await shards.purge_gateways(journals.database, "h1", {"a"})
    for shard, own, other in (("h1", "b", "a"), ("h2", "a", "b")):
        journal = await journals.open(shard=shard)
        assert [entry[0] for entry in (await journal.read("a", 9)).entries] == [own, own]
        assert list(await journal.meter_states()) == [f"m-{own}"]
        assert await journal.records.document("setup", other) is None
        assert await found_in(journal, own) == WHOLE
    await journals.close()


async def test_time_drops_unsent_samples_but_never_billing(journals):
    await fill(await journals.open(), 0)
    journal = await journals.open()
    while await journal.records.tidy(now_us() + 1000 * DAY_US, DAY_US):
        pass
    await journal.close()
    assert [(await found_in(await journals.open(), name))[3:5] for name in "ab"] == [(1, 0), (0, 0)]


@pytest.mark.parametrize("billing", [False, True])
async def test_a_dead_recipient_never_costs_the_series(journals, billing):
    await fill(await journals.open(["r"]), 0)
    journal = await journals.open(["r"], quota_bytes=1 << 20)
    text = "x" * (2 << 20)
    await journal.records.apply(
        Change(results=[Result("a", "q", 0, 1, b"", 1, billing, "r", False, text)])
    )
    await journal.close()
    journal = await journals.open(["r"], quota_bytes=1 << 20)
    try:
        await journal.advance("r", (await journal.read("r", 9)).upto)
        with pytest.raises(UnavailableError, match="billing") if billing else nullcontext():
            await journal.append(Commit(now_us(), [entry("a", 1)]))
        assert await journal.records.quarter_hour_values("m-a", [AT_US])
    finally:
        await journal.close()


def test_rows_that_a_backup_shares_count_once(tmp_path):
    journal, backup = tmp_path / "own" / "journal.db", tmp_path / "backup.db"
    asyncio.run(write(journal.parent, 0))
    transfer.snapshot(journal, backup)
    asyncio.run(write(journal.parent, 1))
    assert [salvage.rebuild_journal(journal, {"a"}, backup)[0] for _ in range(2)] == [2, 2]
