"""Proving a range of time reads only what concerns it, on both stores."""

import json

import pytest

from tests.storage.stores import SIGNER, entry, on_postgres, on_sqlite, signed
from vsmgw.cli import verify
from vsmgw.metering.periods import DAY_US, HOUR_US
from vsmgw.metering.times import format_time
from vsmgw.pki import signing
from vsmgw.protocol import wire
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage import hours, proofs
from vsmgw.storage.command_store import SignedResult
from vsmgw.storage.postgres import hours as postgres_hours
from vsmgw.storage.reading_store import Query

START_US = 20_000 * DAY_US


@pytest.fixture(params=["sqlite", "postgres"])
async def bench(request, tmp_path, monkeypatch):
    monkeypatch.setattr(hours, "PART_IDS", 4)
    monkeypatch.setattr(hours, "STEP_IDS", 7)
    monkeypatch.setattr(postgres_hours, "SETTLED_S", -1)
    if request.param == "sqlite":
        opening = on_sqlite(tmp_path)
    else:
        opening = on_postgres(request.getfixturevalue("postgres"))
    async with opening as opened:
        for hour in range(20):
            await deliver(opened, at(hour) + 1)
        yield opened


def at(hour):
    return START_US + hour * HOUR_US


async def deliver(bench, *times_us):
    await bench.store.add(None, [signed(*(entry(time_us, 1) for time_us in times_us))])


async def note_all(bench):
    while await bench.store.note_hours():
        pass


def prove(bench, from_us, to_us):
    """How many readings are proven and unproven, and how many batches were read for that."""
    read = []
    query = Query(from_us=from_us, to_us=to_us)
    (meter,) = bench.reader.prove(query, proofs.trust_any_key, read.append)
    return meter.proven, meter.unproven, len(read)


async def test_only_the_deliveries_of_the_range_and_the_newest_are_read(bench):
    assert prove(bench, at(3), at(4)) == (1, 0, 20)
    await note_all(bench)
    assert prove(bench, at(3), at(4)) == (1, 0, 1)
    assert bench.reader.count(Query(from_us=at(3), to_us=at(5))) == 2
    await deliver(bench, at(3) + 2, at(20))
    await deliver(bench, at(21), -1)
    assert prove(bench, at(3), at(4)) == (2, 0, 3)
    await note_all(bench)
    assert prove(bench, at(3), at(4)) == (2, 0, 2)
    assert prove(bench, -1, 0) == (1, 0, 1)


@pytest.mark.parametrize(
    ("fault", "proven"),
    [
        (f"DELETE FROM readings WHERE time_us = {at(3) + 2}", 1),
        (f"DELETE FROM readings WHERE time_us >= {at(3)} AND time_us < {at(4)}", 0),
        (f"UPDATE readings SET numbers = '2' WHERE time_us = {at(3) + 2}", 1),
        (f"UPDATE readings SET time_us = {at(30)} WHERE time_us = {at(3) + 2}", 1),
        ("DELETE FROM deliveries WHERE id = 21", 1),
    ],
)
async def test_a_fault_in_a_late_delivery_is_found(bench, fault, proven):
    await deliver(bench, at(3) + 2)
    await note_all(bench)
    is_sqlite = hasattr(bench.store.database, "write")
    await bench.execute(fault.replace("'2'", "x'32'") if is_sqlite else fault)
    assert prove(bench, at(3), at(4))[:2] == (proven, 2 - proven)


async def test_the_whole_store_is_proven_without_the_table(bench):
    await note_all(bench)
    await bench.execute(f"DELETE FROM hours WHERE hour <> {hours.PROGRESS}")
    await bench.execute(f"DELETE FROM readings WHERE time_us = {at(3) + 1}")
    assert bench.proven() == [("m", 19, 1)]


async def test_the_rows_go_with_their_deliveries(bench):
    await note_all(bench)
    await bench.execute("DELETE FROM deliveries WHERE id < 20")
    for hour in range(20, 24):
        await deliver(bench, at(hour))
    await note_all(bench)
    assert await bench.store.database.value("SELECT count(*) FROM hours WHERE hour > 0") == 5


async def test_a_delivery_waits_until_all_lower_ids_are_committed(postgres):
    async with on_postgres(postgres) as bench:
        await deliver(bench, at(0))
        await deliver(bench, at(1))
        await bench.execute("UPDATE deliveries SET stored_us = 0 WHERE id = 2")
        assert not await bench.store.note_hours()


def result_of_day(day):
    period = {"from": format_time(at(24 * day)), "to": format_time(at(24 * day + 24))}
    text = json.dumps(period | {"meters": []}, separators=(",", ":"))
    return SignedResult(f"day {day}", 1, "g", b"point", b"signature", text)


async def test_only_the_results_of_the_range_and_the_unreadable_are_read(bench):
    unreadable = SignedResult("unreadable", 1, "g", b"point", b"signature", "{}")
    stored = [*map(result_of_day, range(9)), unreadable]
    await bench.store.command_store.add_results(JournalRange("j", 0, 1, True), stored)
    query = Query(from_us=at(47), to_us=at(48))
    assert len(list(bench.reader.results_near(query))) == 10
    await note_all(bench)
    assert [each.id for each in bench.reader.results_near(query)] == ["day 1", "unreadable"]
    concerned = [each.id for each in stored if hours.concerns(each.text, query)]
    assert concerned == ["day 1", "unreadable"]


async def test_a_result_that_was_moved_out_of_the_range_is_still_unproven_in_it(bench):
    stored = [result_of_day(0), result_of_day(1)]
    for each in stored:
        each.point = SIGNER.public_point
        each.signature = signing.sign(SIGNER.key, wire.signed_result(each.text))
    await bench.store.command_store.add_results(JournalRange("j", 0, 1, True), stored)
    query = Query(from_us=at(1), to_us=at(2))
    assert verify._prove_results(bench.reader, query, proofs.trust_any_key) == (1, 0)
    await note_all(bench)
    await bench.execute(f"UPDATE results SET text = '{result_of_day(5).text}' WHERE number = 1")
    assert verify._prove_results(bench.reader, query, proofs.trust_any_key) == (0, 1)
