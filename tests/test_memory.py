"""The stand-ins of tests/memory.py behave as the real parts do."""

import asyncio
import time

import pytest

from tests.memory import FakeClock, MemoryJournal, packed
from vsmgw.metering.logbook import Note
from vsmgw.metering.times import now_us
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, MeterState
from vsmgw.storage.sqlite.journal import SqliteJournal


async def test_timers_fire_in_order_and_only_when_they_are_due():
    fired = []
    with FakeClock(start_us=0) as clock:
        for delay_s in (86400, 1, 86401):
            asyncio.get_running_loop().call_later(delay_s, lambda: fired.append(now_us()))
        await clock.advance(86400)
        assert fired == [1_000_000, 86400_000_000]
    assert time.time() > 1e9


async def observe(journal):
    entries = [("g", "m", time_us, b"1-0:1.8.0=Wh|%d" % time_us) for time_us in (2, 1, 2)]
    note = Note("g", "system", "started", "")
    await journal.append(
        Commit(7, entries[:1], states=packed({"m": MeterState("g")}), notes=[note])
    )
    await journal.append(Commit(8, entries[1:], quarter_hour_entries=entries[1:2]))
    page = await journal.read("a", 9)
    await journal.advance("a", 1, [(entries[0], "refused")] * 2)
    backlog = await journal.backlog("a")
    parked = await journal.parked("a", 0, 9)
    await journal.unpark("a", parked)
    # A row has a few bytes of its own.
    assert 60 <= page.size_bytes <= 70
    page.size_bytes = 0
    seen = [page, backlog, parked, (await journal.read("a", 9)).entries]
    seen.append(await journal.history("g", (0, ""), 9, 9))
    seen.append(await journal.meter_states())
    seen.append(await journal.records.quarter_hour_values("m", [0]))
    seen.append([line.event for line in await journal.records.log("g", "system", 0, 9)])
    await journal.close()
    return seen


async def test_the_journal_answers_as_sqlite_does(tmp_path):
    assert await observe(MemoryJournal(["a"])) == await observe(SqliteJournal(tmp_path, ["a"]))


async def test_a_broken_journal_stores_nothing():
    journal = MemoryJournal()
    journal.problem = "the disk is full"
    with pytest.raises(UnavailableError, match="full"):
        await journal.append(Commit(0, [("g", "m", 1, b"")]))
    assert journal.entries == []
    await journal.close()
