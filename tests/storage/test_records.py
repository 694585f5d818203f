"""The contract of a gateway's records, and how they move with it."""

import asyncio
import random
from typing import NamedTuple

import pytest

from tests.memory import packed
from tests.storage.journals import PostgresJournals, also_in_memory
from vsmgw.metering.logbook import KEPT_LINES, Note
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.times import now_us
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, MeterState
from vsmgw.storage.postgres import transfer as postgres_transfer
from vsmgw.storage.record_rows import lead_in_entries
from vsmgw.storage.records import Change, Receipt, Result
from vsmgw.storage.sqlite import checks, salvage, transfer
from vsmgw.storage.sqlite.journal import SqliteJournal

AT_US = 2_000_000 * QUARTER_US


def entry(gateway, time_us):
    body = b"1-0:16.7.0=W,1-0:1.8.0=Wh|5,%d" % (time_us % 10**9)
    return (gateway, f"m-{gateway}", time_us, body)


@also_in_memory
async def test_the_nearest_reading_wins_in_any_order(open_journal):
    journal = await open_journal()
    source = random.Random(1)
    for gateway in map(str, range(30)):
        offsets_us = [source.randrange(-9, 10) * 10**6 for _ in range(6)]
        entries = [entry(gateway, AT_US + offset_us) for offset_us in offsets_us]
        await journal.append(Commit(quarter_hour_entries=entries[:3]))
        await journal.append(Commit(quarter_hour_entries=entries[3:]))
        nearest_us = min(offsets_us, key=lambda offset_us: (abs(offset_us), offset_us))
        (value,) = await journal.records.quarter_hour_values(f"m-{gateway}", [AT_US])
        assert value.time_us == AT_US + nearest_us


@also_in_memory
async def test_the_last_reading_leads_in_to_a_quarter_hour_and_is_no_value_of_it(open_journal):
    records = (await open_journal()).records
    for seconds_before in (300, 20, 600, 5):
        entries = lead_in_entries([entry("g", AT_US - seconds_before * 10**6)])
        await records.add_quarter_hour_values(now_us(), entries)
    (lead_in,) = await records.lead_ins("m-g", [AT_US])
    assert lead_in == (AT_US, AT_US - 20 * 10**6, b"1-0:1.8.0=Wh|980000000")
    assert await records.quarter_hour_values("m-g", [AT_US]) == []


def test_a_migration_takes_the_lead_ins_of_its_last_readings_along(tmp_path):
    async def add(entries):
        journal = SqliteJournal(tmp_path, [])
        await journal.records.apply(Change({("samples", "a", ""): b"60000000"}))
        await journal.append(Commit(now_us(), entries))
        await journal.close()

    async def lead_in_counts():
        journal = SqliteJournal(tmp_path / "new", [])
        found = [await journal.records.lead_ins(meter, [AT_US]) for meter in ("m-a", "m-b")]
        await journal.close()
        return list(map(len, found))

    files = (tmp_path / "journal.db", tmp_path / "new" / "journal.db")
    (tmp_path / "new").mkdir()
    asyncio.run(add([entry("a", AT_US - DAY_US)]))
    transfer.snapshot(*files)
    asyncio.run(add([entry(gateway, AT_US - 20 * 10**6) for gateway in "ab"]))
    transfer.catch_up(*files)
    assert asyncio.run(lead_in_counts()) == [1, 0]


@also_in_memory
async def test_a_change_that_rests_on_an_old_document_is_refused(open_journal):
    records = (await open_journal()).records
    key = ("device", "g", "d")
    await records.apply(Change({key: b"1"}, expected={key: None}))
    with pytest.raises(UnavailableError, match="meanwhile"):
        await records.apply(Change({key: b"2"}, expected={key: None}))
    await records.apply(Change({key: None}, expected={key: b"1"}))
    assert await records.documents("device") == {}


@also_in_memory
async def test_results_are_sent_once_unless_asked_for_again(open_journal):
    records = (await open_journal()).records
    issued = [
        Result("g", "p", 0, revision, b"", 1, True, "r", False, "text") for revision in (1, 2)
    ]
    await records.apply(Change(results=issued))
    first, second = await records.unsent("r", False, 0, 9)
    assert await records.latest("g", "p", 0) == second

    await records.apply(Change(sent=[first.id, second.id]))
    assert await records.last_sent("r") == second.id
    assert await records.unsent_counts() == {}

    await records.send_again("r", first.id)
    (again,) = await records.unsent("r", False, 0, 9)
    assert (again.id, again.text) == (second.id, "")


@also_in_memory
async def test_old_quarter_hour_values_go(open_journal):
    journal = await open_journal()
    records = journal.records
    entries = [entry("a", AT_US), entry("a", AT_US + QUARTER_US)]
    await journal.append(Commit(quarter_hour_entries=entries))
    await records.drop_quarter_hour_values(await records.next_quarter(0), now_us())
    assert await records.next_quarter(0) == AT_US + QUARTER_US
    assert await records.quarter_hour_floor_us() == AT_US


@also_in_memory
@pytest.mark.parametrize(("book", "first_number"), [("system", 2), ("calibration", 1)])
async def test_old_lines_go_but_not_from_the_calibration_log(open_journal, book, first_number):
    journal = await open_journal()
    await journal.append(Commit(notes=[Note("a", book, "e", "")] * (KEPT_LINES + 1)))
    (first,) = await journal.records.log("a", book, 0, 1)
    assert first.number == first_number


class Kept(NamedTuple):
    """How much a journal has of one gateway."""

    config: bytes | None = None
    quarter_hour_values: int = 0
    log_lines: int = 0
    unsent: int = 0
    receipts: int = 0
    dirty_periods: int = 0


# After rounds 0 and 1 of `fill`.
WHOLE = Kept(b"1", 2, 2, 2, 2, 2)
NOTHING = Kept()


async def fill(journal, round_number):
    """Gives gateways a and b one record of each kind, and closes the journal. a's are bills."""
    now = now_us()
    for gateway in "ab":
        billing = gateway == "a"
        change = Change(
            documents={("setup", gateway, ""): b"%d" % round_number},
            notes=[Note(gateway, "calibration", "e", "")],
            results=[Result(gateway, "p", round_number, 1, b"", 1, billing, "r", False, "text")],
            receipts=[Receipt(gateway, "r", "what", now, now, 1)],
        )
        await journal.records.apply(change)
        entries = [entry(gateway, AT_US + round_number * QUARTER_US)]
        states = {f"m-{gateway}": MeterState(gateway)}
        await journal.append(
            Commit(now, entries, states=packed(states), quarter_hour_entries=entries)
        )
    await journal.close()


async def kept_in(journal, gateway):
    """It closes the journal."""
    records = journal.records
    try:
        values = await records.quarter_hour_values(f"m-{gateway}", [AT_US, AT_US + QUARTER_US])
        unsent = await records.unsent("r", False, 0, 9)
        return Kept(
            await records.document("setup", gateway),
            len(values),
            len(await records.log(gateway, "calibration", 0, 9)),
            [result.gateway for result in unsent].count(gateway),
            sum(receipt.count for receipt in await records.receipts(gateway, now_us())),
            [period.gateway for period in await records.dirty_periods(9)].count(gateway),
        )
    finally:
        await journal.close()


def fill_file(folder, *round_numbers):
    for round_number in round_numbers:
        asyncio.run(fill(SqliteJournal(folder, []), round_number))


def kept_in_file(folder):
    """Of gateways a and b."""
    assert not checks.check_journal(folder / "journal.db", in_use=False).problems
    return [asyncio.run(kept_in(SqliteJournal(folder, []), gateway)) for gateway in "ab"]


def test_records_go_with_their_gateway_to_another_file(tmp_path):
    fill_file(tmp_path / "old", 0, 1)
    transfer.copy_gateways(tmp_path / "old", {tmp_path / "new": {"a"}})
    transfer.purge_gateways(tmp_path / "old", {"a"})
    assert kept_in_file(tmp_path / "old") == [NOTHING, WHOLE]
    assert kept_in_file(tmp_path / "new") == [WHOLE, NOTHING]


def test_a_migration_takes_the_records_from_before_and_after_its_snapshot(tmp_path):
    old = tmp_path / "old" / "journal.db"
    new = tmp_path / "new" / "journal.db"
    new.parent.mkdir()
    fill_file(old.parent, 0)
    transfer.snapshot(old, new)
    fill_file(old.parent, 1)
    transfer.catch_up(old, new)
    assert kept_in_file(new.parent) == [WHOLE, WHOLE]


def test_a_salvage_keeps_the_records_of_the_hosts_own_gateways(tmp_path):
    fill_file(tmp_path, 0, 1)
    salvage.rebuild_journal(tmp_path / "journal.db", {"a"})
    assert kept_in_file(tmp_path) == [WHOLE, NOTHING]


async def test_records_go_with_their_gateway_to_another_shard(postgres):
    journals = PostgresJournals(postgres)
    for round_number in (0, 1):
        await fill(await journals.open(), round_number)
    database = journals.database
    await postgres_transfer.copy_gateways(database, "h1", {"h2": {"a"}}, {"a": ["m-a"]}, ["a", "b"])
    await postgres_transfer.purge_gateways(database, "h1", {"a"})
    for shard, own, other in (("h1", "b", "a"), ("h2", "a", "b")):
        journal = await journals.open(shard=shard)
        page = await journal.read("a", 9)
        assert [gateway for gateway, *_ in page.entries] == [own, own]
        assert list(await journal.meter_states()) == [f"m-{own}"]
        assert await journal.records.document("setup", other) is None
        assert await kept_in(journal, own) == WHOLE
    await journals.close()


async def test_time_drops_unsent_samples_but_never_billing(journals):
    await fill(await journals.open(), 0)
    journal = await journals.open()
    while await journal.records.tidy(now_us() + 1000 * DAY_US, DAY_US):
        pass
    await journal.close()
    with_bills = await kept_in(await journals.open(), "a")
    with_samples = await kept_in(await journals.open(), "b")
    assert (with_bills.unsent, with_bills.receipts) == (1, 0)
    assert (with_samples.unsent, with_samples.receipts) == (0, 0)


def test_rows_that_a_backup_shares_count_once(tmp_path):
    journal = tmp_path / "own" / "journal.db"
    backup = tmp_path / "backup.db"
    fill_file(journal.parent, 0)
    transfer.snapshot(journal, backup)
    fill_file(journal.parent, 1)
    for _ in range(2):
        readings, _ = salvage.rebuild_journal(journal, {"a"}, backup)
        assert readings == 2
