"""The journal's contract, on every store. test_quota.py has the rules at the quota."""

import asyncio

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.memory import packed
from tests.storage.journals import also_in_memory, shorten_segments
from vsmgw.metering.times import now_us
from vsmgw.storage import quota
from vsmgw.storage.errors import DamagedError
from vsmgw.storage.journal import Commit, MeterState, Rejected
from vsmgw.storage.sqlite.database import scalar
from vsmgw.storage.sqlite.journal import SqliteJournal

DAY_S = 86400


def entries(start, count, size=10):
    return [("g", "m", time_us, bytes(size)) for time_us in range(start, start + count)]


async def unread(journal, recipient):
    return (await journal.read(recipient, 10**9)).entries


async def maintain(journal):
    while await journal.maintain(now_us()):
        pass


async def test_each_commit_is_synced(tmp_path):
    journal = SqliteJournal(tmp_path, [])
    assert await journal.database.write(scalar, "PRAGMA journal_mode") == "wal"
    assert await journal.database.write(scalar, "PRAGMA synchronous") == 2
    await journal.close()


async def test_retention_takes_only_what_is_old_and_delivered(open_journal):
    journal = await open_journal(retention_s=DAY_S)
    await journal.append(Commit(0, entries(0, 1)))
    await journal.append(Commit(0, entries(1, 1)))
    await journal.append(Commit(now_us(), entries(2, 1)))
    await maintain(journal)
    assert await journal.history("g", (0, ""), 9, 9) == entries(0, 3)

    for recipient in "ab":
        page = await journal.read(recipient, 9)
        await journal.advance(recipient, page.upto)
    await maintain(journal)
    assert await journal.history("g", (0, ""), 9, 9) == entries(2, 1)


@also_in_memory
async def test_a_meters_latest_state_is_kept(open_journal):
    journal = await open_journal()
    await journal.append(Commit(states=packed({"m": MeterState("g"), "n": MeterState("g")})))
    await journal.append(Commit(states=packed({"m": MeterState("g", rests={"sml": b"\x1b"})})))
    assert await journal.meter_states() == {
        "m": MeterState("g", rests={"sml": b"\x1b"}),
        "n": MeterState("g"),
    }


async def test_the_quarantine_is_bounded_and_keeps_the_quiet_meters_evidence(
    journals, open_journal
):
    journal = await open_journal()

    async def kept_after_junk_from(meters):
        rejected = [Rejected(0, "g", meter, "t\0", "junk", "", b"") for meter in meters]
        await journal.append(Commit(rejected=rejected))
        with journals.reader() as reader:
            return [each.meter for each in reader.quarantine()]

    assert await kept_after_junk_from(["quiet"] + ["noisy"] * 3000) == ["quiet"] + ["noisy"] * 200
    many_meters = [str(number) for number in range(3000)]
    assert await kept_after_junk_from(many_meters) == many_meters[1000:]


async def test_a_reader_sees_what_is_not_forwarded_yet(journals):
    journal = await journals.open(["a"])
    await journal.append(Commit(now_us(), entries(0, 2)))
    page = await journal.read("a", 9)
    await journal.advance("a", page.upto, [(page.entries[0], "refused")])
    await journal.append(Commit(now_us(), entries(2, 3)))
    await journal.close()
    with journals.reader() as reader:
        assert list(reader.unforwarded("h1")) == entries(2, 3)
        assert reader.backlog(["h1"]) == 4


@pytest.mark.parametrize(
    "change",
    ["UPDATE log SET entries = substr(entries, 2) WHERE seq = 2", "DELETE FROM log WHERE seq = 2"],
)
async def test_a_changed_or_missing_row_is_not_passed_on(journals, open_journal, change):
    journal = await journals.open()
    for time_us in range(3):
        await journal.append(Commit(0, entries(time_us, 1)))
    await journal.close()
    await journals.tamper(change)
    with pytest.raises(DamagedError):
        await unread(await open_journal(), "a")


async def test_a_lost_file_is_not_taken_for_a_new_journal(tmp_path):
    await SqliteJournal(tmp_path, ["a"]).close()
    (tmp_path / "journal.db").unlink()
    with pytest.raises(DamagedError, match="missing or empty"):
        SqliteJournal(tmp_path, ["a"])


@st.composite
def an_entry(draw):
    """There are few, so that they repeat."""
    gateway, meter = draw(st.sampled_from([("g", "m"), ("g", "n"), ("h", "o")]))
    return gateway, meter, draw(st.integers(0, 6)), draw(st.binary(max_size=1))


class JournalAgainstLists(RuleBasedStateMachine):
    """The model is a list of all entries, with how many of them were delivered and dropped."""

    def __init__(self, journals):
        super().__init__()
        self.journals = journals
        self.loop = asyncio.new_event_loop()
        self.do = self.loop.run_until_complete
        self.log = []
        self.parked = []
        self.delivered = 0
        self.dropped = 0
        self.everything_expires = False
        self.journal = self.do(journals.open(["a"]))
        # By how many entries lie before them.
        self.cursors = {0: self.do(self.journal.read("a", 0)).after}

    def teardown(self):
        self.do(self.journal.close())
        self.do(self.journals.close())
        self.loop.close()

    @rule(new=st.lists(an_entry(), min_size=1, max_size=4))
    def append(self, new):
        self.do(self.journal.append(Commit(now_us(), new)))
        self.log += new

    @rule(limit=st.integers(1, 6), refuse=st.booleans())
    def deliver(self, limit, refuse):
        page = self.do(self.journal.read("a", limit))
        assert page.first == (self.delivered == self.dropped)
        assert len(page.entries) >= min(limit, len(self.log) - self.delivered)
        refused = page.entries if refuse else []
        self.do(self.journal.advance("a", page.upto, [(entry, "no") for entry in refused]))
        self.parked = list(dict.fromkeys(self.parked + refused))
        self.delivered += len(page.entries)
        self.cursors[self.delivered] = page.upto

    @rule(data=st.data())
    def rewind(self, data):
        to = data.draw(
            st.sampled_from([count for count in self.cursors if count <= self.delivered])
        )
        self.do(self.journal.advance("a", self.cursors[to]))
        self.delivered = max(to, self.dropped)

    @rule(count=st.integers(1, 3))
    def unpark(self, count):
        delivered = self.do(self.journal.parked("a", 0, count))
        self.do(self.journal.unpark("a", delivered))
        self.log += self.parked[:count]
        del self.parked[:count]

    @rule()
    def maintain(self):
        self.do(maintain(self.journal))
        if self.everything_expires:
            self.dropped = self.delivered

    @precondition(lambda self: self.journals.is_durable)
    @rule(everything_expires=st.booleans())
    def reopen(self, everything_expires):
        id_before = self.journal.id
        self.do(self.journal.close())
        retention_s = -DAY_S if everything_expires else quota.FOREVER_S
        self.journal = self.do(self.journals.open(["a"], retention_s=retention_s))
        self.everything_expires = everything_expires
        assert self.journal.id == id_before

    @invariant()
    def nothing_undelivered_is_lost(self):
        undelivered = self.log[self.delivered :]
        assert self.do(unread(self.journal, "a")) == undelivered
        assert self.journal.has_news("a") == bool(undelivered)
        assert [each.entry for each in self.do(self.journal.parked("a", 0, 999))] == self.parked
        backlog = self.do(self.journal.backlog("a"))
        assert backlog.readings == len(undelivered)
        assert backlog.parked == len(self.parked)

    @invariant()
    def history_has_the_first_of_each_reading(self):
        expected = {}
        for entry in self.log[self.dropped :]:
            gateway, meter, time_us, _ = entry
            if gateway == "g" and 1 <= time_us < 6:
                expected.setdefault((time_us, meter), entry)
        found = []
        after = (1, "")
        while page := self.do(self.journal.history("g", after, 6, 2)):
            found += page
            _, meter, time_us, _ = page[-1]
            after = (time_us, meter)
        assert found == [expected[key] for key in sorted(expected)]


@also_in_memory
def test_the_journal_behaves_like_its_model(monkeypatch, new_journals):
    shorten_segments(monkeypatch, 3)
    run_state_machine_as_test(
        lambda: JournalAgainstLists(new_journals()),
        settings=settings(max_examples=12, stateful_step_count=30),
    )
