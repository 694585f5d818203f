"""One suite for both of the concentrator's stores."""

import pytest

from tests.storage.stores import contents, entry, filed, on_postgres, on_sqlite, result, signed
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import MAX_US, MIN_US, now_us
from vsmgw.protocol import wire
from vsmgw.storage import command_store as office
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.reading_store import Added
from vsmgw.storage.sqlite.reading_tables import Query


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
    batch, stretch = (
        signed(*(entry(n, n) for n in range(2000))),
        wire.JournalRange("j", 0, 2000, True),
    )
    async with bench.full_disk():
        with pytest.raises(UnavailableError, match="full"):
            await store.add(stretch, [batch])
        assert (await store.add(wire.JournalRange("j", 2000, 2000, False), [])).position == 0
    # This meter may take the number that the failed transaction had given away.
    await store.add(None, [signed(entry(0, 1, "n"))])
    assert await store.add(stretch, [batch]) == Added(2000, stored=2000)
    assert await contents(store, meters=["n"]) == [entry(0, 1, "n")]


async def test_a_scan_goes_on_past_its_first_page(bench, store):
    sent = [entry(n, n, meter) for meter in "mn" for n in range(6000)]
    await store.add(None, [signed(*sent)])
    assert [each[1:] for each in bench.archive.readings(Query())] == sent
    assert bench.archive.count() == 12000
    assert bench.archive.size_bytes() > 12000 * 10
    ages = list(bench.archive.ages_when_stored(["n"], 10, 20))
    assert len(ages) == 10 and all(abs(now_us() - age) < 60e6 for age in ages)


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
    stretches = [(0, 5, True), (8, 9, False), (5, 9, False), (20, 30, True)]
    found = [await store.add(wire.JournalRange("j\0", *each), []) for each in stretches]
    assert [(e.position, e.missed) for e in found] == [(5, 0), (5, 0), (9, 0), (30, 11)]


async def test_commands_are_filed_once_and_end_once(store, monkeypatch):
    desk, mine = store.command_store, "g".__eq__
    one, two, old = filed("one", revision=3), filed("two", "h"), filed("old", expires_us=1)
    stored = await desk.file_commands([one, two, one, old])
    assert [each.id for each in stored] == ["one", "two", "one", "old"]
    assert stored[0] == stored[2] == await desk.command("one")
    with pytest.raises(office.ConflictError, match=r"^another command has the id one$"):
        await desk.file_commands([filed("new"), filed("one", text="other")])
    monkeypatch.setattr(office, "MAX_OPEN_PER_GATEWAY", 1)
    monkeypatch.setattr("vsmgw.storage.sqlite.command_store.MAX_OPEN_PER_GATEWAY", 1)
    with pytest.raises(office.ConflictError, match=r"^g has 1 open commands$"):
        await desk.file_commands([filed("new")])
    assert [await desk.command(id) for id in ("new", "\0")] == [None, None]
    assert await desk.revisions() == {"g": 3}
    assert await desk.exchange(mine, [], 0, 9) == stored[:1]
    assert await desk.exchange(mine, [], stored[0].number, 9) == []
    reports = [(id, "done", "a\0b", ["\0"]) for id in ("one", "two", "\0")]
    assert await desk.exchange(mine, [*reports, ("one", "refused", "", None)], 0, 9) == []
    found = [(e.id, e.state, e.detail, e.data) for e in await desk.commands(0, 9, None, None)]
    assert found == [
        ("one", "done", "a\0b", None),
        ("two", "queued", "", None),
        ("old", "expired", "", None),
    ]
    assert (await desk.command("one")).data == b'["\\u0000"]'
    assert await desk.commands(0, 9, "admin", "h") == stored[1:2]
    monkeypatch.setattr(office, "FETCHED_KEPT_US", -DAY_US)
    await desk.exchange(mine, [], 0, 9)
    assert (await desk.command("one")).data is None


async def test_each_revision_of_a_result_is_kept_once(bench, store):
    sent = [result("a\0", 1), result("b", 1, "h"), result("a\0", 2)]
    for _ in range(2):
        assert await store.command_store.add_results(wire.JournalRange("r", 0, 3, True), sent) == 3
    page = await store.command_store.results(None, 0, 9)
    assert [each for _, each in page] == sent
    assert await store.command_store.results("g", page[0][0], 9) == page[2:]
    assert list(bench.archive.results(None, every_revision=False)) == sent[1:]


async def test_a_batch_for_the_head_end_stays_the_same_until_it_is_confirmed(store):
    outbox = store.outbox

    async def begin(limit):
        batch = await outbox.begin(await outbox.newest(), limit)
        return batch, batch and [each[1:] for each in batch.entries]

    assert await outbox.lead() and await outbox.last_round_us() == 0
    await store.add(None, [signed(entry(2, 2), entry(1, 1), entry(2, 2))])
    await store.add(None, [signed(entry(1, 7), entry(3, 3))])
    assert (await begin(2))[1] == [entry(2, 2), entry(1, 1)]
    await store.add(None, [signed(entry(4, 4))])
    batch, again = await begin(99)
    assert again == [entry(2, 2), entry(1, 1)]
    await outbox.confirm(batch)
    batch, rest = await begin(99)
    assert rest == [entry(3, 3), entry(4, 4)]
    await outbox.confirm(batch)
    await outbox.end_round(5)
    assert (await begin(99), await outbox.last_round_us()) == ((None, None), 5)
