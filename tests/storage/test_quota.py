"""The rules of vsmgw.storage.quota, on both stores."""

from contextlib import asynccontextmanager

import pytest
from msgspec.structs import replace

from tests.storage.test_journal import entries, unread
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.times import now_us
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, Rejected
from vsmgw.storage.quota import UNLIMITED_BYTES
from vsmgw.storage.records import Change, Receipt, Result
from vsmgw.storage.sqlite.journal import SqliteJournal

QUOTA_BYTES = 1 << 20
# Each reading and each result in these tests is about this large.
KB = 1000


def counter(quarter, meter="m"):
    return ("g", meter, quarter * QUARTER_US, b"1-0:1.8.0=Wh|1")


def results(count, *, billing):
    profile = "bills" if billing else "samples"
    return [
        Result("g", profile, start_us, 1, b"", 1, billing, "r", False, "x" * KB)
        for start_us in range(count)
    ]


@pytest.fixture
def filled(journals, open_journal):
    """Gives a journal with these contents, under a quota that they may exceed."""

    async def fill(*, delivered=0, undelivered=0, samples=0, bills=0):
        journal = await journals.open(["a"])
        await journal.append(Commit(now_us(), quarter_hour_entries=[counter(1)]))
        await journal.append(Commit(now_us(), entries(0, delivered, KB)))
        await journal.advance("a", (await journal.read("a", 10**9)).upto)
        await journal.append(Commit(now_us(), entries(delivered, undelivered, KB)))
        unsent = results(samples, billing=False) + results(bills, billing=True)
        await journal.records.apply(Change(results=unsent))
        await journal.close()
        return await open_journal(["a"], quota_bytes=QUOTA_BYTES)

    return fill


async def append_one(journal):
    await journal.append(Commit(now_us(), entries(9000, 1)))


async def count_unsent(journal, *, billing):
    unsent = await journal.records.unsent("r", False, 0, 10**9)
    return len([result for result in unsent if result.billing == billing])


async def test_the_quota_evicts_only_what_every_recipient_has(open_journal):
    journal = await open_journal(quota_bytes=QUOTA_BYTES)
    sent = []
    with pytest.raises(UnavailableError, match=r"undelivered readings fill .* quota of 1 MB"):
        for start in range(0, 5000, 50):
            await journal.append(Commit(now_us(), entries(start, 50, KB)))
            sent += entries(start, 50, KB)
    page = await journal.read("a", 500)
    await journal.advance("a", page.upto)
    with pytest.raises(UnavailableError):
        await append_one(journal)
    assert await unread(journal, "b") == sent

    await journal.advance("b", page.upto, [(sent[0], "refused")])
    await append_one(journal)
    assert await unread(journal, "a") == sent[len(page.entries) :] + entries(9000, 1)
    assert sent[0] not in await journal.history("g", (0, ""), 10, 10)
    assert [each.entry for each in await journal.parked("b", 0, 10)] == sent[:1]


async def test_delivered_readings_go_before_samples(filled):
    journal = await filled(delivered=800, samples=400)
    await append_one(journal)
    assert await journal.history("g", (0, ""), 800, 1) == []
    assert await count_unsent(journal, billing=False) == 400


async def test_samples_make_room_for_readings_but_only_as_many_as_needed(filled):
    journal = await filled(undelivered=300, samples=1000, bills=50)
    await append_one(journal)
    assert 0 < await count_unsent(journal, billing=False) < 750
    assert await count_unsent(journal, billing=True) == 50
    assert len(await unread(journal, "a")) == 301
    assert await journal.records.quarter_hour_values("m", [QUARTER_US])


@pytest.mark.parametrize(
    ("undelivered", "bills", "cause"),
    [(0, 1200, "unsent results for billing"), (600, 600, "undelivered readings")],
)
async def test_bills_and_undelivered_readings_push_back(filled, undelivered, bills, cause):
    journal = await filled(undelivered=undelivered, samples=150, bills=bills)
    with pytest.raises(UnavailableError, match=f"^{cause} fill the journal's quota of 1 MB$"):
        await append_one(journal)
    assert await count_unsent(journal, billing=False) == 0
    assert await count_unsent(journal, billing=True) == bills
    assert len(await unread(journal, "a")) == undelivered
    assert await journal.records.quarter_hour_values("m", [QUARTER_US])

    unsent = await journal.records.unsent("r", False, 0, 10**9)
    await journal.records.apply(Change(sent=[result.id for result in unsent]))
    await append_one(journal)


async def send(journal, count, *, billing):
    """Leaves the records of results that were sent."""
    sent = [replace(result, text=None) for result in results(count, billing=billing)]
    await journal.records.apply(Change(results=sent))


@pytest.fixture
def opened(tmp_path):
    """Opens one SQLite journal again and again, each time under another quota."""

    @asynccontextmanager
    async def open_with(quota_bytes=QUOTA_BYTES):
        journal = SqliteJournal(tmp_path, ["a"], quota_bytes=quota_bytes)
        try:
            yield journal
        finally:
            await journal.close()

    return open_with


async def test_the_records_of_sent_samples_go_before_newer_readings(opened):
    async with opened(UNLIMITED_BYTES) as journal:
        await journal.records.apply(Change({("pointer", "g", "samples"): b"0"}))
        await send(journal, 4000, billing=False)
        await journal.append(Commit(now_us(), entries(0, 800, KB)))
        await journal.advance("a", (await journal.read("a", 10**9)).upto)
    async with opened() as journal:
        await append_one(journal)
        assert len(await journal.history("g", (0, ""), 800, 1000)) == 800
        assert await journal.quota_problems() == []
        forgotten_us = int(await journal.records.document("forgotten", "g", "samples"))
        assert await journal.records.latest("g", "samples", forgotten_us) is None
        assert await journal.records.latest("g", "samples", forgotten_us + 1)


async def fill_quarantine(journal):
    refused = [Rejected(0, "g", f"m-{n}", "t", "bad", "", bytes(4000)) for n in range(300)]
    await journal.append(Commit(now_us(), rejected=refused))


async def fill_receipts(journal):
    days = [(f"g-{number}", day * DAY_US) for number in range(50) for day in range(90)]
    receipts = [Receipt(gateway, "r", "x" * 200, at, at, 1) for gateway, at in days]
    await journal.records.apply(Change(receipts=receipts))


async def fill_logs(journal, book="system"):
    notes = [Note(f"g-{number % 3}", book, "event", "x" * 500) for number in range(2400)]
    await journal.records.apply(Change(notes=notes))


async def fill_bills(journal):
    await send(journal, 20_000, billing=True)


@pytest.mark.parametrize(
    ("fill", "lost"),
    [
        (fill_quarantine, "quarantine entries"),
        (fill_receipts, "receipts"),
        (fill_logs, "lines of the system and consumer logs"),
        (fill_bills, "the records by which late readings revise bills"),
    ],
)
async def test_everything_else_goes_before_the_series(opened, fill, lost):
    async with opened(UNLIMITED_BYTES) as journal:
        await journal.append(Commit(now_us(), quarter_hour_entries=[counter(1)]))
        await fill(journal)
    async with opened() as journal:
        await append_one(journal)
        assert await journal.records.quarter_hour_values("m", [QUARTER_US])
        assert await journal.quota_problems() == [f"it has deleted {lost}"]


async def test_a_series_that_alone_fills_the_file_loses_its_oldest_values_with_an_alarm(opened):
    async with opened() as journal:
        for quarter in range(1, 51):
            values = [counter(quarter, f"m-{number}") for number in range(1000)]
            await journal.append(Commit(now_us(), quarter_hour_entries=values))
        floor_us = await journal.records.quarter_hour_floor_us()
        assert QUARTER_US <= floor_us < 40 * QUARTER_US
        assert await journal.records.next_quarter(0) == floor_us + QUARTER_US
    async with opened(2 * QUOTA_BYTES) as journal:
        assert await journal.quota_problems() == []
    async with opened() as journal:
        await journal.records.tidy(now_us() + 49 * DAY_US, 50 * DAY_US)
        (problem,) = await journal.quota_problems()
        assert "billing series" in problem
        await journal.records.tidy(now_us() + 51 * DAY_US, 50 * DAY_US)
        assert await journal.quota_problems() == []


async def test_a_calibration_log_beyond_the_quota_stays_whole_and_stops_no_acks(opened):
    async with opened(UNLIMITED_BYTES) as journal:
        await fill_logs(journal, "calibration")
    async with opened() as journal:
        for _ in range(2):
            await append_one(journal)
            with pytest.raises(UnavailableError, match="undelivered readings"):
                await append_one(journal)
            await journal.advance("a", (await journal.read("a", 10)).upto)
        assert len(await journal.records.log("g-0", "calibration", 0, 1000)) == 800
        assert "calibration logs" in (await journal.quota_problems())[-1]
