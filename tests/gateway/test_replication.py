"""A replica's changes of role, with the test in the place of the database."""

import asyncio
import contextvars
from unittest.mock import Mock

import pytest

from tests.memory import FakeClock
from vsmgw.gateway.replication import Replicated
from vsmgw.service.lifecycle import cancel
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import LastSeen, News

TERM = contextvars.ContextVar("term")


class FakeCoordinator:
    def __init__(self):
        self.epoch = None
        self.has_peers = True
        self.polls = 0
        self.is_away = False
        self.documents = {}
        self.told = []

    async def watch(self):
        if self.is_away:
            raise UnavailableError("away")
        self.polls += 1
        news = News(self.epoch, self.documents)
        self.documents = {}
        return news

    def term(self):
        context = contextvars.copy_context()
        context.run(TERM.set, self.epoch)
        return context

    async def compare(self, own):
        if self.is_away:
            raise UnavailableError("away")
        self.told.append(own)
        return {}


class FakeWan:
    def __init__(self):
        self.events = []

    def catch_up(self, documents):
        self.events += documents.values()

    async def lead(self):
        self.events.append(f"leads in {TERM.get()}")
        try:
            await asyncio.Future()
        finally:
            self.events.append(f"stops in {TERM.get()}")


@pytest.fixture
async def replica():
    meters = Mock(**{"seen_here.return_value": []})
    lmn = Mock(**{"is_connected.return_value": True})
    coordinator = FakeCoordinator()
    wan = FakeWan()
    with FakeClock() as clock:
        task = asyncio.create_task(Replicated(coordinator, meters, lmn, 7200).run(wan))
        yield clock, coordinator, wan, meters
        assert not task.done()
        await cancel([task])


async def test_each_term_ends_before_the_next_begins_with_all_that_was_stored(replica):
    clock, coordinator, wan, _ = replica
    for epoch in (None, 1, 1, 3, None):
        coordinator.epoch = epoch
        if epoch == 3:
            coordinator.documents = {("setup", "gw", ""): "a new config"}
        await clock.advance(1)
    assert wan.events == ["leads in 1", "stops in 1", "a new config", "leads in 3", "stops in 3"]


async def test_only_changes_are_told_and_none_is_lost_in_an_outage(replica):
    clock, coordinator, _, meters = replica
    meters.seen_here.return_value = [("a", 1), ("b", 1)]
    await clock.advance(11)
    meters.seen_here.return_value = [("a", 1), ("b", 2)]
    coordinator.is_away = True
    await clock.advance(10)
    coordinator.is_away = False
    await clock.advance(10)
    assert coordinator.told[-1] == {"b": LastSeen(2, connected=True)}


@pytest.mark.parametrize(
    ("epoch", "has_peers", "per_second"), [(1, False, 2), (1, True, 40), (None, False, 20)]
)
async def test_only_a_leader_without_followers_polls_rarely(replica, epoch, has_peers, per_second):
    clock, coordinator, _, _ = replica
    coordinator.epoch = epoch
    coordinator.has_peers = has_peers
    await clock.advance(5)
    assert coordinator.polls == pytest.approx(5 * per_second, abs=1)
