"""One run of a scenario: set up, load and strike, drain, and check."""

import asyncio
import logging
import secrets
import time
from contextlib import AsyncExitStack
from datetime import datetime
from pathlib import Path

import msgspec

from loadtests import taf7
from loadtests import workspace as stage
from loadtests.campaign.failover import ClusterOutcome
from loadtests.campaign.scenario import Scenario
from loadtests.campaign.schedule import Schedule
from loadtests.faults.injector import IN_SHIM, ON_LINK, Injector
from loadtests.faults.inside import Inside, find_libfaketime
from loadtests.faults.proxy import Proxy
from loadtests.load.checker import Verdict, check_site
from loadtests.load.generator import Generator, Stretch, meters_of
from loadtests.load.latency import Timeline
from vsmgw import failurelog
from vsmgw.failurelog import Exposure, Failure, FailureKind, Record
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.local.outages import Log, now
from vsmgw.fleet.local.supervisor import Supervisor
from vsmgw.fleet.runtime import Deployment, Progress
from vsmgw.service.lifecycle import cancel
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR
from vsmgw.site.layout import Address
from vsmgw.site.setup import Settings

_DRAIN_S, _PROGRESS_S = 60, 5
# The least that a chunk with a reading has, on LMN and on WAN.
_LMN_PAYLOAD_BYTES, _WAN_PAYLOAD_BYTES = 150, 400


class Outcome(msgspec.Struct):
    scenario: Scenario
    began: datetime
    ended: datetime
    startup_s: dict[str, float]
    stretch: Stretch
    verdict: Verdict
    records: list[Record]
    resources: dict[str, Timeline]
    offline_s: float
    # Whatever fails the run besides the checker.
    problems: list[str]
    cluster: ClusterOutcome | None = None

    @property
    def passed(self) -> bool:
        return self.verdict.clean and not self.problems


def _settings(table: msgspec.Struct) -> dict[str, object]:
    return {key: value for key, value in msgspec.structs.asdict(table).items() if value is not None}


def site_settings(scenario: Scenario) -> Settings:
    return {
        "gateway": {"retention_days": scenario.site.retention_days},
        "containers": {"memory_mb": scenario.site.memory_mb},
        "supervision": _settings(scenario.supervision),
        "rejuvenation": _settings(scenario.rejuvenation),
    }


def note_resources(timeline: Timeline, status: Status | None) -> None:
    figures = status.figures if status else {}
    if resident := figures.get("resident_bytes"):
        timeline.add(time.time(), mb=resident / 2**20, descriptors=figures.get("descriptors") or 0)


def leftovers(verdict: Verdict, drained: bool) -> list[str]:
    """What a run's end found undone."""
    problems = [] if drained else ["the hosts did not finish forwarding"]
    if not verdict.acknowledged or verdict.acknowledged < verdict.sent:
        problems.append(f"{verdict.acknowledged:,} of {verdict.sent:,} readings were acknowledged")
    return problems


def close_log(log: Log, scenario: Scenario, verdict: Verdict, when: datetime) -> list[Record]:
    """Adds what the checker found, and returns this run's records."""
    wrong = verdict.duplicated + verdict.altered + verdict.unexpected
    found: dict[FailureKind, int] = {"lost": verdict.lost, "wrong": wrong}
    for kind, count in found.items():
        if count:
            failure = Failure(
                **log.about("all"),
                id=secrets.token_hex(8),
                kind=kind,
                injected=bool(scenario.kinds),
                gateways=scenario.site.gateways,
                start=when,
                detected=now(),
                detail=f"the final check found {count} readings {kind}",
            )
            log.write(failure)
    log.path.touch()
    return [record for record in failurelog.read(log.path) if record.site == log.site]


class _HostsLog(Log):
    """A growth schedule runs on the hosts' up-time, and so must a plain `vsmgw fit` of its log."""

    def write(self, record: Record) -> None:
        if not (isinstance(record, Exposure) and record.component == CONCENTRATOR):
            super().write(record)


class Run:
    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        deployment: Deployment,
        work: Path,
        log_path: Path,
        progress: Progress,
        store: str | None = None,
    ) -> None:
        self._scenario, self._seed, self._work, self._progress = scenario, seed, work, progress
        plan, settings = scenario.site, site_settings(scenario)
        self._fleet: Fleet = stage.make_fleet(
            work / "site", deployment, plan.gateways, plan.hosts, settings, store=store
        )
        self._log = (_HostsLog if scenario.growth else Log)(log_path, self._fleet.registry.site)
        self._proxies: dict[str, Proxy] = {}
        self._insides: dict[str, Inside] = {}
        self._routes: dict[str, Address] = {}
        self._schedule: Schedule | None = None
        self._resources = {service_name: Timeline() for service_name in self._fleet.service_names}

    def finish_early(self) -> bool:
        """A soak test that is interrupted still drains, checks and reports."""
        if self._scenario.kinds or self._schedule is None or self._schedule.cut_short:
            return False
        self._progress("Winding up; interrupt again to stop at once")
        self._schedule.cut_short = True
        return True

    async def _rig(self, stack: AsyncExitStack) -> None:
        """Only what the scenario's faults need stands between the parts."""
        fleet, kinds = self._fleet, set(self._scenario.kinds)
        await fleet.call(fleet.runtime.prepare, self._progress)
        with_shim = bool(kinds & IN_SHIM) or not self._scenario.site.fsync
        library = find_libfaketime() if "clock_jump" in kinds else None
        wan = None
        for service_name in fleet.service_names:
            self._routes[service_name] = fleet.address(service_name)
            folder = self._work / "faults" / service_name
            self._insides[service_name] = Inside(folder, with_shim=with_shim, libfaketime=library)
            if kinds & ON_LINK:
                size = _WAN_PAYLOAD_BYTES if service_name == CONCENTRATOR else _LMN_PAYLOAD_BYTES
                self._proxies[service_name] = proxy = Proxy(fleet.address(service_name), size)
                stack.callback(proxy.close)
                hosts = ["127.0.0.1"]
                if service_name == CONCENTRATOR:
                    hosts.append((await fleet.call(fleet.runtime.direct_hosts, service_name))[1])
                self._routes[service_name], *others = await proxy.listen(hosts)
                wan = others[0] if others else wan
            if wan is not None:
                environment = self._insides[service_name].additions.environment
                environment["VSMGW_CONCENTRATOR_URL"] = f"https://{wan}"
        if kinds - {"kill", "stop"} or with_shim:
            fleet.runtime.additions = lambda service_name: self._insides[service_name].additions

    async def _observe(self, supervisor: Supervisor, injector: Injector, load: Generator) -> None:
        said = time.monotonic()
        while True:
            await asyncio.sleep(1)
            for service_name, watch in supervisor.watches.items():
                note_resources(self._resources[service_name], watch.status)
            assert self._schedule is not None
            elapsed_s = self._schedule.elapsed_s
            if time.monotonic() - said >= min(max(_PROGRESS_S, elapsed_s / 10), 60):
                said, count = time.monotonic(), load.stretch.acknowledged if load.stretch else 0
                faults = f", {len(injector.done)} faults" if self._scenario.kinds else ""
                self._progress(f"{elapsed_s:4.0f} s: {count:,} readings acknowledged{faults}")

    async def run(self) -> Outcome:
        fleet, scenario = self._fleet, self._scenario
        # What the supervisor would print is in the failure log.
        logging.getLogger("vsmgw").addHandler(logging.NullHandler())
        async with AsyncExitStack() as stack:
            await self._rig(stack)
            stack.push_async_callback(fleet.down)
            if scenario.site.taf7:
                await fleet.call(taf7.fill_series, fleet)
            startup_s = await fleet.up(self._progress)
            if scenario.site.taf7:
                await taf7.switch_on(fleet)
            load = Generator(
                meters_of(fleet.site, self._routes.__getitem__),
                self._seed,
                scenario.load.window,
                keep_alive_s=scenario.load.keep_alive_s,
                connect_timeout_s=scenario.load.connect_timeout_s,
            )
            stack.callback(load.close)
            await load.connect()
            for inside in self._insides.values() if not scenario.site.fsync else ():
                inside.set("skip_fsync", True)
            injector = Injector(
                fleet,
                self._log,
                self._proxies,
                self._insides,
                lambda s: load.reconnect(self._routes[s]),
            )
            supervisor = Supervisor(
                fleet, self._log, blame=injector.blame, route=self._routes.__getitem__
            )
            injector.watches = supervisor.watches
            self._schedule = schedule = Schedule(scenario, self._seed, injector, load)
            began, stop = now(), asyncio.Event()
            async with asyncio.TaskGroup() as group:
                watching = group.create_task(supervisor.run(), name="supervisor")
                observing = group.create_task(self._observe(supervisor, injector, load))
                rate = None if scenario.load.rate == "max" else scenario.load.rate
                loading = group.create_task(load.run(rate, stop), name="load")
                await schedule.run()
                stop.set()
                # Up-time without scheduled kills would bias the fit.
                await cancel([observing, watching] if scenario.growth else [observing])
                stretch, ended = await loading, now()
                self._progress("Draining")
                alarms = supervisor.state().alarms
                await load.drain(2 if alarms else _DRAIN_S)
                drained = await stage.forwarded(fleet, 2 if alarms else _DRAIN_S)
                await cancel([watching])
            offline_s = load.offline_s
        self._progress("Checking")
        verdict = await fleet.call(check_site, fleet.site, stretch.series, alone=True)
        problems = [
            f"{service_name} {alarm}" for service_name, alarm in supervisor.state().alarms.items()
        ]
        problems += leftovers(verdict, drained)
        if not schedule.cut_short and (shortfall := schedule.shortfall()):
            problems.append(f"only {shortfall}")
        if scenario.fault and not injector.done:
            problems.append("the run ended before its first fault")
        records = close_log(self._log, scenario, verdict, ended)
        return Outcome(
            scenario,
            began,
            ended,
            startup_s,
            stretch,
            verdict,
            records,
            self._resources,
            offline_s,
            problems,
        )
