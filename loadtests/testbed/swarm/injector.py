"""Injects each kind of fault into a swarm, one at a time, and proves that it took effect.

A fault on an idle replica would show nothing, so each one first looks for a replica that has work.
Each method in `SwarmInjector.FAULTS` starts its fault, lifts it again, and returns the proof as a
sentence, or None if there is none.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, ClassVar, NamedTuple

from docker.errors import APIError, NotFound

from loadtests.faults.kinds import FaultSpec, Kind
from loadtests.load.outages import OutageObserver
from loadtests.testbed.infrastructure import Infrastructure
from loadtests.testbed.nodes import MANAGER, Nodes
from loadtests.testbed.swarm.injected_fault import InjectedFault
from loadtests.testbed.swarm.replica_monitor import DATABASE, NODE, Replica, ReplicaMonitor
from loadtests.waiting import until
from vsmgw.errors import VsmgwError
from vsmgw.failurelog import Fault
from vsmgw.fleet.local.outages import Log
from vsmgw.fleet.services import Fleet
from vsmgw.fleet.swarm.orchestrator import SwarmOrchestrator
from vsmgw.site import CONCENTRATOR

_SEARCH_TIMEOUT_S = 20
_RECOVERY_TIMEOUT_S = 120
# Long enough for a cut to drop packets, and too short for Swarm to replace the cut-off replica.
_FIRST_LOOK_S = 1

_Method = Callable[["SwarmInjector", FaultSpec, InjectedFault], Awaitable[str | None]]


class _BusyReplica(NamedTuple):
    replica: Replica
    meters: int = 0
    leader: bool = False

    @property
    def work(self) -> str:
        """For a proof, after the words "a replica"."""
        if self.replica.service_name == CONCENTRATOR:
            return "that was storing readings"
        lease = " and the lease" if self.leader else ""
        return f"with {self.meters} meters{lease}"


class _Worker(NamedTuple):
    """A worker node, the replicas on it, and the same in words."""

    number: int
    replicas: list[Replica]
    contents: str


class SwarmInjector:
    """Injects faults through the nodes' engines and firewalls, and writes them to the log."""

    def __init__(
        self,
        fleet: Fleet,
        orchestrator: SwarmOrchestrator,
        infrastructure: Infrastructure,
        replicas: ReplicaMonitor,
        meters: OutageObserver,
        log: Log,
    ) -> None:
        self.injected: list[InjectedFault] = []
        self._fleet = fleet
        self._orchestrator = orchestrator
        self._infrastructure = infrastructure
        self._replicas = replicas
        self._meters = meters
        self._log = log

    async def inject(self, spec: FaultSpec) -> InjectedFault:
        """Returns when every replica is back, and every meter has had an ack since."""
        about = self._log.about(spec.service_name)
        fault = Fault(**about, id=secrets.token_hex(8), kind=spec.kind, start=self._log.now())
        moment = time.time()
        injected = InjectedFault(
            fault=fault,
            target=spec.service_name,
            service_names=[spec.service_name],
            began=moment,
            landed=moment,
            lifted=moment,
            settled=moment,
        )
        try:
            fault.effect = await self.FAULTS[spec.kind](self, spec, injected)
            injected.lifted = max(injected.lifted, injected.landed)
            injected.recovered = await until(
                lambda: self._replicas.complete and self._meters.all_served_since(injected.lifted),
                _RECOVERY_TIMEOUT_S,
            )
            injected.settled = time.time()
            if self._missed_the_meters(injected):
                fault.effect = None
        finally:
            fault.end = datetime.fromtimestamp(max(injected.lifted, injected.began), UTC)
            self._log.write(fault)
            self.injected.append(injected)
        return injected

    def _missed_the_meters(self, injected: InjectedFault) -> bool:
        """Meters must notice every fault but one that hits only the concentrator."""
        if injected.service_names == [CONCENTRATOR]:
            return False
        return not any(outage.end > injected.began for outage in reversed(self._meters.outages))

    @property
    def _nodes(self) -> Nodes:
        # The testbed refuses the faults that need them on a user's swarm.
        assert self._infrastructure.nodes is not None
        return self._infrastructure.nodes

    # Choosing what to hit.

    async def _figures(self, replica: Replica) -> dict[str, float]:
        """Those of its status that it knows. A silent replica has none."""
        status = await self._replicas.status(replica)
        figures = status.figures if status else {}
        return {name: value for name, value in figures.items() if value is not None}

    async def _busy_concentrators(self) -> list[_BusyReplica]:
        """The one that stores the most comes first."""
        replicas = self._replicas.working(CONCENTRATOR)
        before = await asyncio.gather(*map(self._figures, replicas))
        await asyncio.sleep(0.3)
        after = await asyncio.gather(*map(self._figures, replicas))
        stored = {
            replica: new.get("accepted", 0) - old.get("accepted", 0)
            for replica, old, new in zip(replicas, before, after, strict=True)
        }
        ranked = sorted(replicas, key=lambda replica: stored[replica], reverse=True)
        return [_BusyReplica(replica) for replica in ranked if stored[replica] > 0]

    async def _busy_gateways(self, service_name: str) -> list[_BusyReplica]:
        """Followers and leaders take turns at coming first, and then the number of meters counts.

        A follower begins, since the survivor of a failover has the lease and all the meters.
        """
        replicas = self._replicas.working(service_name)
        all_figures = await asyncio.gather(*map(self._figures, replicas))
        busy = [
            _BusyReplica(replica, int(figures["connections"]), bool(figures.get("leader")))
            for replica, figures in zip(replicas, all_figures, strict=True)
            if figures.get("connections")
        ]
        earlier = [each for each in self.injected if each.target == service_name and each.meters]
        wants_leader = bool(earlier) and not earlier[-1].leader
        return sorted(busy, key=lambda each: (each.leader != wants_leader, -each.meters))

    async def _busy(self, service_name: str) -> list[_BusyReplica]:
        """The replicas that have work, with the next to be hit first."""
        if service_name == CONCENTRATOR:
            return await self._busy_concentrators()
        return await self._busy_gateways(service_name)

    async def _choose_replica(self, injected: InjectedFault) -> _BusyReplica | None:
        deadline = time.monotonic() + _SEARCH_TIMEOUT_S
        while not (busy := await self._busy(injected.target)):
            if time.monotonic() > deadline:
                return None
            await asyncio.sleep(0.2)
        chosen = busy[0]
        injected.meters = chosen.meters
        injected.leader = chosen.leader
        return chosen

    async def _choose_worker(self, injected: InjectedFault) -> _Worker:
        """The worker with the target's busiest replica, or else one with only a door to it."""
        workers = self._nodes.living_worker_ids()

        async def busy_on_workers() -> list[_BusyReplica]:
            busy = await self._busy(injected.target)
            return [each for each in busy if each.replica.node in workers]

        busy = await busy_on_workers()
        if not busy and injected.target != CONCENTRATOR:
            # Earlier faults have gathered the meters on the manager. The doors spread them anew.
            self._meters.reconnect_meters()
            moment = time.time() + _FIRST_LOOK_S
            await until(lambda: self._meters.all_served_since(moment), _SEARCH_TIMEOUT_S)
            busy = await busy_on_workers()
        node = busy[0].replica.node if busy else workers[0]
        await self._widen_to_all_services(injected, node)
        replicas = [replica for replica in self._replicas.all_working() if replica.node == node]
        contents = f"a door and {len(replicas)} replica(s)"
        if busy:
            contents += f", one of {injected.target} {busy[0].work}"
        return _Worker(self._nodes.ids.index(node), replicas, contents)

    async def _widen_to_all_services(
        self, injected: InjectedFault, node: str | None = None
    ) -> None:
        """Notes the meters of every gateway replica, or of all those on `node`."""
        injected.service_names = list(self._fleet.service_names)
        hit = []
        for service_name in injected.service_names:
            if service_name != CONCENTRATOR:
                hit += await self._busy_gateways(service_name)
        if node is not None:
            hit = [each for each in hit if each.replica.node == node]
        injected.meters = sum(each.meters for each in hit)
        injected.leader = any(each.leader for each in hit)

    # Steps that several faults share.

    async def _land(
        self, injected: InjectedFault, hit: list[Replica], action: Callable[[], object]
    ) -> None:
        """Logs the fault, and brings it about with the blocking call `action`."""
        injected.fault.start = self._log.now()
        self._log.write(injected.fault)
        # After the log's fsync, which is no part of the failover.
        injected.began = time.time()
        self._replicas.take_out(hit, injected.began)
        await self._fleet.call(action)
        injected.landed = time.time()

    async def _hold(self, spec: FaultSpec, injected: InjectedFault) -> None:
        await asyncio.sleep(injected.landed + spec.lasts_s - time.time())

    async def _container_state(self, replica: Replica) -> dict[str, Any]:
        """Empty if the container is gone."""
        api = self._replicas.engines[replica.node].api
        try:
            container = await self._fleet.call(api.inspect_container, replica.container)
        except NotFound:
            return {}
        return dict(container["State"])

    async def _is_running(self, replica: Replica) -> bool:
        state = await self._container_state(replica)
        return bool(state.get("Running"))

    async def _restore(self, replicas: list[Replica]) -> None:
        """Each counts as working again once it is ready, unless Swarm has replaced it by then."""
        deadline = time.monotonic() + _RECOVERY_TIMEOUT_S
        for replica in replicas:
            while await self._is_running(replica) and time.monotonic() < deadline:
                status = await self._replicas.status(replica)
                if status and not status.unready:
                    self._replicas.restore(replica)
                    break
                await asyncio.sleep(0.2)

    async def _cut(
        self,
        spec: FaultSpec,
        injected: InjectedFault,
        replicas: list[Replica],
        node: int,
        pid: int | None,
    ) -> int:
        """Cuts off a node, or its container with this `pid`. Returns the packets dropped."""
        nodes = self._nodes
        await self._land(injected, replicas, lambda: nodes.cut(node, pid))
        await asyncio.sleep(min(spec.lasts_s, _FIRST_LOOK_S))
        packets = await self._fleet.call(nodes.dropped, node, pid)
        await self._hold(spec, injected)
        try:
            await self._fleet.call(nodes.mend, node, pid)
        except VsmgwError:
            # The rules of a replica that has ended have gone with it.
            if pid is None or await self._is_running(replicas[0]):
                raise
        injected.lifted = time.time()
        return packets

    # The faults.

    async def _replica_kill(self, spec: FaultSpec, injected: InjectedFault) -> str | None:
        chosen = await self._choose_replica(injected)
        if chosen is None:
            return None
        replica = chosen.replica
        api = self._replicas.engines[replica.node].api
        await self._land(injected, [replica], lambda: api.kill(replica.container))
        # Swarm may be removing it as well.
        with suppress(APIError):
            await self._fleet.call(api.remove_container, replica.container, v=True, force=True)
        for _ in range(50):
            if not await self._container_state(replica):
                return f"a replica {chosen.work} is gone, with its disk"
            await asyncio.sleep(0.1)
        return None

    async def _replica_pause(self, spec: FaultSpec, injected: InjectedFault) -> str | None:
        chosen = await self._choose_replica(injected)
        if chosen is None:
            return None
        replica = chosen.replica
        api = self._replicas.engines[replica.node].api
        try:
            await self._land(injected, [replica], lambda: api.pause(replica.container))
            state = await self._container_state(replica)
            await self._hold(spec, injected)
        finally:
            with suppress(APIError):
                await self._fleet.call(api.unpause, replica.container)
        injected.lifted = time.time()
        await self._restore([replica])
        return f"a replica {chosen.work} was frozen" if state.get("Paused") else None

    async def _replica_cut(self, spec: FaultSpec, injected: InjectedFault) -> str | None:
        chosen = await self._choose_replica(injected)
        if chosen is None:
            return None
        replica = chosen.replica
        node = self._nodes.ids.index(replica.node)
        state = await self._container_state(replica)
        packets = await self._cut(spec, injected, [replica], node, state["Pid"])
        await self._restore([replica])
        return f"a replica {chosen.work} lost {packets:,} packets at once" if packets else None

    async def _node_cut(self, spec: FaultSpec, injected: InjectedFault) -> str | None:
        worker = await self._choose_worker(injected)
        packets = await self._cut(spec, injected, worker.replicas, worker.number, None)
        self._replicas.parts[NODE].note_failure(injected.began)
        self._replicas.parts[NODE].note_repair(injected.lifted)
        await self._restore(worker.replicas)
        if not packets:
            return None
        return f"a node with {worker.contents} lost {packets:,} packets at once"

    async def _node_loss(self, spec: FaultSpec, injected: InjectedFault) -> str | None:
        nodes = self._nodes
        worker = await self._choose_worker(injected)
        await self._land(injected, worker.replicas, lambda: nodes.cut(worker.number))
        self._replicas.parts[NODE].note_failure(injected.began)
        await self._fleet.call(nodes.destroy, worker.number)
        manager = nodes.client(MANAGER).api
        deadline = time.monotonic() + _RECOVERY_TIMEOUT_S
        while time.monotonic() < deadline:
            node = await self._fleet.call(manager.inspect_node, nodes.ids[worker.number])
            if node["Status"]["State"] == "down":
                took_s = time.time() - injected.began
                return f"Swarm gave up a node with {worker.contents} after {took_s:.0f} s"
            await asyncio.sleep(0.25)
        return None

    async def _rolling_update(self, spec: FaultSpec, injected: InjectedFault) -> str | None:
        await self._widen_to_all_services(injected)
        before = set(self._replicas.all_working())
        with self._replicas.planned_replacement():
            await self._land(injected, [], lambda: self._orchestrator.roll(lambda _: None))
            await self._replicas.refresh()
        stayed = before.intersection(self._replicas.all_working())
        return None if stayed else f"all {len(before)} replicas were replaced"

    async def _database_crash(self, spec: FaultSpec, injected: InjectedFault) -> str | None:
        postgres = self._infrastructure.postgres
        assert postgres is not None
        server_log = postgres.folder / "server.log"
        await self._widen_to_all_services(injected)
        await self._land(injected, [], postgres.crash)
        self._replicas.parts[DATABASE].note_failure(injected.began)
        size_at_crash = server_log.stat().st_size
        await self._hold(spec, injected)
        await self._fleet.call(postgres.start)
        injected.lifted = time.time()
        self._replicas.parts[DATABASE].note_repair(injected.lifted)
        replayed = b"automatic recovery" in server_log.read_bytes()[size_at_crash:]
        return "it came back through crash recovery" if replayed else None

    FAULTS: ClassVar[Mapping[Kind, _Method]] = {
        "kill": _replica_kill,
        "stop": _replica_pause,
        "replica_kill": _replica_kill,
        "replica_pause": _replica_pause,
        "replica_cut": _replica_cut,
        "node_loss": _node_loss,
        "node_cut": _node_cut,
        "rolling_update": _rolling_update,
        "database_crash": _database_crash,
    }
