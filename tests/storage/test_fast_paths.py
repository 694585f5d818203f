"""PostgreSQL's functions for the usual commit and request, and what they leave to the others."""

import pytest

from tests.memory import packed
from tests.storage import stores
from tests.storage.journals import PostgresJournals
from tests.storage.stores import contents, entry, signed
from vsmgw.metering.periods import DAY_US
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.journal import Commit
from vsmgw.storage.reading_store import Added

IN_2026_US = 20_500 * DAY_US


@pytest.fixture
async def journals(postgres):
    made = PostgresJournals(postgres)
    yield made
    await made.close()


@pytest.fixture
async def bench(postgres):
    """It knows the meters `m` and `n`, and has the journal `j` up to 2."""
    async with stores.on_postgres(postgres) as opened:
        known = signed(entry(0, 0), entry(0, 0, "n"))
        await opened.store.add(JournalRange("j", 0, 2, True), [known])
        yield opened


async def test_the_usual_commit_stores_each_state_without_the_general_function(journals):
    journal = await journals.open()
    states = await journal.coordinator.claim({"m": "g", "n": "g"})
    await journal.append(Commit(0, [("g", "m", 1, b"")]))
    await journals.tamper("DROP FUNCTION append")
    for seen_us, (meter, state) in enumerate(states.items(), 1):
        state.digests = meter.encode() * 2048
        state.seen_us = seen_us
    await journal.append(Commit(0, [("g", "n", 2, b"")], states=packed(states)))
    await journal.close()

    successor = await journals.open()
    assert len((await successor.read("a", 9)).entries) == 2
    stored = await successor.meter_states()
    assert {meter: state.digests[:1] for meter, state in stored.items()} == {"m": b"m", "n": b"n"}
    rows = await journals.database.rows("SELECT meter, seen_us FROM meter_states")
    assert dict(rows) == {meter: state.seen_us for meter, state in states.items()}
    await successor.close()


async def test_a_commit_that_is_left_to_the_general_function_counts_once(journals):
    journal = await journals.open()
    # A writer's first commit is such a one.
    await journal.append(Commit(0, [("g", "m", 1, b"")]))
    sql = "SELECT tail, used_bytes, seq, length(entries) + 100 FROM shards, log"
    ((tail, used_bytes, seq, row_bytes),) = await journals.database.rows(sql)
    assert (tail, seq, used_bytes) == (1, 1, row_bytes)
    await journal.close()


async def test_new_readings_are_stored_and_provable_without_the_general_function(bench):
    await bench.execute("DROP FUNCTION deliver")
    unordered = signed(entry(2, 7, "n"), entry(1, 5), entry(1, 6, "n"))
    batches = [unordered, signed(entry(2, 8))]
    assert await bench.store.add(JournalRange("j", 2, 6, False), batches) == Added(6, stored=4)
    assert await contents(bench.store, from_us=1) == [
        entry(1, 5),
        entry(2, 8),
        entry(1, 6, "n"),
        entry(2, 7, "n"),
    ]
    assert await bench.verdicts() == [True] * 3
    outbox = bench.store.outbox
    assert await outbox.lead()
    assert len((await outbox.begin(await outbox.newest(), 99)).entries) == 6


async def test_new_readings_move_a_position_by_the_same_rules(bench):
    await bench.execute("DROP FUNCTION deliver")
    ranges = [(2, 5, False), (8, 9, False), (1, 3, False), (20, 30, True)]
    found = [
        await bench.store.add(JournalRange("j", *each), [signed(entry(time, 1))])
        for time, each in enumerate(ranges, 1)
    ]
    assert [(each.position, each.missed) for each in found] == [(5, 0), (5, 0), (5, 0), (30, 15)]
    assert [alarm.readings for alarm in await bench.store.alarms.all()] == [15]
    assert await bench.store.add(None, [signed(entry(9, 1))]) == Added(stored=1)


@pytest.mark.parametrize(
    ("unusual", "added"),
    [
        (entry(0, 0, "n"), Added(4, stored=1, duplicates=1)),
        (entry(0, 1, "n"), Added(4, stored=1, conflicts=1)),
        (entry(1, 5), Added(4, stored=1, duplicates=1)),
        (entry(IN_2026_US, 1, "n"), Added(4, stored=2)),
        (entry(1, 1, "unknown"), Added(4, stored=2)),
        (("n", 1, b"1-0:2.8.0=Wh|1"), Added(4, stored=2)),
    ],
)
async def test_a_request_with_one_unusual_reading_is_stored_whole(bench, unusual, added):
    batch = signed(entry(1, 5), unusual)
    assert await bench.store.add(JournalRange("j", 2, 4, False), [batch]) == added
    assert await bench.verdicts() == [True, True]


async def test_after_a_duplicate_the_next_request_is_not_taken_for_new(bench):
    await bench.store.add(None, [signed(entry(0, 0))])
    await bench.execute("DROP FUNCTION deliver_new")
    assert await bench.store.add(None, [signed(entry(1, 1))]) == Added(stored=1)
