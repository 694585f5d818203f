"""Several replicas on one journal in PostgreSQL."""

import asyncio

import pytest

from tests.memory import packed
from tests.storage.journals import PostgresJournals
from vsmgw.errors import InputError
from vsmgw.metering import logbook
from vsmgw.metering.logbook import Note
from vsmgw.storage.alarms import SHORTENED
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Commit, MeterState
from vsmgw.storage.postgres import site_files
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.alarms import PostgresAlarmStore
from vsmgw.storage.postgres.database import Database
from vsmgw.storage.postgres.journal import PostgresJournal
from vsmgw.storage.postgres.membership import PostgresMembership
from vsmgw.storage.postgres.site_files import SiteFile
from vsmgw.storage.records import Change, Result


@pytest.fixture
async def pair(postgres):
    journals = PostgresJournals(postgres)
    leader = await journals.open()
    follower = await journals.open()
    yield journals, leader, follower
    for each in (leader, follower, journals):
        await each.close()


def entry(time, meter="m"):
    return ("g", meter, time, b"")


def times_of(page):
    return [time for _, _, time, _ in page.entries]


async def test_a_reader_skips_nothing_while_replicas_commit_at_once(pair):
    _, leader, follower = pair

    async def write(journal, first):
        for time in range(first, first + 100):
            # A large commit takes longer, so small ones would overtake it.
            body = bytes(200_000) if time % 10 == 0 else b""
            notes = [Note("g", "calibration", "é", f'"{time}\0')]
            await journal.append(Commit(0, [("g", "m", time, body)], notes=notes))

    writing = asyncio.gather(write(leader, 0), write(follower, 100))
    seen = []
    while not writing.done() or leader.has_news("a"):
        await leader.coordinator.watch()
        page = await leader.read("a", 5)
        seen += times_of(page)
        await leader.advance("a", page.upto)
        await leader.coordinator.watch()
    await writing
    await leader.coordinator.watch()
    seen += times_of(await leader.read("a", 999))
    assert sorted(seen) == list(range(200))
    lines = await follower.records.log("g", "calibration", 0, 999)
    assert (len(lines), logbook.first_break("g", lines)) == (200, None)


async def test_a_leader_that_was_paused_can_write_nothing_but_readings(pair):
    journals, old, new = pair
    assert (old.coordinator.epoch, new.coordinator.epoch) == (1, None)
    term = old.coordinator.term()
    await old.append(Commit(0, [entry(1), entry(2)]))
    page = await old.read("a", 9)
    await journals.depose(new)
    result = Result("g", "p", 0, 1, b"", 1, True, "r", False, "text")
    for work in (
        old.records.apply(Change(results=[result])),
        old.advance("a", page.upto, [(entry(1), "no")]),
    ):
        with pytest.raises(UnavailableError, match="taken over"):
            await asyncio.create_task(work, context=term)
    await old.advance("a", page.upto)
    await old.coordinator.save_cursors()
    await old.append(Commit(0, [entry(3)]))
    assert await journals.database.value("SELECT max(seq) FROM cursors") == 0
    await new.coordinator.watch()
    assert (await new.read("a", 9)).entries == [entry(1), entry(2), entry(3)]
    await asyncio.create_task(
        new.records.apply(Change(results=[result])), context=new.coordinator.term()
    )


async def test_a_meters_frames_count_only_where_it_last_connected(pair):
    _, old, new = pair
    stale = (await old.coordinator.claim({"m": "g"}))["m"]
    stale.digests = b"12345678"
    await old.append(Commit(0, [entry(1)], states=packed({"m": stale})))
    assert (await old.coordinator.claim({"m": "g"}))["m"] == stale
    fresh = (await new.coordinator.claim({"m": "g"}))["m"]
    assert fresh.digests == stale.digests
    assert fresh.claim != stale.claim
    stale.digests += b"abcdefgh"
    late = Commit(0, [entry(2), entry(2, "n")], states=packed({"m": stale, "n": MeterState("g")}))
    await old.append(late)
    assert late.fenced == {"m"}
    assert (await old.read("a", 9)).entries == [entry(1), entry(2, "n")]
    assert (await new.meter_states())["m"].digests == b"12345678"


async def append_without_an_answer(journal, commit, monkeypatch):
    ask = Database.rows

    async def lose_the_answer(*args, **options):
        monkeypatch.undo()
        await ask(*args, **options)
        raise UnavailableError("the connection was cut")

    monkeypatch.setattr(Database, "rows", lose_the_answer)
    with pytest.raises(UnavailableError):
        await journal.append(commit)


async def test_a_commit_whose_answer_was_lost_is_stored_once(pair, monkeypatch):
    _, journal, _ = pair
    commit = Commit(0, [entry(1)], notes=[Note("g", "system", "e", "")])
    await append_without_an_answer(journal, commit, monkeypatch)
    await journal.append(commit)
    await journal.append(Commit(0, [entry(2)]))
    assert (await journal.read("a", 9)).entries == [entry(1), entry(2)]
    assert len(await journal.records.log("g", "system", 0, 9)) == 1


@pytest.fixture
def statements(monkeypatch):
    """Those that are run from now on."""
    seen = []
    ask = Database.rows

    async def note(database, sql, *values, **options):
        seen.append(sql)
        return await ask(database, sql, *values, **options)

    monkeypatch.setattr(Database, "rows", note)
    return seen


async def test_a_leader_forwards_its_own_commits_without_a_query(pair, statements):
    _, leader, _ = pair
    for time in range(3):
        await leader.append(Commit(time, [entry(time)]))
    statements.clear()
    first = await leader.read("a", 2)
    await leader.advance("a", first.upto)
    assert (times_of(first), times_of(await leader.read("a", 2))) == ([0, 1], [2])
    assert statements == []
    assert await leader.read("b", 2) == first


async def test_a_followers_commit_between_the_leaders_is_not_skipped(pair):
    _, leader, follower = pair
    for time, journal in enumerate([leader, follower, leader]):
        await journal.append(Commit(0, [entry(time)]))
    assert times_of(await leader.read("a", 9)) == [0, 1, 2]


async def test_a_repeated_commit_is_not_taken_for_the_last_row(pair, monkeypatch):
    _, leader, follower = pair
    await leader.append(Commit(0, [entry(0)]))
    commit = Commit(0, [entry(1)])
    await append_without_an_answer(leader, commit, monkeypatch)
    await leader.coordinator.watch()
    await leader.advance("a", (await leader.read("a", 9)).upto)
    await follower.append(Commit(0, [entry(2)]))
    await leader.append(commit)
    assert times_of(await leader.read("a", 9)) == [2]


async def test_lost_rows_are_noticed_though_new_ones_have_taken_their_place(pair):
    journals, leader, _ = pair
    await leader.append(Commit(0, [entry(1), entry(2)]))
    await journals.tamper("WITH gone AS (DELETE FROM log) UPDATE shards SET tail = 0")
    await leader.append(Commit(0, [entry(3), entry(4), entry(5)]))
    await leader.coordinator.watch()
    (alarm,) = await PostgresAlarmStore(journals.database).all()
    assert (alarm.cause, alarm.readings) == (SHORTENED, 2)
    assert times_of(await leader.read("a", 9)) == [3, 4, 5]


async def test_only_a_running_replica_of_the_same_shard_is_a_peer(postgres):
    journals = PostgresJournals(postgres)
    await journals.database.create_schema()
    journal = PostgresJournal(journals.database, "h1", 1, ["a"])
    await journal.open()

    async def has_peers_after_report(replica_id, shard):
        membership = PostgresMembership(journals.database, replica_id)
        await membership.report(shard, 0, b"")
        await journal.coordinator.refresh()
        await membership.leave()
        return journal.coordinator.has_peers

    assert not await has_peers_after_report(1, "h1")
    assert not await has_peers_after_report(2, "h2")
    assert await has_peers_after_report(2, "h1")
    await journal.close()
    await journals.close()


async def test_renewing_the_lease_saves_the_cursors_of_the_present_leader_alone(pair):
    journals, old, new = pair
    saved = "SELECT max(seq) FROM cursors"
    await old.append(Commit(0, [entry(1), entry(2)]))
    await old.advance("a", 1)
    while await journals.database.value(saved) != 1:
        await asyncio.sleep(0.05)
        await old.coordinator.watch()
    await journals.depose(new)
    await old.advance("a", 2)
    while (await old.coordinator.watch()).epoch is not None:
        await asyncio.sleep(0.05)
    assert await journals.database.value(saved) == 1


async def test_a_servers_default_does_not_weaken_an_ack(pair):
    journals, _, _ = pair
    access = journals.database.access
    lax = Database(Access(f"{access.url}?synchronous_commit=off", "x", access.password, b""))
    assert await lax.value("SHOW synchronous_commit") == "on"
    await lax.close()


async def test_files_are_unreadable_and_cannot_be_swapped_in_the_database(pair):
    journals, _, _ = pair
    database = journals.database
    files = [SiteFile("a", None, b"PRIVATE KEY a"), SiteFile("b", "h1", b"PRIVATE KEY b")]
    await site_files.publish(database, files, 0, 1)
    assert await site_files.fetch(database, "h2") == (1, {"a": b"PRIVATE KEY a"})
    assert not any(b"PRIVATE" in row[0] for row in await database.rows("SELECT sealed FROM files"))
    await database.rows("UPDATE files SET sealed = (SELECT sealed FROM files WHERE name = 'b')")
    with pytest.raises(InputError, match="altered"):
        await site_files.fetch(database, "h2")
