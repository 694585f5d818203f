import asyncio

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from vsmgw.metering.times import now_us
from vsmgw.storage import journal_index
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Commit, Rejected
from vsmgw.storage.sqlite.journal import SqliteJournal

DAY_S = 86400


def entries(start, count, size=10):
    return [("g", "m", time, bytes(size)) for time in range(start, start + count)]


async def unread(journal, recipient):
    return (await journal.read(recipient, 10**9)).entries


async def test_each_commit_is_synced(tmp_path):
    journal = SqliteJournal(tmp_path, [])
    modes = await journal.database.write(
        lambda db: [db.execute(f"PRAGMA {p}").fetchone() for p in ("journal_mode", "synchronous")]
    )
    await journal.close()
    assert modes == [("wal",), (2,)]


async def test_the_quota_evicts_only_what_every_recipient_has(open_journal):
    journal, sent = await open_journal(quota_bytes=1 << 20), []
    with pytest.raises(UnavailableError, match="quota"):
        for start in range(0, 5000, 50):
            await journal.append(Commit(now_us(), new := entries(start, 50, 1000)))
            sent += new
    page = await journal.read("a", 500)
    await journal.advance("a", page.upto)
    with pytest.raises(UnavailableError):
        await journal.append(Commit(now_us(), entries(9000, 1)))
    assert await unread(journal, "b") == sent
    await journal.advance("b", page.upto, [(sent[0], "refused")])
    await journal.append(Commit(now_us(), last := entries(9000, 1)))
    assert await unread(journal, "a") == sent[len(page.entries) :] + last
    assert sent[0] not in await journal.history("g", (0, ""), 10, 10)
    assert [each.entry for each in await journal.parked("b", 0, 10)] == sent[:1]


async def test_retention_takes_only_what_is_old_and_delivered(open_journal):
    journal = await open_journal(retention_s=DAY_S)
    for time, received_us in enumerate([0, 0, now_us()]):
        await journal.append(Commit(received_us, entries(time, 1)))
    for limit, kept in ((0, [0, 1, 2]), (9, [2])):
        for recipient in "ab":
            await journal.advance(recipient, (await journal.read(recipient, limit)).upto)
        while await journal.maintain():
            pass
        assert [entry[2] for entry in await journal.history("g", (0, ""), 9, 9)] == kept


async def test_the_quarantine_is_bounded_and_keeps_the_quiet_meters_evidence(
    journals, open_journal
):
    journal = await open_journal()

    async def kept(meters):
        rejected = [
            Rejected(n, "g", meter, "t\0", "junk", "", b"") for n, meter in enumerate(meters)
        ]
        await journal.append(Commit(rejected=rejected))
        return [each.meter for each in await journals.rejected(journal)]

    assert await kept(["quiet", *["noisy"] * 3000]) == ["quiet", *["noisy"] * 200]
    assert await kept(map(str, range(3000))) == list(map(str, range(1000, 3000)))


@pytest.mark.parametrize(
    "change",
    ["UPDATE log SET entries = substr(entries, 2) WHERE seq = 2", "DELETE FROM log WHERE seq = 2"],
)
async def test_a_changed_or_missing_row_is_not_passed_on(journals, open_journal, change):
    journal = await journals.open()
    for time in range(3):
        await journal.append(Commit(0, entries(time, 1)))
    await journal.close()
    await journals.tamper(change)
    with pytest.raises(DamagedError):
        await unread(await open_journal(), "a")


async def test_a_lost_file_is_not_taken_for_a_new_journal(tmp_path):
    await SqliteJournal(tmp_path, ["a"]).close()
    (tmp_path / "journal.db").unlink()
    with pytest.raises(DamagedError, match="missing or empty"):
        SqliteJournal(tmp_path, ["a"])


some_entries = st.lists(
    st.tuples(st.sampled_from(["g/m", "g/n", "h/o"]), st.integers(0, 6), st.binary(max_size=1)).map(
        lambda drawn: (*drawn[0].split("/"), *drawn[1:])
    ),
    min_size=1,
    max_size=4,
)


class JournalAgainstLists(RuleBasedStateMachine):
    """The model is a list of all entries, with how many of them were delivered and evicted."""

    def __init__(self, journals):
        super().__init__()
        self.journals, self.loop = journals, asyncio.new_event_loop()
        self.do = self.loop.run_until_complete
        self.log, self.parked, self.delivered, self.evicted = [], [], 0, 0
        self.open(1e10)
        self.marks = {0: self.do(self.journal.read("a", 0)).after}

    def open(self, retention_s):
        self.journal = self.do(self.journals.open(["a"], retention_s=retention_s))
        self.expiring = retention_s < 0

    def teardown(self):
        self.do(self.journal.close())
        self.do(self.journals.close())
        self.loop.close()

    @rule(new=some_entries)
    def append(self, new):
        self.do(self.journal.append(Commit(now_us(), new)))
        self.log += new

    @rule(limit=st.integers(1, 6), refuse=st.booleans())
    def deliver(self, limit, refuse):
        page = self.do(self.journal.read("a", limit))
        assert page.first == (self.delivered == self.evicted)
        assert len(page.entries) >= min(limit, len(self.log) - self.delivered)
        refused = page.entries if refuse else []
        self.do(self.journal.advance("a", page.upto, [(entry, "no") for entry in refused]))
        self.parked = list(dict.fromkeys(self.parked + refused))
        self.delivered += len(page.entries)
        self.marks[self.delivered] = page.upto

    @rule(data=st.data())
    def rewind(self, data):
        to = data.draw(st.sampled_from([n for n in self.marks if n <= self.delivered]))
        self.do(self.journal.advance("a", self.marks[to]))
        self.delivered = max(to, self.evicted)

    @rule(count=st.integers(1, 3))
    def unpark(self, count):
        self.do(self.journal.unpark("a", self.do(self.journal.parked("a", 0, count))))
        self.log, self.parked = self.log + self.parked[:count], self.parked[count:]

    @rule()
    def maintain(self):
        while self.do(self.journal.maintain()):
            pass
        self.evicted = self.delivered if self.expiring else self.evicted

    @rule(retention_s=st.sampled_from([1e10, -DAY_S]))
    def reopen(self, retention_s):
        before = self.journal.id
        self.do(self.journal.close())
        self.open(retention_s)
        assert self.journal.id == before

    @invariant()
    def nothing_undelivered_is_lost(self):
        assert self.do(unread(self.journal, "a")) == self.log[self.delivered :]
        assert [each.entry for each in self.do(self.journal.parked("a", 0, 999))] == self.parked
        backlog = self.do(self.journal.backlog("a"))
        assert backlog.readings == len(self.log) - self.delivered
        assert backlog.parked == len(self.parked)

    @invariant()
    def history_has_the_first_of_each_reading(self):
        first = {(e[2], e[1]): e for e in reversed(self.log[self.evicted :]) if e[0] == "g"}
        found, after = [], (1, "")
        while page := self.do(self.journal.history("g", after, 6, 2)):
            found, after = found + page, (page[-1][2], page[-1][1])
        assert found == [first[key] for key in sorted(first) if 1 <= key[0] < 6]


def test_the_journal_behaves_like_its_model(monkeypatch, new_journals):
    monkeypatch.setattr(journal_index, "SEGMENT_READINGS", 3)
    run_state_machine_as_test(
        lambda: JournalAgainstLists(new_journals()),
        settings=settings(max_examples=12, stateful_step_count=30),
    )
