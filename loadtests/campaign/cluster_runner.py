"""One run of a scenario on a swarm. Swarm does the repairs, and the meters are the probe."""

import asyncio
import time
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path

from loadtests import taf7
from loadtests import workspace as stage
from loadtests.campaign import cluster_logs, failover
from loadtests.campaign.runner import Outcome, close_log, leftovers, note_resources, site_settings
from loadtests.campaign.scenario import Scenario
from loadtests.campaign.schedule import keep_missing, shortfall, timetable
from loadtests.faults.cluster import ClusterInjector
from loadtests.faults.injector import until
from loadtests.faults.strike import ON_ALL
from loadtests.load.checker import check_site
from loadtests.load.generator import Generator, meters_of
from loadtests.load.latency import Timeline
from loadtests.load.outages import OutageObserver
from loadtests.load.trips import trips
from loadtests.testbed.replica_monitor import DATABASE, NODE, ReplicaMonitor
from vsmgw.errors import VsmgwError
from vsmgw.fleet.image import engine
from vsmgw.fleet.local.outages import Log
from vsmgw.fleet.runtime import Deployment, Progress
from vsmgw.service.lifecycle import cancel
from vsmgw.site.registry import service_name_of

# The last two are paho's.
_REPLICAS, _KEEP_ALIVE_S, _CONNECT_TIMEOUT_S = 2, 60, 5
_START_S, _DRAIN_S, _PROGRESS_S = 120, 60, 15


class ClusterRun:
    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        deployment: Deployment,
        work: Path,
        log_path: Path,
        progress: Progress,
        ground: stage.Ground,
    ) -> None:
        self._scenario, self._seed, self._progress, self._ground = scenario, seed, progress, ground
        plan = scenario.site
        self._replicas = count = plan.replicas or _REPLICAS
        settings = {**site_settings(scenario), "swarm": {"replicas": count, "concentrators": count}}
        self._fleet = stage.make_fleet(
            work / "site", deployment, plan.gateways, plan.hosts, settings, store=ground.store
        )
        self._log = Log(log_path, self._fleet.registry.site)
        self._resources = {service_name: Timeline() for service_name in self._fleet.service_names}
        self._began: float | None = None
        self._cut_short = False

    def finish_early(self) -> bool:
        """A soak test that is interrupted still drains, checks and reports."""
        if self._scenario.kinds or self._began is None or self._cut_short:
            return False
        self._progress("Winding up; interrupt again to stop at once")
        self._cut_short = True
        return True

    @property
    def _elapsed_s(self) -> float:
        return time.time() - (self._began or 0)

    async def _observe(self, load: Generator) -> None:
        said = time.monotonic()
        while True:
            await asyncio.sleep(2)
            for service_name, timeline in self._resources.items():
                note_resources(timeline, await self._fleet.status(service_name))
            if time.monotonic() - said >= min(max(_PROGRESS_S, self._elapsed_s / 10), 60):
                said, count = time.monotonic(), load.stretch.acknowledged if load.stretch else 0
                self._progress(f"{self._elapsed_s:4.0f} s: {count:,} readings acknowledged")

    async def _strike(self, injector: ClusterInjector, load: Generator) -> list[str]:
        """Runs the timetable to its end, and returns what went wrong."""
        scenario = self._scenario
        for at_s, blow in timetable(scenario, self._seed):
            wanting = shortfall(scenario, injector.done, load) and not keep_missing(injector.done)
            if at_s >= scenario.duration_s and not wanting:
                break
            await asyncio.sleep(at_s - self._elapsed_s)
            target = "" if blow.kind in ON_ALL else f", {blow.service_name}"
            self._progress(f"{self._elapsed_s:4.0f} s: {blow.kind}{target}")
            if not (await injector.inject(blow)).recovered:
                return [f"the site did not recover from {blow.kind}"]
        while not self._cut_short and (
            self._elapsed_s < scenario.duration_s
            or (load.stretch and load.stretch.acknowledged < scenario.at_least.readings)
        ):
            await asyncio.sleep(0.1)
        problems = [f"{f.kind} on {f.host} had no effect" for f in injector.done if not f.effect]
        if not self._cut_short and (lacking := shortfall(scenario, injector.done, load)):
            problems.append(f"only {lacking}")
        if scenario.fault and not injector.done:
            problems.append("the run ended before its first fault")
        return problems

    async def run(self) -> Outcome:
        fleet, scenario, ground = self._fleet, self._scenario, self._ground
        keep_alive_s = scenario.load.keep_alive_s or _KEEP_ALIVE_S
        connect_timeout_s = scenario.load.connect_timeout_s or _CONNECT_TIMEOUT_S
        async with AsyncExitStack() as stack:
            manager = stack.enter_context(engine.connect())
            # `stage.provide` takes the site down.
            stack.push_async_callback(fleet.settle)
            if scenario.site.taf7:
                await fleet.call(taf7.fill_series, fleet)
            startup_s = await fleet.up(self._progress)
            if scenario.site.taf7:
                await taf7.switch_on(fleet)
            census = ReplicaMonitor(fleet, manager, ground.nodes, self._replicas)
            meters = meters_of(
                fleet.site, lambda host: stage.addresses(fleet, service_name_of(host))
            )
            load = Generator(
                meters,
                self._seed,
                scenario.load.window,
                keep_alive_s=keep_alive_s,
                connect_timeout_s=connect_timeout_s,
            )
            stack.callback(load.close)
            witness, stop = OutageObserver(load, scenario.supervision.slow_s), asyncio.Event()
            injector = ClusterInjector(fleet, ground, census, witness, self._log)
            async with asyncio.TaskGroup() as group:
                counting = group.create_task(census.run())
                if not await until(lambda: census.complete, _START_S):
                    raise VsmgwError(f"not every replica was running after {_START_S} s")
                await load.connect()
                census.begin({NODE: len(ground.nodes.ids), DATABASE: 1} if ground.nodes else {})
                self._began = began = time.time()
                rate = None if scenario.load.rate == "max" else scenario.load.rate
                loading = group.create_task(load.run(rate, stop), name="load")
                looking = [group.create_task(c) for c in (witness.run(), self._observe(load))]
                problems = await self._strike(injector, load)
                stop.set()
                stretch, ended = await loading, time.time()
                parts = census.end(ended)
                self._progress("Draining")
                await load.drain(_DRAIN_S)
                await cancel([counting, *looking])
                drained = await stage.forwarded(fleet, _DRAIN_S)
            offline_s = load.offline_s
        self._progress("Checking")
        series, registry = stretch.series, fleet.registry
        verdict = await fleet.call(check_site, fleet.site, series, alone=True)
        shards = [service_name_of(registry.gateways[meter.gateway].host) for meter in meters]
        cluster = failover.ClusterOutcome(
            began,
            ended,
            self._replicas,
            keep_alive_s,
            connect_timeout_s,
            scenario.supervision.slow_s,
            series.interval_us / 1e6,
            shards,
            witness.outages,
            {
                shard: await fleet.call(trips, fleet.site, meters[shards.index(shard)].id)
                # Without a rate, a reading's time says nothing of when it was sent.
                for shard in dict.fromkeys(shards if rate else ())
            },
            injector.strikes,
            parts,
            registry.site,
        )
        for record in cluster_logs.of_services(cluster):
            self._log.write(record)
        start, end = (datetime.fromtimestamp(each, UTC) for each in (began, ended))
        return Outcome(
            scenario,
            start,
            end,
            startup_s,
            stretch,
            verdict,
            close_log(self._log, scenario, verdict, end),
            self._resources,
            offline_s,
            problems + leftovers(verdict, drained),
            cluster,
        )
