"""Two concentrators' stores on one PostgreSQL schema."""

import asyncio
import random
from contextlib import asynccontextmanager

import pytest

from tests.storage.stores import entry, filed, on_postgres, result, signed, without_gateway
from vsmgw.metering.periods import DAY_US
from vsmgw.protocol.wire import JournalRange
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres.command_store import command_row
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.reading_store import PostgresReadingStore


@pytest.fixture
async def bench(postgres):
    async with on_postgres(postgres) as opened:
        yield opened


@pytest.fixture
async def pair(bench):
    other = Database(bench.store.database.access)
    yield bench.store, PostgresReadingStore(other, 2)
    await other.close()


@asynccontextmanager
async def uncommitted(store, sql, *values):
    async with store.database.transaction() as db:
        await db.execute(sql, *values)
        yield


async def blocked(store, work, count=1):
    """Starts it, and returns once that many calls wait for a lock."""
    task = asyncio.ensure_future(work)
    while await store.database.value("SELECT count(*) FROM pg_locks WHERE NOT granted") < count:
        assert not task.done(), task.result()
        await asyncio.sleep(0.01)
    return task


async def drained(outbox):
    found = []
    while batch := await outbox.begin(await outbox.newest(), 1000):
        found += without_gateway(batch.entries)
        await outbox.confirm(batch)
    return found


async def test_the_same_readings_at_once_in_any_order_are_stored_once(bench, pair):
    shuffled = random.Random(1).sample
    for turn in range(4):
        # New months, meters and layouts each time, and two values for each reading.
        times = [(20_000 + 100 * turn + day) * DAY_US for day in range(0, 80, 4)]
        sent = [
            (f"m{turn}-{meter}", at, f"1-0:{turn}.8.{meter}=Wh|{value}".encode())
            for meter in range(20)
            for at in times
            for value in (1, 2)
        ]
        batches = [signed(*shuffled(sent, len(sent))) for _ in range(4)]
        added = await asyncio.gather(
            *(pair[n % 2].add(JournalRange("j", 0, 1, True), [batches[n]]) for n in range(4))
        )
        assert sum(e.stored for e in added) == sum(e.conflicts for e in added) == 400
    assert {(proven, unproven) for _, proven, unproven in bench.proven()} == {(20, 0)}
    assert await pair[0].outbox.lead()
    found = await drained(pair[0].outbox)
    assert len(found) == len({(meter, time_us) for meter, time_us, _ in found}) == 1600


async def test_a_delivery_that_commits_late_reaches_the_head_end(pair):
    slow, quick = pair
    await slow.add(JournalRange("slow", 0, 1, True), [signed(entry(1, 1))])
    assert await quick.outbox.lead()
    async with uncommitted(slow, "SELECT FROM positions FOR UPDATE"):
        late = await blocked(
            slow, slow.add(JournalRange("slow", 1, 2, False), [signed(entry(2, 2))])
        )
        await quick.add(None, [signed(entry(3, 3))])
        assert await drained(quick.outbox) == [entry(1, 1), entry(3, 3)]
        await quick.add(None, [signed(entry(4, 4))])
        begun = await quick.outbox.begin(99, 99)
    await late
    assert await quick.outbox.begin(99, 99) == begun
    assert await drained(quick.outbox) == [entry(4, 4), entry(2, 2)]


async def test_a_paused_leader_is_fenced_and_its_batch_repeated(bench, pair):
    paused, other = (store.outbox for store in pair)
    await pair[0].add(None, [signed(entry(1, 1))])
    assert await paused.lead() and not await other.lead()
    batch = await paused.begin(99, 99)
    await pair[1].add(None, [signed(entry(2, 2))])
    await bench.execute("UPDATE leases SET until = now()")
    assert await other.lead() and await other.begin(99, 99) == batch
    await other.confirm(batch)
    following = await other.begin(99, 99)
    await paused.confirm(batch)
    with pytest.raises(UnavailableError, match="taken over"):
        await paused.begin(99, 99)
    assert not await paused.lead() and await other.begin(99, 99) == following
    await other.resign()
    assert await paused.lead()


async def test_no_number_is_visible_before_a_lower_one(pair):
    one, two = pair
    sql = "SELECT file_commands($1, 0, 9)"
    async with uncommitted(one, sql, [command_row(filed("first"))]):
        second = await blocked(one, two.command_store.file_commands([filed("second")]))
        assert await two.command_store.commands(0, 9, None, None) == []
    await second
    assert [e.id for e in await two.command_store.commands(0, 9, None, None)] == ["first", "second"]

    slow = JournalRange("slow", 0, 0, True)
    await one.command_store.add_results(slow, [])
    async with uncommitted(one, "SELECT FROM positions FOR UPDATE"):
        first = await blocked(one, one.command_store.add_results(slow, [result("first", 1)]))
        adding = two.command_store.add_results(
            JournalRange("quick", 0, 0, True), [result("second", 1)]
        )
        second = await blocked(one, adding, 2)
        assert await two.command_store.results(None, 0, 9) == []
    await asyncio.gather(first, second)
    assert [e.id for _, e in await two.command_store.results(None, 0, 9)] == ["first", "second"]
