"""The index gives what a scan of the log gives, for work that does not grow with the log."""

import asyncio
import random
from collections import Counter

import pytest

from tests.storage.journals import PostgresJournals, shorten_segments
from vsmgw.metering.erasure import Erasure
from vsmgw.metering.periods import DAY_US, MINUTE_US
from vsmgw.metering.times import MAX_US
from vsmgw.storage.erasure.journal import JournalEraser
from vsmgw.storage.journal import Commit
from vsmgw.storage.journal_index import catalogue, segment
from vsmgw.storage.log_rows import Row
from vsmgw.storage.postgres.journal_index import PostgresIndexTables
from vsmgw.storage.sqlite.journal_index import SqliteIndexTables

START_US = 20_000 * DAY_US
GATEWAYS = [f"g{number}" for number in range(5)]


async def maintain(journal, proven_us=0):
    while await journal.maintain(proven_us):
        pass


def minute_us(minute):
    return START_US + minute * MINUTE_US


async def erase(journals, erasure):
    def work():
        with journals.tables() as tables:
            eraser = JournalEraser(tables, [erasure], {erasure.gateway: []})
            eraser.erase(lambda _: None)
            eraser.mark(erasure)

    await asyncio.to_thread(work)


async def stored_spans(journals):
    def work():
        with journals.tables() as tables:
            return tables.sql.rows("SELECT gateway, first_us, seqs FROM spans")

    return await asyncio.to_thread(work)


def scan(log, gateway, after, before_us):
    first = {}
    for _, entry in log:
        its_gateway, meter, time_us, _ = entry
        if its_gateway == gateway and after < (time_us, meter) and time_us < before_us:
            first.setdefault((time_us, meter), entry)
    return [first[key] for key in sorted(first)]


class Town:
    """Does random things to a journal, and the same to a list of (received, entry)."""

    def __init__(self, journals, seed):
        self.journals = journals
        self.random = random.Random(seed)
        self.log = []
        self.minute = 0
        self.replicas = []

    async def restart(self):
        await self.close()
        count = 2 if isinstance(self.journals, PostgresJournals) else 1
        self.replicas = [await self.journals.open(["a"], retention_s=0) for _ in range(count)]

    async def close(self):
        for journal in self.replicas:
            await journal.close()

    def any_time_us(self):
        off_by = self.random.choice([0] * 8 + [-1, -10, -40, 10, 40, -(10**6), 10**6])
        return minute_us(self.minute + off_by)

    def any_entry(self):
        choice = self.random.choice
        return choice(GATEWAYS), choice("mn"), self.any_time_us(), self.random.randbytes(3)

    async def append(self):
        self.minute += self.random.choice([0, 1, 10])
        entries = [self.any_entry() for _ in range(self.random.randint(1, 8))]
        await self.random.choice(self.replicas).append(Commit(minute_us(self.minute), entries))
        self.log += [(minute_us(self.minute), entry) for entry in entries]

    async def maintain(self):
        await maintain(self.random.choice(self.replicas))

    async def expire(self):
        leader = self.replicas[0]
        await leader.advance("a", await leader.tail())
        proven_us = minute_us(self.minute - self.random.randint(0, 100))
        await maintain(leader, proven_us)
        self.log = [(at_us, entry) for at_us, entry in self.log if at_us >= proven_us]

    async def erase(self):
        erasure = Erasure(self.random.choice(GATEWAYS), minute_us(self.minute - 5))
        await erase(self.journals, erasure)
        self.log = [
            (at_us, (gateway, meter, time_us, body))
            for at_us, (gateway, meter, time_us, body) in self.log
            if gateway != erasure.gateway or time_us >= erasure.before_us
        ]

    async def roll_back(self):
        """Release 0.1.0 stores no summaries."""
        await self.journals.tamper("DELETE FROM spans WHERE gateway = ''")
        await self.restart()

    async def compare(self):
        journal = self.random.choice(self.replicas)
        from_us = self.any_time_us() - self.random.choice([0, 30 * MINUTE_US])
        before_us = self.random.choice([from_us + MINUTE_US, from_us + 50 * MINUTE_US, MAX_US])
        after = (from_us, self.random.choice(["", "m"]))
        limit = self.random.choice([1, 5, 10_000])
        for gateway in self.random.sample(GATEWAYS, 2):
            expected = scan(self.log, gateway, after, before_us)[:limit]
            assert await journal.history(gateway, after, before_us, limit) == expected

        found = await journal.histories(GATEWAYS, from_us, before_us, limit)
        whole = GATEWAYS if limit == 10_000 else GATEWAYS[: len(found)]
        assert found == {each: scan(self.log, each, (from_us, ""), before_us) for each in whole}
        assert sum(map(len, found.values())) <= limit


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 3))]
)
async def test_it_finds_what_a_scan_finds(journals, monkeypatch, seed):
    shorten_segments(monkeypatch, 25)
    monkeypatch.setattr(catalogue, "_MAX_STRAYS", 2)
    town = Town(journals, seed)
    weights = {
        town.append: 60,
        town.maintain: 15,
        town.expire: 3,
        town.erase: 2,
        town.restart: 2,
        town.roll_back: 1,
    }
    await town.restart()
    try:
        for act in town.random.choices(
            list(weights), list(weights.values()), k=200 if seed else 80
        ):
            await act()
            if town.random.random() < 0.6:
                await town.compare()
    finally:
        await town.close()


@pytest.fixture
def work(monkeypatch):
    """Counts the rows that are decoded, and the spans that are looked up."""
    counts = Counter()
    entries = Row.entries

    def counted_entries(row):
        counts["rows"] += 1
        return entries(row)

    def counted(spans):
        def counted_spans(tables, segments, gateways, *times):
            counts["spans"] += len(segments) * len(gateways)
            return spans(tables, segments, gateways, *times)

        return counted_spans

    monkeypatch.setattr(Row, "entries", counted_entries)
    for tables in (SqliteIndexTables, PostgresIndexTables):
        monkeypatch.setattr(tables, "spans", counted(tables.spans))
    return counts


async def fill(journal, minutes):
    """A row each minute. One gateway's clock is a year ahead, and one's a year behind."""
    for minute in minutes:
        time_us = minute_us(minute)
        entries = [(gateway, "m", time_us, b"") for gateway in GATEWAYS]
        entries.append(("ahead", "m", time_us + 365 * DAY_US, b""))
        entries.append(("behind", "m", time_us - 365 * DAY_US, b""))
        await journal.append(Commit(time_us, entries))


async def work_for_minute(journal, work, minute):
    question = ("g1", (minute_us(minute), ""), minute_us(minute + 1), 9)
    await journal.history("g0", (0, ""), 0, 1)
    work.clear()
    assert len(await journal.history(*question)) == 1
    return dict(work)


@pytest.mark.parametrize("minutes", [9, 69])
async def test_a_query_costs_the_same_however_many_segments_there_are(
    journals, open_journal, monkeypatch, work, minutes
):
    shorten_segments(monkeypatch, 3 * 7)
    replicas = [await open_journal()]
    if isinstance(journals, PostgresJournals):
        replicas.append(await open_journal())
    await fill(replicas[0], range(minutes + 2))
    await maintain(replicas[0])
    for journal in replicas:
        assert await work_for_minute(journal, work, minutes + 1) == {"rows": 1}
        assert await work_for_minute(journal, work, minutes - 1) == {"rows": 3, "spans": 1}
        assert await work_for_minute(journal, work, 4) == {"rows": 3, "spans": 1}


async def test_the_unindexed_end_is_read_once(open_journal, work):
    journal = await open_journal()
    await fill(journal, range(50))
    for gateway in GATEWAYS:
        assert len(await journal.history(gateway, (minute_us(49), ""), MAX_US, 9)) == 1
    assert work == {"rows": 50 + len(GATEWAYS)}


async def test_gateways_that_are_asked_for_together_share_their_rows(open_journal, work):
    journal = await open_journal()
    await fill(journal, range(10))
    await work_for_minute(journal, work, 0)
    work.clear()
    found = await journal.histories(GATEWAYS, minute_us(0), minute_us(10), 45)
    assert list(map(len, found.values())) == [10] * 4
    assert work == {"rows": 10}


async def test_segments_without_a_summary_get_one(journals, open_journal, monkeypatch, work):
    shorten_segments(monkeypatch, 3 * 7)
    journal = await journals.open()
    await fill(journal, range(12))
    await maintain(journal)
    await journal.close()
    await journals.tamper("DELETE FROM spans WHERE gateway = ''")
    journal = await open_journal()
    assert await work_for_minute(journal, work, 4) == {"rows": 3, "spans": 4}
    for _ in range(4):
        await maintain(journal)
    assert await work_for_minute(journal, work, 4) == {"rows": 3, "spans": 1}


async def test_a_town_stores_one_span_for_many_readings(journals, open_journal, monkeypatch):
    monkeypatch.setattr(segment, "SEGMENT_READINGS", 100)
    journal = await open_journal()
    for time_us in range(2 * segment.SPAN_READINGS):
        await journal.append(Commit(0, [(f"g{n}", "m", time_us, b"") for n in range(100)]))
    await maintain(journal)
    assert len(await stored_spans(journals)) == 2 * (100 + 1)


async def test_the_index_keeps_no_trace_of_erased_readings(journals, open_journal, monkeypatch):
    shorten_segments(monkeypatch, 3 * 7)
    journal = await open_journal()
    await fill(journal, range(5))
    await maintain(journal)
    # Now one segment is stored, and the next is in memory.
    await journal.history("behind", (0, ""), MAX_US, 9)
    assert "behind" in str(await stored_spans(journals))
    await erase(journals, Erasure("behind", START_US))
    await journal.append(Commit(0, [("g0", "m", minute_us(5), b"")] * 21))
    await maintain(journal)
    spans = await stored_spans(journals)
    assert [gateway for gateway, _, _ in spans].count("g0") == 2
    assert "behind" not in str(spans)


@pytest.mark.parametrize("new_journals", ["postgres"], indirect=True)
async def test_an_erasure_spares_a_stray_in_another_shard_s_segment_of_the_same_number(
    journals, open_journal, monkeypatch
):
    """A gateway that has moved has spans in both shards."""
    shorten_segments(monkeypatch, 3 * 7)
    for shard, minutes in (("h2", range(3)), ("h1", range(100, 103))):
        journal = await journals.open(shard=shard)
        await fill(journal, minutes)
        await maintain(journal)
        await journal.close()
    kept_from_us = minute_us(50) + 365 * DAY_US
    await erase(journals, Erasure("ahead", kept_from_us))
    journal = await open_journal()
    assert len(await journal.history("ahead", (kept_from_us, ""), MAX_US, 9)) == 3


@pytest.mark.parametrize("new_journals", ["postgres"], indirect=True)
async def test_it_forgets_rows_that_a_restore_has_taken(journals, open_journal):
    journal = await open_journal()
    await fill(journal, range(2))
    assert len(await journal.history("g0", (0, ""), MAX_US, 9)) == 2
    await journals.tamper("DELETE FROM log WHERE seq > 7")
    await journals.tamper("UPDATE shards SET tail = 7")
    await fill(journal, [5])
    assert len(await journal.history("g0", (minute_us(5), ""), MAX_US, 9)) == 1


@pytest.mark.parametrize("new_journals", ["sqlite"], indirect=True)
async def test_sqlite_takes_no_more_steps_in_a_longer_log(open_journal, monkeypatch, work):
    shorten_segments(monkeypatch, 3 * 7)
    journal = await open_journal()

    def count_step():
        work["steps"] += 1

    await journal.database.read(lambda db: db.set_progress_handler(count_step, 1))
    counts = []
    for minutes in (range(9), range(9, 69)):
        await fill(journal, minutes)
        await maintain(journal)
        await work_for_minute(journal, work, minutes[-1])
        counts.append(await work_for_minute(journal, work, minutes[-1]))
    short, long = counts
    assert short["steps"] > 0
    assert long == short
