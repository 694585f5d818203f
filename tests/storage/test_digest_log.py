"""A SQLite journal knows every committed digest after a crash, though it seldom writes a state."""

import asyncio
import random
import shutil
from contextlib import closing

import pytest

from vsmgw.gateway.lmn.meter_states import Sender
from vsmgw.metering.periods import MINUTE_US, SECOND_US
from vsmgw.storage.data_files import JOURNAL_FILE
from vsmgw.storage.digests import MIN_DIGESTS, SAVE_EVERY_MESSAGES, add_digests
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Commit, MeterState
from vsmgw.storage.sqlite import digest_log, salvage, transfer
from vsmgw.storage.sqlite.database import connect
from vsmgw.storage.sqlite.journal import SqliteJournal

START_US = 1_800_000_000 * SECOND_US


class Host:
    """Meters whose readings leave digests, and a journal."""

    def __init__(self, folder):
        self.journal = SqliteJournal(folder / "running", [])
        self.senders = [Sender(f"m{number}", MeterState("g")) for number in range(4)]
        self.now_us = START_US
        self.saved_states = 0
        self._folder = folder
        self._random = random.Random(1)

    async def take(self, senders):
        self.now_us += SECOND_US
        commit = Commit(self.now_us, digests=[])
        for sender in senders:
            digest = self._random.randbytes(8)
            sender.state.seen_us = self.now_us
            sender.state.stamped_us = self.now_us + 1
            add_digests(sender.state, digest, self.now_us)
            sender.save_digests(digest, commit)
        self.saved_states += len(commit.states)
        await self.journal.append(commit)

    def crashed(self):
        """A folder with what a kill would leave."""
        folder = self._folder / "crashed"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        transfer.snapshot(self.journal.database.path, folder / JOURNAL_FILE)
        return folder

    def remembered(self):
        return essentials({each.meter: each.state for each in self.senders if each.state.digests})

    async def logged(self):
        return await self.journal.database.value("SELECT total(count) FROM digests")


def essentials(states):
    return {
        meter: (state.digests, state.digest_blocks, state.stamped_us, state.seen_us)
        for meter, state in states.items()
    }


async def stored_in(folder):
    journal = SqliteJournal(folder, [])
    try:
        return essentials(await journal.meter_states())
    finally:
        await journal.close()


@pytest.fixture
async def host(tmp_path):
    host = Host(tmp_path)
    yield host
    await host.journal.close()


async def test_any_crash_leaves_all_digests_and_the_table_stays_short(host):
    source = random.Random(2)
    first, *others = host.senders
    messages = 0
    for number in range(MIN_DIGESTS + 50):
        # The first meter falls silent early, with digests that are in no saved state.
        senders = source.choices(others, k=3) + [first] * (number < 10)
        messages += len(senders)
        await host.take(senders)
        if number % 10 == 0:
            await host.journal.maintain(host.now_us)
            assert await host.logged() <= SAVE_EVERY_MESSAGES * len(host.senders) + 4
        if number % 40 == 0:
            assert await stored_in(host.crashed()) == host.remembered()
    assert await stored_in(host.crashed()) == host.remembered()
    assert host.saved_states <= messages / SAVE_EVERY_MESSAGES + len(host.senders)


async def test_old_rows_go_into_the_states(host):
    for _ in range(5):
        await host.take(host.senders)
    await host.journal.maintain(host.now_us)
    assert await host.logged() == 16
    await host.journal.maintain(host.now_us + 21 * MINUTE_US)
    assert await host.logged() == 0
    assert essentials(await host.journal.meter_states()) == host.remembered()


async def test_new_rows_are_not_folded_early_after_an_erasure_has_emptied_the_table(host):
    for _ in range(SAVE_EVERY_MESSAGES + 5):
        await host.take(host.senders)
    await host.journal.maintain(host.now_us)
    with closing(connect(host.journal.database.path)) as db:
        digest_log.fold_all(db)
    for _ in range(5):
        await host.take(host.senders)
        await host.journal.maintain(host.now_us)
    assert await host.logged() == 20
    assert await stored_in(host.crashed()) == host.remembered()


async def test_a_salvage_finds_them(host):
    for _ in range(5):
        await host.take(host.senders)
    folder = host.crashed()
    await asyncio.to_thread(salvage.rebuild_journal, folder / JOURNAL_FILE, {"g"})
    assert await stored_in(folder) == host.remembered()


async def test_a_damaged_row_is_reported(host):
    for _ in range(2):
        await host.take(host.senders)
    folder = host.crashed()
    with closing(connect(folder / JOURNAL_FILE)) as db:
        db.execute("UPDATE digests SET entries = x'c1'")
    with pytest.raises(DamagedError, match="digests"):
        await stored_in(folder)
