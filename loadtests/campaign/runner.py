"""One run of a scenario, on any testbed: start the site, load and break it, drain, and check."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime

import msgspec

from loadtests import sites
from loadtests.load.checker import Verdict, check_site
from loadtests.load.generator import Generator
from loadtests.load.latency import Timeline
from loadtests.load.result import LoadResult
from loadtests.scenario_schema import Scenario
from loadtests.testbed.interface import Findings, Observation, RunSetup, Testbed
from loadtests.testbed.scheduling import RunClock, shortfall
from vsmgw import failurelog
from vsmgw.errors import VsmgwError
from vsmgw.failurelog import Failure, FailureKind, Fault, Record
from vsmgw.service.lifecycle import cancel

# Stands for the host in what the final check finds.
_ALL_HOSTS = "all"
_DRAIN_S = 60
_DRAIN_AFTER_GIVING_UP_S = 2
_LONGEST_PROGRESS_INTERVAL_S = 60
_STATUS_POLL_S = 0.2


class RunResult(msgspec.Struct, kw_only=True):
    """All that one run gave. The figures and the report are made from it."""

    scenario: Scenario
    # Of the release that the services are.
    version: str
    label: str
    began: datetime
    ended: datetime
    startup_s: dict[str, float]
    load: LoadResult
    verdict: Verdict
    # This run's part of the failure log.
    records: list[Record]
    # Memory and descriptors, by service name.
    resources: dict[str, Timeline]
    offline_s: float
    # Whatever fails the run besides the checker.
    problems: list[str]
    findings: Findings

    @property
    def passed(self) -> bool:
        return self.verdict.clean and not self.problems


class CampaignRunner:
    """Takes one testbed through one run of its scenario."""

    def __init__(self, setup: RunSetup, testbed: Testbed) -> None:
        self._scenario = setup.scenario
        self._progress = setup.progress
        self._testbed = testbed
        self._resources = {name: Timeline() for name in testbed.fleet.service_names}
        self._clock: RunClock | None = None

    def finish_early(self) -> bool:
        """A soak test that is interrupted still drains, checks and reports."""
        if self._scenario.kinds or self._clock is None or self._clock.cut_short:
            return False
        self._progress("Winding up; interrupt again to stop at once")
        self._clock.cut_short = True
        return True

    async def run(self) -> RunResult:
        testbed = self._testbed
        async with testbed.running() as startup_s:
            version, label = await self._identify_release()
            with closing(testbed.make_load()) as generator:
                async with testbed.observe(generator) as observation:
                    began = testbed.log.now()
                    load = await self._load_with_faults(generator, observation)
                    ended = testbed.log.now()
                    drained = await self._drain(generator, observation)
                offline_s = generator.offline_s

        self._progress("Checking")
        fleet = testbed.fleet
        verdict = await fleet.call(
            check_site, fleet.site, load.series, alone=True, allow_flags=True
        )
        findings = await observation.findings(load)
        for record in [*findings.records(), *self._failures_found(verdict, ended)]:
            testbed.log.write(record)
        return RunResult(
            scenario=self._scenario,
            version=version,
            label=label,
            began=began,
            ended=ended,
            startup_s=startup_s,
            load=load,
            verdict=verdict,
            records=self._logged_records(),
            resources=self._resources,
            offline_s=offline_s,
            problems=findings.problems + self._left_undone(verdict, drained, observation.injected),
            findings=findings,
        )

    async def _identify_release(self) -> tuple[str, str]:
        """The version and label of the services, which the log needs before the first fault."""
        fleet = self._testbed.fleet
        log = self._testbed.log
        first_host = self._scenario.hosts[0]
        # On a swarm, a replica's first report may still be on its way.
        deadline = time.monotonic() + _DRAIN_S
        while (status := await fleet.status(first_host)) is None:
            if time.monotonic() > deadline:
                raise VsmgwError(f"{first_host} has started, but does not tell its status")
            await asyncio.sleep(_STATUS_POLL_S)
        label = log.label_of(status)
        log.labels |= dict.fromkeys([*fleet.service_names, _ALL_HOSTS], label)
        return status.version, label

    async def _load_with_faults(self, generator: Generator, observation: Observation) -> LoadResult:
        clock = RunClock()
        self._clock = clock
        stop = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            sampling = group.create_task(self._sample(clock, generator, observation))
            rate = self._scenario.load.readings_per_s
            loading = group.create_task(generator.run(rate, stop), name="load")
            await observation.inject_faults(clock)
            stop.set()
            await observation.end_of_load()
            await cancel([sampling])
        return loading.result()

    async def _sample(
        self, clock: RunClock, generator: Generator, observation: Observation
    ) -> None:
        """Notes each service's resources, and prints progress, more rarely as the run goes on."""
        printed_s = 0.0
        while True:
            await asyncio.sleep(self._testbed.sample_interval_s)
            await self._note_resources(observation)
            elapsed_s = clock.elapsed_s
            interval_s = max(self._testbed.progress_interval_s, elapsed_s / 10)
            if elapsed_s - printed_s >= min(interval_s, _LONGEST_PROGRESS_INTERVAL_S):
                printed_s = elapsed_s
                line = f"{elapsed_s:4.0f} s: {generator.acknowledged:,} readings acknowledged"
                if self._scenario.kinds:
                    line += f", faults: {len(observation.injected)}"
                self._progress(line)

    async def _note_resources(self, observation: Observation) -> None:
        for service_name, timeline in self._resources.items():
            status = await observation.status(service_name)
            figures = status.figures if status else {}
            if resident_bytes := figures.get("resident_bytes"):
                descriptors = figures.get("descriptors") or 0
                timeline.add(time.time(), mb=resident_bytes / 2**20, descriptors=descriptors)

    async def _drain(self, generator: Generator, observation: Observation) -> bool:
        """Waits for the last acks. Returns whether the hosts then forwarded everything."""
        self._progress("Draining")
        patience_s = _DRAIN_AFTER_GIVING_UP_S if observation.given_up else _DRAIN_S
        await generator.drain(patience_s)
        return await sites.forwarded(self._testbed.fleet, patience_s)

    def _left_undone(self, verdict: Verdict, drained: bool, injected: Sequence[Fault]) -> list[str]:
        problems = []
        if not drained:
            problems.append("the hosts did not finish forwarding")
        if not verdict.acknowledged or verdict.acknowledged < verdict.sent:
            problems.append(
                f"{verdict.acknowledged:,} of {verdict.sent:,} readings were acknowledged"
            )
        cut_short = self._clock is not None and self._clock.cut_short
        lacking = shortfall(self._scenario, injected, verdict.acknowledged)
        if lacking and not cut_short:
            problems.append(f"only {lacking}")
        if self._scenario.fault and not injected:
            problems.append("the run ended before its first fault")
        return problems

    def _failures_found(self, verdict: Verdict, ended: datetime) -> list[Failure]:
        """What the checker found, as records of the failure log."""
        counts: dict[FailureKind, int] = {
            "lost": verdict.lost,
            "wrong": verdict.duplicated + verdict.altered + verdict.unexpected,
        }
        return [
            Failure(
                **self._testbed.log.about(_ALL_HOSTS),
                id=secrets.token_hex(8),
                kind=kind,
                injected=bool(self._scenario.kinds),
                gateways=self._scenario.site.gateways,
                start=ended,
                detected=self._testbed.log.now(),
                detail=f"the final check found {count} readings {kind}",
            )
            for kind, count in counts.items()
            if count
        ]

    def _logged_records(self) -> list[Record]:
        """The log may also hold earlier runs. Each had a site of its own."""
        log = self._testbed.log
        log.path.touch()
        records = failurelog.read(log.path)
        return [failurelog.at_offset(record, 0) for record in records if record.site == log.site]
