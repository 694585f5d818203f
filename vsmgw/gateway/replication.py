"""A host's role in its shard: alone, or as one of several replicas.

Theory of operation

A shard's replicas share one journal in the database, and never talk to each other. Each of them
takes readings from meters and serves the HAN, so any of them can be lost without a hand-over.

The work behind the ack must be done once: forwarding, issuing results and carrying out commands.
The *leader* does it, which is the replica that holds the shard's lease. Each replica polls the
database many times a second, or twice if it is the only one. The poll takes the lease if it has run
out, and renews it if it is ours. Each new holder gets a higher *epoch*.

A leader that was paused may wake up after another has taken over. Its work runs in a context that
carries its epoch, and the database refuses writes under an old one. The next poll then cancels
that work. What it has sent meanwhile does no harm, since every receiver knows a repeat.

The same poll brings what the others have stored: new readings, gateway configs, devices' answers
and wake-ups. Less often, the replicas compare when they last heard each meter, so that none
reports a meter as silent that sends to another.

How a meter moves from one replica to another is told in lmn/.
"""

import asyncio
from contextlib import suppress
from typing import TYPE_CHECKING, Protocol

from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.service import lifecycle, logs
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Journal, LastSeen, ShardCoordinator
from vsmgw.storage.records import Records

if TYPE_CHECKING:
    from vsmgw.gateway.wan import Wan

# What a follower has acknowledged waits this long, at most, until the leader knows of it.
_LEADER_POLL_S = 0.025
_FOLLOWER_POLL_S = 0.05
# A leader without followers has only its lease to renew, and newcomers to notice.
_LONE_POLL_S = 0.5
_RETRY_S = 0.2
_COMPARE_S = 10.0
_COMPARED_AT_ONCE = 1000


class Role(Protocol):
    """Hides from a host whether other replicas share its journal."""

    @property
    def is_leader(self) -> bool: ...

    async def run(self, wan: "Wan") -> None:
        """Runs the leader's work whenever this host is the leader."""

    async def unsent_results(self) -> int: ...

    def hand_over_meters(self) -> None:
        """Called when a host that is stopping has acknowledged its last reading."""


def role_of(view: SiteView, journal: Journal, meters: MeterStates, lmn: Lmn) -> Role:
    if journal.coordinator is None:
        return Alone(journal.records)
    return Replicated(journal.coordinator, meters, lmn, view.site.config.gateway.silent_after_s)


class Alone:
    """The role of a host that has its journal to itself, and so always leads."""

    is_leader = True

    def __init__(self, records: Records) -> None:
        self._records = records

    async def run(self, wan: "Wan") -> None:
        await wan.lead()

    async def unsent_results(self) -> int:
        counts = await self._records.unsent_counts()
        return sum(counts.values())

    def hand_over_meters(self) -> None:
        """There is nobody to take them."""


class Replicated:
    """The role of one of a shard's replicas, which leads while it holds the lease."""

    def __init__(
        self, coordinator: ShardCoordinator, meters: MeterStates, lmn: Lmn, silent_after_s: float
    ) -> None:
        self._coordinator = coordinator
        self._meters = meters
        self._lmn = lmn
        self._compare_every_s = min(_COMPARE_S, silent_after_s / 4)

    @property
    def is_leader(self) -> bool:
        return self._coordinator.epoch is not None

    async def run(self, wan: "Wan") -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._compare_meters(), name="compare meters")
            await self._lead_or_follow(wan, group)

    async def unsent_results(self) -> int:
        # As last seen, because the status must come while the database is away.
        return self._coordinator.unsent

    def hand_over_meters(self) -> None:
        # They can connect to another replica at once, and need not wait for our forwarding.
        self._lmn.close()

    async def _lead_or_follow(self, wan: "Wan", group: asyncio.TaskGroup) -> None:
        epoch = None
        leading: asyncio.Task[None] | None = None
        while True:
            try:
                news = await self._coordinator.watch()
            except UnavailableError:
                await asyncio.sleep(_RETRY_S)
                continue
            if leading and news.epoch != epoch:
                await lifecycle.cancel([leading])
                leading = None
            # A new leader must know all that the old one stored before it starts.
            wan.catch_up(news.documents)
            if news.epoch != epoch:
                epoch = news.epoch
                logs.info("following" if epoch is None else "leading", epoch=epoch)
                if epoch is not None:
                    term = self._coordinator.term()
                    leading = group.create_task(wan.lead(), name="lead", context=term)
            await asyncio.sleep(self._poll_interval_s())

    def _poll_interval_s(self) -> float:
        if not self.is_leader:
            return _FOLLOWER_POLL_S
        return _LEADER_POLL_S if self._coordinator.has_peers else _LONE_POLL_S

    async def _compare_meters(self) -> None:
        """Tells the other replicas what has changed here, and learns what they have heard."""
        told: dict[str, LastSeen] = {}
        while True:
            changed = {}
            for count, (meter, seen_us) in enumerate(self._meters.seen_here(), 1):
                is_connected = self._lmn.is_connected(meter)
                if told.get(meter) != (seen_us, is_connected):
                    changed[meter] = LastSeen(seen_us, is_connected)
                if count % _COMPARED_AT_ONCE == 0:
                    await asyncio.sleep(0)
            with suppress(UnavailableError):
                self._meters.learn_from_replicas(await self._coordinator.compare(changed))
                told |= changed
            await asyncio.sleep(self._compare_every_s)
