"""A campaign on a swarm. Its faults come one at a time, and the meters show what each one cost."""

import asyncio
import heapq
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager

from loadtests.faults.kinds import ON_LINK, WITHOUT_TARGET, FaultSpec, Kind
from loadtests.load.checker import delivery_times
from loadtests.load.generator import Generator, in_formats, meters_of
from loadtests.load.outages import OutageObserver
from loadtests.load.result import LoadResult
from loadtests.scenario_schema import Scenario
from loadtests.testbed.infrastructure import Placement
from loadtests.testbed.interface import Findings, Observation, RunSetup, Testbed
from loadtests.testbed.scheduling import RunClock, draw, worth_extending
from loadtests.testbed.swarm.failover import SwarmHistory
from loadtests.testbed.swarm.injector import SwarmInjector
from loadtests.testbed.swarm.parts import PartGroup
from loadtests.testbed.swarm.replica_monitor import DATABASE, NODE, ReplicaMonitor
from loadtests.testbed.swarm.report import SwarmFindings, SwarmPresentation
from loadtests.waiting import until
from vsmgw.errors import InputError, VsmgwError
from vsmgw.failurelog import Fault
from vsmgw.fleet import engine
from vsmgw.fleet.local.outages import Log
from vsmgw.fleet.services import Fleet
from vsmgw.fleet.swarm.orchestrator import SwarmOrchestrator
from vsmgw.service.lifecycle import cancel
from vsmgw.service.ops import Status
from vsmgw.site.config import Rejuvenation
from vsmgw.site.registry import service_name_of

_DEFAULT_REPLICAS = 2
# The defaults of the paho MQTT client.
_DEFAULT_KEEP_ALIVE_S = 60
_DEFAULT_CONNECT_TIMEOUT_S = 5
_START_TIMEOUT_S = 120
_LEAST_APART_S = 1
_ON_NODE = ("node_cut", "node_loss")
_ONLY_ON_THROWAWAY = (*_ON_NODE, "replica_cut", "database_crash")


def _replicas(scenario: Scenario) -> int:
    return scenario.site.replicas or _DEFAULT_REPLICAS


def _keep_alive_s(scenario: Scenario) -> int:
    return scenario.load.keep_alive_s or _DEFAULT_KEEP_ALIVE_S


def _connect_timeout_s(scenario: Scenario) -> float:
    return scenario.load.connect_timeout_s or _DEFAULT_CONNECT_TIMEOUT_S


def _check_enough_workers(scenario: Scenario, workers: int) -> None:
    random_kinds = scenario.random_faults.kinds if scenario.random_faults else ()
    if "node_loss" in random_kinds:
        raise InputError("a lost node never comes back: give node_loss as a [[fault]]")
    for fault in sorted(scenario.fault, key=lambda fault: fault.at_s):
        if fault.kind in _ON_NODE and not workers:
            raise InputError(f"no worker is left for {fault.kind}: raise --nodes")
        if fault.kind == "node_loss":
            workers -= 1
    if "node_cut" in random_kinds and not workers:
        raise InputError("no worker is left for node_cut: raise --nodes")


def _drawn_faults(scenario: Scenario, seed: int) -> Iterator[tuple[float, FaultSpec]]:
    if scenario.random_faults is None:
        return
    at_s = 0.0
    for pause_s, spec in draw(scenario.random_faults, scenario.hosts, seed):
        yield at_s + pause_s, spec
        at_s += max(pause_s + spec.lasts_s, _LEAST_APART_S)


def timetable(scenario: Scenario, seed: int) -> Iterator[tuple[float, FaultSpec]]:
    """Each fault with its time. No recovery moves the times, so all variants get the same."""
    timed = [
        (fault.at_s, FaultSpec(fault.kind, fault.target, fault.lasts_s))
        for fault in sorted(scenario.fault, key=lambda fault: fault.at_s)
        if fault.at_s < scenario.duration_s
    ]
    return heapq.merge(timed, _drawn_faults(scenario, seed), key=lambda entry: entry[0])


class SwarmTestbed(Testbed):
    """Runs the site as replicated services, on the user's swarm or on a throwaway one."""

    faults = SwarmInjector.FAULTS.keys()
    presentation = SwarmPresentation()
    sample_interval_s = 2
    progress_interval_s = 15

    def __init__(self, setup: RunSetup) -> None:
        self._setup = setup
        count = _replicas(setup.scenario)
        site = setup.make_site({"swarm": {"replicas": count, "concentrators": count}})
        self._orchestrator = SwarmOrchestrator(site, setup.deployment.image)
        self.fleet = self._orchestrator.fleet()
        self.log = Log(setup.log_path, self.fleet.registry.site, setup.label_name)

    @classmethod
    def check(cls, scenario: Scenario, placement: Placement) -> None:
        if scenario.growth:
            raise InputError("[growth] needs the supervisor, which a swarm does not have")
        if any(variant.rejuvenation != Rejuvenation() for variant in scenario.variant):
            raise InputError("rejuvenation needs the supervisor, which a swarm does not have")
        if placement.nodes and placement.nodes > 1:
            _check_enough_workers(scenario, placement.nodes - 1)

    @classmethod
    def obstacle(cls, kind: Kind, placement: Placement) -> str | None:
        if kind in ON_LINK:
            return "no proxy stands in a swarm's links; see replica_cut"
        if kind not in cls.faults:
            return "the harness loads nothing into a swarm's replicas"
        if kind in _ONLY_ON_THROWAWAY and not placement.nodes:
            return "it is done only to a throwaway cluster; use --nodes"
        if kind in _ON_NODE and placement.nodes == 1:
            return "the swarm has no worker; use --nodes 2"
        return None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[dict[str, float]]:
        """The site stays up afterwards. It goes together with its infrastructure."""
        try:
            yield await self._setup.start(self.fleet)
        finally:
            await self.fleet.settle()

    def make_load(self) -> Generator:
        scenario = self._setup.scenario
        meters = meters_of(
            self.fleet.site, lambda host: self.fleet.addresses(service_name_of(host))
        )
        return Generator(
            in_formats(meters, scenario.load.formats),
            self._setup.seed,
            scenario.load.window,
            keep_alive_s=_keep_alive_s(scenario),
            connect_timeout_s=_connect_timeout_s(scenario),
        )

    @asynccontextmanager
    async def observe(self, load: Generator) -> AsyncIterator[Observation]:
        scenario = self._setup.scenario
        infrastructure = self._setup.infrastructure
        nodes = infrastructure.nodes
        with engine.connect() as manager:
            replicas = ReplicaMonitor(
                self.fleet, self._orchestrator, manager, nodes, _replicas(scenario)
            )
            async with asyncio.TaskGroup() as group:
                counting = group.create_task(replicas.run())
                if not await until(lambda: replicas.complete, _START_TIMEOUT_S):
                    raise VsmgwError(f"not every replica was running after {_START_TIMEOUT_S} s")
                await load.connect()
                # Made any earlier, it would take the meters' first connections for outages.
                meters = OutageObserver(load, scenario.supervision.slow_s)
                injector = SwarmInjector(
                    self.fleet, self._orchestrator, infrastructure, replicas, meters, self.log
                )
                replicas.begin({NODE: len(nodes.ids), DATABASE: 1} if nodes else {})
                watching = group.create_task(meters.run())
                yield _SwarmObservation(
                    self._setup, self.fleet, self.log, load, injector, replicas, meters
                )
                await cancel([counting, watching])


class _SwarmObservation(Observation):
    """Sees the site through its meters' waits, and through Swarm's list of replicas."""

    def __init__(
        self,
        setup: RunSetup,
        fleet: Fleet,
        log: Log,
        load: Generator,
        injector: SwarmInjector,
        replicas: ReplicaMonitor,
        meters: OutageObserver,
    ) -> None:
        self._setup = setup
        self._scenario = setup.scenario
        self._fleet = fleet
        self._log = log
        self._load = load
        self._injector = injector
        self._replicas = replicas
        self._meters = meters
        self._began = time.time()
        self._ended = self._began
        self._parts: dict[str, PartGroup] = {}

    @property
    def injected(self) -> Sequence[Fault]:
        return [each.fault for each in self._injector.injected]

    async def status(self, service_name: str) -> Status | None:
        return await self._fleet.status(service_name)

    async def inject_faults(self, clock: RunClock) -> None:
        scenario = self._scenario
        for at_s, spec in timetable(scenario, self._setup.seed):
            is_late = at_s >= scenario.duration_s
            if is_late and not worth_extending(scenario, self.injected, self._load.acknowledged):
                break
            await asyncio.sleep(at_s - clock.elapsed_s)
            target = "" if spec.kind in WITHOUT_TARGET else f", {spec.service_name}"
            self._setup.progress(f"{clock.elapsed_s:4.0f} s: {spec.kind}{target}")
            injected = await self._injector.inject(spec)
            if not injected.recovered:
                return
        while not clock.cut_short and (
            clock.elapsed_s < scenario.duration_s
            or self._load.acknowledged < scenario.at_least.readings
        ):
            await asyncio.sleep(0.1)

    async def end_of_load(self) -> None:
        self._ended = time.time()
        self._parts = self._replicas.end(self._ended)

    async def findings(self, load: LoadResult) -> Findings:
        fleet = self._fleet
        registry = fleet.registry
        meters = [client.meter for client in self._load.clients]
        shards = [service_name_of(registry.gateways[meter.gateway].host) for meter in meters]
        deliveries = {}
        # Without a rate, a reading's time says nothing of when it was sent.
        if load.rate:
            for shard in dict.fromkeys(shards):
                first_meter = meters[shards.index(shard)]
                deliveries[shard] = await fleet.call(delivery_times, fleet.site, first_meter.id)
        history = SwarmHistory(
            site=registry.site,
            label=self._log.labels[self._scenario.hosts[0]],
            began=self._began,
            ended=self._ended,
            replicas=_replicas(self._scenario),
            keep_alive_s=_keep_alive_s(self._scenario),
            connect_timeout_s=_connect_timeout_s(self._scenario),
            slow_s=self._scenario.supervision.slow_s,
            interval_s=len(load.series.meters) / load.rate if load.rate else 0,
            shards=shards,
            outages=self._meters.outages,
            deliveries=deliveries,
            faults=self._injector.injected,
            parts=self._parts,
        )
        return SwarmFindings(self._problems(), history)

    def _problems(self) -> list[str]:
        for injected in self._injector.injected:
            if not injected.recovered:
                return [f"the site did not recover from {injected.fault.kind}"]
        missed = [fault for fault in self.injected if not fault.effect]
        return [f"{fault.kind} on {fault.host} had no effect" for fault in missed]
