"""Replicas exchange only what has changed about when they heard their meters."""

import pytest

from tests.memory import packed
from tests.storage.journals import PostgresJournals
from vsmgw.storage.journal import Commit, LastSeen
from vsmgw.storage.postgres import sightings
from vsmgw.storage.postgres.database import Database

METERS = {f"m{number}": "g" for number in range(50)}


@pytest.fixture
async def shard(postgres):
    """Two replicas that are alive, the first with all meters."""
    journals = PostgresJournals(postgres)
    first = await journals.open()
    second = await journals.open()
    states = await first.coordinator.claim(METERS)
    await journals.tamper(
        """INSERT INTO replicas (id, seat, name, revision, status, seen)
        SELECT DISTINCT holder, 'h1', '', 0, ''::bytea, now() + interval '1h' FROM meter_states"""
    )
    yield journals, first, second, states
    for each in (first, second, journals):
        await each.close()


@pytest.fixture
def work(monkeypatch):
    """How many sightings each statement has read, and which meters were written."""
    done = {"read": [], "written": []}
    ask = Database.rows

    async def counted(database, sql, *values, **options):
        rows = await ask(database, sql, *values, **options)
        if "FROM meter_states" in sql:
            done["read"].append(len(rows))
        if "note_sightings" in sql:
            done["written"] += values[2]
        return rows

    monkeypatch.setattr(Database, "rows", counted)
    return done


async def test_only_changed_rows_are_read(shard, work):
    _, first, second, _ = shard
    assert len(await second.coordinator.compare({})) == 50
    await first.coordinator.compare({"m1": LastSeen(5, connected=False)})
    # Any transaction on the server that began before the claim makes its rows count as new.
    for _ in range(200):
        seen = await second.coordinator.compare({})
        if work["read"][-1] == 0:
            break
    assert work["read"][-1] == 0
    assert (seen["m1"], seen["m2"]) == (LastSeen(5, connected=False), LastSeen(0, connected=True))


async def test_what_a_commit_has_stored_is_not_written_again(shard, work):
    _, first, second, states = shard
    states["m1"].seen_us = 7
    await first.append(Commit(0, [], states=packed({"m1": states["m1"]})))
    own = {"m1": LastSeen(7, connected=True), "m2": LastSeen(8, connected=True)}
    await first.coordinator.compare(own)
    assert work["written"] == ["m2"]
    seen = await second.coordinator.compare({})
    assert {meter: seen[meter] for meter in own} == own


async def test_a_connection_counts_only_at_another_replica_that_is_alive(shard):
    journals, _, second, _ = shard
    await second.coordinator.compare({})
    await second.coordinator.claim({"m1": "g"})
    seen = await second.coordinator.compare({})
    assert (seen["m1"].connected, seen["m2"].connected) == (False, True)
    await journals.tamper("DELETE FROM replicas")
    assert not (await second.coordinator.compare({}))["m2"].connected


async def test_a_meter_that_has_left_goes_when_all_is_read(shard, monkeypatch):
    journals, _, second, _ = shard
    monkeypatch.setattr(sightings, "READ_ALL_EVERY_S", 0)
    await second.coordinator.compare({})
    await journals.tamper("DELETE FROM meter_states WHERE meter = 'm1'")
    assert "m1" not in await second.coordinator.compare({})
