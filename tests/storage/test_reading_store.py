"""One suite for both of the concentrator's stores."""

import time
from types import SimpleNamespace

import pytest

from tests.storage.stores import (
    contents,
    entry,
    filed,
    on_postgres,
    on_sqlite,
    result,
    signed,
    without_gateway,
)
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import MAX_US, MIN_US, now_us
from vsmgw.protocol import wire
from vsmgw.storage.command_store import MAX_OPEN_PER_GATEWAY, ConflictError
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.reading_store import Added, Query, SignedBatch


@pytest.fixture(params=["sqlite", "postgres"])
async def bench(request, tmp_path):
    if request.param == "sqlite":
        opening = on_sqlite(tmp_path)
    else:
        opening = on_postgres(request.getfixturevalue("postgres"))
    async with opening as opened:
        yield opened


@pytest.fixture
def store(bench):
    return bench.store


async def test_the_first_stands_and_every_signature_stays_provable(bench, store):
    first = signed(entry(1, 5), entry(-2, 6), entry(1, 5))
    assert await store.add(None, [first]) == Added(stored=2, duplicates=1)
    assert await store.add(None, [first]) == Added(duplicates=3)
    mixed = signed(entry(1, "5.0"), entry(1, 7), entry(3, 8), entry(3, 9), entry(1, 6), entry(1, 7))
    assert await store.add(None, [mixed]) == Added(stored=1, duplicates=2, conflicts=3)
    assert await store.add(None, [mixed]) == Added(duplicates=6)
    assert await contents(store) == [entry(-2, 6), entry(1, 5), entry(3, 8)]
    assert await contents(store, conflicts=True) == [entry(1, 7), entry(1, 6), entry(3, 9)]
    assert await bench.verdicts() == [True, True]
    assert bench.proven() == [("m", 3, 0)]


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE readings SET numbers = (SELECT numbers FROM readings WHERE time_us = 1)",
        "UPDATE readings SET time_us = 3 WHERE time_us = 2",
        "UPDATE meters SET name = 'other' WHERE name = 'n'",
        "DELETE FROM readings WHERE time_us = 2",
    ],
)
async def test_a_planted_change_is_caught(bench, store, change):
    await store.add(None, [signed(entry(1, 5)), signed(entry(2, 6, "n"))])
    await bench.execute(change)
    assert await bench.verdicts() == [True, False]
    assert [unproven > 0 for _, _, unproven in bench.proven()] == [False, True]


async def test_a_full_disk_stores_nothing_and_the_retry_everything(bench, store):
    batch = signed(*(entry(n, n) for n in range(2000)))
    covered = wire.JournalRange("j", 0, 2000, True)
    async with bench.full_disk():
        with pytest.raises(UnavailableError, match="full"):
            await store.add(covered, [batch])
        assert (await store.add(wire.JournalRange("j", 2000, 2000, False), [])).position == 0
    # This meter may take the number that the failed transaction had given away.
    await store.add(None, [signed(entry(0, 1, "n"))])
    assert await store.add(covered, [batch]) == Added(2000, stored=2000)
    assert await contents(store, meters=["n"]) == [entry(0, 1, "n")]


async def test_a_scan_goes_on_past_its_first_page(bench, store):
    sent = [entry(n, n, meter) for meter in "mn" for n in range(6000)]
    await store.add(None, [signed(*sent)])
    assert without_gateway(bench.reader.readings(Query())) == sent
    assert bench.reader.count() == 12000
    assert bench.reader.size_bytes() > 12000 * 10
    between = sorted(bench.reader.stored_times_between(["n"], 10, 20))
    ages = [stored_us - time_us for meter, time_us, stored_us in between if meter == "n"]
    assert len(ages) == 10 and all(abs(now_us() - age) < 60e6 for age in ages)
    times = bench.reader.stored_times("n")
    assert [each.time_us for each in times] == list(range(6000))
    assert [each.stored_us - each.time_us for each in times[10:20]] == ages


async def test_any_time_name_and_layout_is_kept_in_order(bench, store):
    edges = [1577836800 * 10**6, 1769904000 * 10**6, 2840140800 * 10**6]
    times = [MIN_US, -1, *(edge + step for edge in edges for step in (-1, 0)), MAX_US]
    long = ",".join(f"1-0:{n}.8.0={hash(str(n))}\0" for n in range(250)).encode()
    sent = [entry(at, 1, meter) for meter in ("B", "a-2", "a1", "a_0") for at in times]
    sent.append(("z", 0, long + b"|" + b",".join([b"1"] * 250)))
    assert (await store.add(None, [signed(*sent[::-1])])).stored == len(sent)
    assert await contents(store) == sent
    assert await contents(store, meters=["B", "\0"], from_us=-1, to_us=edges[1]) == sent[1:5]
    assert await contents(store, gateway="\0") == []
    assert await store.page(Query(), ("a_0", MAX_US), 1) == [("g", *sent[-1])]
    assert (await store.page(Query(), ("a\0", 0), 1))[0][1:3] == ("a-2", MIN_US)
    assert await bench.verdicts() == [True]


async def test_a_position_never_jumps_a_gap(store):
    ranges = [(0, 5, True), (8, 9, False), (5, 9, False), (20, 30, True)]
    found = [await store.add(wire.JournalRange("j\0", *each), []) for each in ranges]
    assert [(e.position, e.missed) for e in found] == [(5, 0), (5, 0), (9, 0), (30, 11)]


async def test_no_request_moves_a_position_back(store):
    def covered(after, upto):
        return wire.JournalRange("j", after, upto, False)

    await store.add(covered(0, 9), [])
    assert (await store.add(covered(5, 5), [])).position == 9
    batch = SignedBatch("g", b"point", b"signature", [("m", 1, b"1-0:1.8.0=Wh|1")])
    assert (await store.add(covered(5, 6), [batch])).position == 9
    assert await store.command_store.add_results(covered(5, 7), []) == 9
    assert (await store.add(covered(9, 10), [])).position == 10


async def test_missed_readings_add_up_in_an_alarm_until_it_is_taken(store):
    batch = SignedBatch("g", b"point", b"signature", [("m", 1, b"1-0:1.8.0=Wh|1")])
    await store.add(wire.JournalRange("j", 0, 2, True), [])
    assert await store.alarms.all() == []
    await store.add(wire.JournalRange("j", 5, 5, True), [])
    await store.add(wire.JournalRange("j", 9, 10, True), [batch])
    (alarm,) = await store.alarms.all()
    assert (alarm.cause, alarm.readings) == ("missed", 7)
    assert await store.alarms.take_all() == [alarm]
    assert await store.alarms.all() == []
    assert [await store.newest_time_us([gateway]) for gateway in "gh"] == [1, None]


def owns_g(gateway):
    return gateway == "g"


async def test_a_command_is_filed_once_and_a_conflict_files_nothing(store):
    commands = store.command_store
    one = filed("one", revision=3)
    stored_one, stored_two, again = await commands.file_commands([one, filed("two", "h"), one])
    assert (stored_one.id, stored_two.id) == ("one", "two")
    assert stored_one == again == await commands.command("one")
    assert await commands.commands(0, 9, "admin", "h") == [stored_two]
    assert await commands.revisions() == {"g": 3}

    with pytest.raises(ConflictError, match=r"^another command has the id one$"):
        await commands.file_commands([filed("new"), filed("one", text="other")])
    assert await commands.command("new") is None
    assert await commands.command("\0") is None


async def test_a_gateways_open_commands_are_bounded(store):
    commands = store.command_store
    allowed = [filed(str(number)) for number in range(MAX_OPEN_PER_GATEWAY)]
    await commands.file_commands([filed("expired", expires_us=1), *allowed])
    with pytest.raises(ConflictError, match=r"^g has 100 open commands$"):
        await commands.file_commands([filed("new")])


async def test_a_command_ends_once_and_only_by_its_own_host(store, monkeypatch):
    commands = store.command_store
    one, _, _ = await commands.file_commands(
        [filed("one"), filed("two", "h"), filed("old", expires_us=1)]
    )
    assert await commands.exchange(owns_g, [], 0, 9) == [one]
    assert await commands.exchange(owns_g, [], one.number, 9) == []

    reports = [(id, "done", "a\0b", ["\0"]) for id in ("one", "two", "\0")]
    assert await commands.exchange(owns_g, [*reports, ("one", "refused", "", None)], 0, 9) == []
    listed = await commands.commands(0, 9, None, None)
    assert [(each.id, each.state, each.detail, each.data) for each in listed] == [
        ("one", "done", "a\0b", None),
        ("two", "queued", "", None),
        ("old", "expired", "", None),
    ]
    assert (await commands.command("one")).data == b'["\\u0000"]'

    monkeypatch.setattr(f"{type(commands).__module__}.FETCHED_KEPT_US", -DAY_US)
    await commands.exchange(owns_g, [], 0, 9)
    assert (await commands.command("one")).data is None


async def test_a_clock_that_is_ahead_sweeps_nothing_until_the_time_has_passed(store, monkeypatch):
    commands = store.command_store
    await commands.file_commands([filed("open"), filed("fetched")])
    await commands.exchange(owns_g, [("fetched", "done", "", [1])], 0, 9)

    async def after_a_sweep():
        handed = await commands.exchange(owns_g, [], 0, 9)
        return [each.id for each in handed], (await commands.command("fetched")).data

    ahead_ns = time.time_ns() + 90 * DAY_US * 1000
    monkeypatch.setattr("time.time_ns", lambda: ahead_ns)
    assert await after_a_sweep() == (["open"], b"[1]")

    later = SimpleNamespace(monotonic=lambda: time.monotonic() + 8 * 86_400)
    monkeypatch.setattr("vsmgw.storage.command_store.time", later)
    assert await after_a_sweep() == ([], None)


async def test_each_revision_of_a_result_is_kept_once(bench, store):
    sent = [result("a\0", 1), result("b", 1, "h"), result("a\0", 2)]
    for _ in range(2):
        assert await store.command_store.add_results(wire.JournalRange("r", 0, 3, True), sent) == 3
    page = await store.command_store.results(None, 0, 9)
    assert [each for _, each in page] == sent
    assert await store.command_store.results("g", page[0][0], 9) == page[2:]
    assert list(bench.reader.results(None, every_revision=False)) == sent[1:]


async def test_a_batch_for_the_head_end_stays_the_same_until_it_is_confirmed(store):
    outbox = store.outbox

    async def begin(limit):
        return await outbox.begin(await outbox.newest(), limit)

    assert await outbox.lead()
    assert await outbox.last_round_us() == 0
    await store.add(None, [signed(entry(2, 2), entry(1, 1), entry(2, 2))])
    await store.add(None, [signed(entry(1, 7), entry(3, 3))])
    first = await begin(2)
    assert without_gateway(first.entries) == [entry(2, 2), entry(1, 1)]
    await store.add(None, [signed(entry(4, 4))])
    assert await begin(99) == first
    await outbox.confirm(first)

    second = await begin(99)
    assert without_gateway(second.entries) == [entry(3, 3), entry(4, 4)]
    await outbox.confirm(second)
    await outbox.end_round(5)
    assert await begin(99) is None
    assert await outbox.last_round_us() == 5
