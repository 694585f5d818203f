"""Does each kind of fault to a swarm, one at a time, and looks for proof that it took effect."""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from docker.errors import APIError, NotFound

from loadtests.faults.injector import FaultSpec, until
from loadtests.faults.strike import Strike
from loadtests.load.outages import OutageObserver
from loadtests.testbed.replica_monitor import DATABASE, NODE, Replica, ReplicaMonitor
from loadtests.workspace import Ground
from vsmgw.errors import VsmgwError
from vsmgw.failurelog import Fault
from vsmgw.fleet import swarm
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.local.outages import Log, now
from vsmgw.site import CONCENTRATOR

_SEARCH_S, _RECOVERY_S = 20, 120
# Long enough for a cut to have swallowed packets, and too short for Swarm to have replaced it.
_FIRST_LOOK_S = 1


class _Victim(NamedTuple):
    replica: Replica
    meters: int = 0
    leader: bool = False

    @property
    def work(self) -> str:
        if self.replica.service_name == CONCENTRATOR:
            return "that was storing readings"
        return f"with {self.meters} meters" + " and the lease" * self.leader


class ClusterInjector:
    def __init__(
        self,
        fleet: Fleet,
        ground: Ground,
        census: ReplicaMonitor,
        witness: OutageObserver,
        log: Log,
    ) -> None:
        self.strikes: list[Strike] = []
        self._fleet, self._census, self._witness, self._log = fleet, census, witness, log
        self._nodes, self._postgres = ground.nodes, ground.postgres

    @property
    def done(self) -> list[Fault]:
        return [strike.fault for strike in self.strikes]

    async def inject(self, blow: FaultSpec) -> Strike:
        """Returns when every replica is back, and every meter has had an ack since."""
        about, moment = self._log.about(blow.service_name), time.time()
        fault = Fault(**about, id=secrets.token_hex(8), kind=blow.kind, start=now())
        strike = Strike(
            fault, blow.service_name, [blow.service_name], moment, moment, moment, moment
        )
        do: Callable[[FaultSpec, Strike], Awaitable[str | None]] = getattr(self, f"_{blow.kind}")
        try:
            fault.effect = await do(blow, strike)
            strike.lifted = max(strike.lifted, strike.landed)
            strike.recovered = await until(
                lambda: self._census.complete and min(self._witness.served) > strike.lifted,
                _RECOVERY_S,
            )
            strike.settled = time.time()
            # Meters that noticed nothing show that the fault missed them.
            if (
                fault.effect
                and strike.service_names != [CONCENTRATOR]
                and not self._noticed(strike)
            ):
                fault.effect = None
        finally:
            fault.end = datetime.fromtimestamp(max(strike.lifted, strike.began), UTC)
            self._log.write(fault)
            self.strikes.append(strike)
        return strike

    def _noticed(self, strike: Strike) -> bool:
        return any(outage.end > strike.began for outage in reversed(self._witness.outages))

    async def _land(
        self, strike: Strike, replicas: list[Replica], do: Callable[..., object], *arguments: Any
    ) -> None:
        strike.fault.start = now()
        self._log.write(strike.fault)
        # After the log's fsync, which is none of the failover.
        strike.began = time.time()
        self._census.strike(replicas, strike.began)
        await self._fleet.call(do, *arguments)
        strike.landed = time.time()

    async def _figures(self, replicas: list[Replica], name: str) -> list[dict[str, float]]:
        found = await asyncio.gather(*map(self._census.status, replicas))
        return [
            {name: 0} | {key: value or 0 for key, value in (each.figures if each else {}).items()}
            for each in found
        ]

    async def _busy(self, service_name: str) -> list[_Victim]:
        """The replicas that have work, the next to be struck first."""
        replicas = self._census.working(service_name)
        if service_name == CONCENTRATOR:
            before = await self._figures(replicas, "accepted")
            await asyncio.sleep(0.3)
            after = await self._figures(replicas, "accepted")
            stored = {
                replica: new["accepted"] - old["accepted"]
                for replica, old, new in zip(replicas, before, after, strict=True)
            }
            ranked = sorted(replicas, key=stored.__getitem__, reverse=True)
            return [_Victim(replica) for replica in ranked if stored[replica] > 0]
        found = await self._figures(replicas, "connections")
        victims = [
            _Victim(replica, int(each["connections"]), bool(each["leader"]))
            for replica, each in zip(replicas, found, strict=True)
            if each["connections"]
        ]
        # Followers and leaders take turns. A follower is first, since the survivor of a failover
        # has the lease and all the meters.
        last = next(
            (s for s in reversed(self.strikes) if s.target == service_name and s.meters), None
        )
        leader = last is not None and not last.leader
        return sorted(victims, key=lambda each: (each.leader != leader, -each.meters))

    async def _victim(self, strike: Strike) -> _Victim | None:
        deadline = time.monotonic() + _SEARCH_S
        while not (busy := await self._busy(strike.target)):
            if time.monotonic() > deadline:
                return None
            await asyncio.sleep(0.2)
        strike.meters, strike.leader = busy[0].meters, busy[0].leader
        return busy[0]

    async def _note_served(self, strike: Strike, node: str | None = None) -> None:
        """For a fault on every gateway replica, or on all those of a node."""
        strike.service_names = list(self._fleet.service_names)
        shards = [
            await self._busy(service_name)
            for service_name in strike.service_names
            if service_name != CONCENTRATOR
        ]
        hit = [each for busy in shards for each in busy if node in (None, each.replica.node)]
        strike.meters = sum(each.meters for each in hit)
        strike.leader = any(each.leader for each in hit)

    async def _state(self, replica: Replica) -> dict[str, Any]:
        api = self._census.engines[replica.node].api
        with suppress(NotFound):
            return dict((await self._fleet.call(api.inspect_container, replica.container))["State"])
        return {}

    async def _hold(self, blow: FaultSpec, strike: Strike) -> None:
        await asyncio.sleep(strike.landed + blow.lasts_s - time.time())

    async def _restore(self, replicas: list[Replica]) -> None:
        """Each counts again once it is ready, unless Swarm has replaced it by then."""
        deadline = time.monotonic() + _RECOVERY_S
        for replica in replicas:
            while (await self._state(replica)).get("Running") and time.monotonic() < deadline:
                if (status := await self._census.status(replica)) and not status.unready:
                    self._census.restore(replica)
                    break
                await asyncio.sleep(0.2)

    async def _replica_kill(self, blow: FaultSpec, strike: Strike) -> str | None:
        if (victim := await self._victim(strike)) is None:
            return None
        replica = victim.replica
        api = self._census.engines[replica.node].api
        await self._land(strike, [replica], api.kill, replica.container)
        # Swarm may be removing it as well.
        with suppress(APIError):
            await self._fleet.call(api.remove_container, replica.container, v=True, force=True)
        for _ in range(50):
            if not await self._state(replica):
                return f"a replica {victim.work} is gone, with its disk"
            await asyncio.sleep(0.1)
        return None

    async def _replica_pause(self, blow: FaultSpec, strike: Strike) -> str | None:
        if (victim := await self._victim(strike)) is None:
            return None
        replica = victim.replica
        api = self._census.engines[replica.node].api
        try:
            await self._land(strike, [replica], api.pause, replica.container)
            frozen = (await self._state(replica)).get("Paused")
            await self._hold(blow, strike)
        finally:
            with suppress(APIError):
                await self._fleet.call(api.unpause, replica.container)
        strike.lifted = time.time()
        await self._restore([replica])
        return f"a replica {victim.work} was frozen" if frozen else None

    _kill, _stop = _replica_kill, _replica_pause

    async def _cut(
        self, blow: FaultSpec, strike: Strike, replicas: list[Replica], n: int, pid: int | None
    ) -> int:
        """Returns how many packets were dropped."""
        assert self._nodes is not None
        await self._land(strike, replicas, self._nodes.cut, n, pid)
        await asyncio.sleep(min(blow.lasts_s, _FIRST_LOOK_S))
        count = await self._fleet.call(self._nodes.dropped, n, pid)
        await self._hold(blow, strike)
        try:
            await self._fleet.call(self._nodes.mend, n, pid)
        except VsmgwError:
            # The rules of a replica that has ended have gone with it.
            if pid is None or (await self._state(replicas[0])).get("Running"):
                raise
        strike.lifted = time.time()
        return count

    async def _replica_cut(self, blow: FaultSpec, strike: Strike) -> str | None:
        assert self._nodes is not None
        if (victim := await self._victim(strike)) is None:
            return None
        replica = victim.replica
        n, pid = self._nodes.ids.index(replica.node), (await self._state(replica))["Pid"]
        count = await self._cut(blow, strike, [replica], n, pid)
        await self._restore([replica])
        return f"a replica {victim.work} lost {count:,} packets at once" if count else None

    async def _worker(self, blow: FaultSpec, strike: Strike) -> tuple[int, list[Replica], str]:
        """The worker with the target's busiest replica, or else one with only a door to it."""
        assert self._nodes is not None
        ids = self._nodes.ids
        workers = [name for n, name in enumerate(ids) if n and n not in self._nodes.destroyed]

        async def on_workers() -> list[_Victim]:
            return [
                each for each in await self._busy(blow.service_name) if each.replica.node in workers
            ]

        if not (busy := await on_workers()) and blow.service_name != CONCENTRATOR:
            # Earlier faults have gathered the meters on the manager. The doors deal them out anew.
            self._witness.reconnect_meters()
            moment = time.time() + _FIRST_LOOK_S
            await until(lambda: min(self._witness.served) > moment, _SEARCH_S)
            busy = await on_workers()
        node = busy[0].replica.node if busy else workers[0]
        await self._note_served(strike, node)
        there = [
            r
            for service_name in strike.service_names
            for r in self._census.working(service_name)
            if r.node == node
        ]
        held = f"a door and {len(there)} replica(s)"
        held += f", one of {blow.service_name} {busy[0].work}" if busy else ""
        return ids.index(node), there, held

    def _count(self, name: str, change: int, when: float) -> None:
        part = self._census.parts[name]
        part.note(part.up + change, when)

    async def _node_cut(self, blow: FaultSpec, strike: Strike) -> str | None:
        n, replicas, held = await self._worker(blow, strike)
        count = await self._cut(blow, strike, replicas, n, None)
        self._count(NODE, -1, strike.began)
        self._count(NODE, +1, strike.lifted)
        await self._restore(replicas)
        return f"a node with {held} lost {count:,} packets at once" if count else None

    async def _node_loss(self, blow: FaultSpec, strike: Strike) -> str | None:
        nodes = self._nodes
        assert nodes is not None
        n, replicas, held = await self._worker(blow, strike)
        await self._land(strike, replicas, nodes.cut, n)
        self._count(NODE, -1, strike.began)
        await self._fleet.call(nodes.destroy, n)
        deadline = time.monotonic() + _RECOVERY_S
        while time.monotonic() < deadline:
            node = await self._fleet.call(nodes.client(0).api.inspect_node, nodes.ids[n])
            if node["Status"]["State"] == "down":
                return f"Swarm gave up a node with {held} after {time.time() - strike.began:.0f} s"
            await asyncio.sleep(0.25)
        return None

    async def _rolling_update(self, blow: FaultSpec, strike: Strike) -> str | None:
        census = self._census
        await self._note_served(strike)
        before = {
            replica
            for service_name in strike.service_names
            for replica in census.working(service_name)
        }
        census.plan(True)
        try:
            await self._land(strike, [], swarm.roll, self._fleet.site, lambda _: None)
            await census.refresh()
        finally:
            census.plan(False)
        stayed = before & {
            replica
            for service_name in strike.service_names
            for replica in census.working(service_name)
        }
        return None if stayed else f"all {len(before)} replicas were replaced"

    async def _database_crash(self, blow: FaultSpec, strike: Strike) -> str | None:
        assert self._postgres is not None
        log = self._postgres.folder / "server.log"
        await self._note_served(strike)
        await self._land(strike, [], self._postgres.crash)
        self._count(DATABASE, -1, strike.began)
        known = log.stat().st_size
        await self._hold(blow, strike)
        await self._fleet.call(self._postgres.start)
        strike.lifted = time.time()
        self._count(DATABASE, +1, strike.lifted)
        replayed = b"automatic recovery" in log.read_bytes()[known:]
        return "it came back through crash recovery" if replayed else None
