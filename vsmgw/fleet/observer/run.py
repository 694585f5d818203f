"""Watches each of a site's services until it is told to stop."""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import msgspec

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import labels
from vsmgw.fleet.log_clock import LogClock
from vsmgw.fleet.observer.assignment import Assignment, Targets, open_source
from vsmgw.fleet.observer.destinations import Destination, FileDestination, SiteDestination
from vsmgw.fleet.observer.probe import Answered, Finding, ServiceProbe, Unknown
from vsmgw.fleet.observer.route import Route, load_credentials
from vsmgw.fleet.observer.stalls import StallWatch
from vsmgw.fleet.observer.timeline import Timeline
from vsmgw.service import lifecycle, logs
from vsmgw.site import CONCENTRATOR

_FOLLOW_S = 2
_WHILE_DOWN_S = 0.2
# A shorter stall between two probes is as if the next were a little late.
_HARMLESS_STALL_S = 1.0


class Choices(NamedTuple):
    """What the command line says. All but `out` take the place of the assignment's own."""

    out: Path | None
    targets: Targets
    label_name: str | None


class _Watch:
    """Tells a service's timeline what its probe finds, unless the observer was at fault."""

    def __init__(
        self,
        service_name: str,
        probe: ServiceProbe,
        timeline: Timeline,
        clock: LogClock,
        stalls: StallWatch,
    ) -> None:
        self._service_name = service_name
        self._probe = probe
        self._timeline = timeline
        self._clock = clock
        self._stalls = stalls
        self._own_trouble: str | None = None

    async def look(self, assignment: Assignment) -> None:
        """Probes once, and waits until the next probe is due."""
        timing = assignment.timing
        missed_s = self._stalls.missed_s()
        asked_at = self._clock.now()
        finding = await self._probe.ping()
        now = self._clock.now()
        was_stalled = self._stalls.missed_s() > missed_s
        self._report_own_trouble(finding)

        pause_s = timing.probe_s
        if was_stalled or isinstance(finding, Unknown):
            self._timeline.blind()
        elif isinstance(finding, Answered):
            greeting = finding.greeting
            label = labels.label(assignment.label_name, greeting.version, greeting.build)
            self._timeline.answered(asked_at, now, label, greeting.gateways)
        else:
            self._timeline.unanswered(asked_at, now, finding.cause)
            pause_s = min(pause_s, _WHILE_DOWN_S)

        missed_s = self._stalls.missed_s()
        await self._probe.idle(pause_s)
        if self._stalls.missed_s() - missed_s > _HARMLESS_STALL_S:
            self._timeline.blind()

    def _report_own_trouble(self, finding: Finding) -> None:
        trouble = finding.cause if isinstance(finding, Unknown) else None
        if trouble and trouble != self._own_trouble:
            logs.error("cannot observe", host=self._service_name, detail=trouble)
        elif self._own_trouble and not trouble:
            logs.info("observing again", host=self._service_name)
        self._own_trouble = trouble


class Observer:
    """Runs a probe and a timeline for each service, and follows changes of its assignment."""

    def __init__(self, source: Callable[[], Assignment], choices: Choices) -> None:
        self._source = source
        self._choices = choices
        self._id = secrets.token_hex(8)
        self._assignment = self._read_assignment()
        self._credentials = load_credentials(self._assignment)
        self._routes = {
            service_name: Route(addresses, self._credentials)
            for service_name, addresses in self._assignment.targets.items()
        }
        self._destination = self._open_destination()
        self._stalls = StallWatch()
        self._watches: dict[str, asyncio.Task[None]] = {}

    def _read_assignment(self) -> Assignment:
        assignment = self._source()
        if self._choices.targets:
            assignment = msgspec.structs.replace(assignment, targets=self._choices.targets)
        if self._choices.label_name is not None:
            assignment = msgspec.structs.replace(assignment, label_name=self._choices.label_name)
        return assignment

    def _open_destination(self) -> Destination:
        if self._choices.out is not None:
            return FileDestination(self._choices.out, self._assignment.site)
        if not self._assignment.stores_log:
            raise InputError("give --out FILE: only a site on PostgreSQL stores a failure log")
        if CONCENTRATOR not in self._routes:
            raise InputError("give --out FILE, or --at concentrator=HOST:PORT to take the records")
        return SiteDestination(self._routes[CONCENTRATOR])

    async def run(self, stop: asyncio.Event) -> None:
        watches_ended = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            writing = group.create_task(self._destination.run(watches_ended))
            jobs = [group.create_task(self._stalls.run()), group.create_task(self._follow(group))]
            await stop.wait()
            await lifecycle.cancel([*jobs, *self._watches.values()])
            watches_ended.set()
        if problem := writing.result():
            logs.error("the last records are lost", detail=problem)
        logs.info("stopped")

    async def _follow(self, group: asyncio.TaskGroup) -> None:
        while True:
            targets = self._assignment.targets
            for service_name in self._watches.keys() - targets.keys():
                self._watches.pop(service_name).cancel()
            for service_name, addresses in targets.items():
                route = self._routes.setdefault(service_name, Route(addresses, self._credentials))
                route.named = addresses
                route.credentials = self._credentials
                if service_name not in self._watches:
                    logs.info("observing", host=service_name, at=list(map(str, addresses)))
                    self._watches[service_name] = group.create_task(self._watch(service_name))
            timing = self._assignment.timing
            await asyncio.sleep(_FOLLOW_S)
            try:
                await asyncio.to_thread(self._reload)
            except (VsmgwError, OSError) as error:
                logs.error("cannot follow the site's change", detail=str(error))
            if self._assignment.timing != timing:
                await lifecycle.cancel(list(self._watches.values()))
                self._watches.clear()

    def _reload(self) -> None:
        assignment = self._read_assignment()
        if assignment.site != self._assignment.site:
            raise InputError("it is another site now: start the observer again")
        if assignment.identity != self._assignment.identity:
            self._credentials = load_credentials(assignment)
        self._assignment = assignment

    async def _watch(self, service_name: str) -> None:
        assignment = self._assignment
        timeline = Timeline(
            assignment.site, service_name, self._id, self._destination, assignment.timing
        )
        probe = ServiceProbe(service_name, self._routes[service_name], assignment.timing)
        watch = _Watch(service_name, probe, timeline, self._destination.clock, self._stalls)
        with closing(probe), closing(timeline):
            while True:
                await watch.look(self._assignment)


def run(path: Path, choices: Choices) -> None:
    """Until SIGTERM. `path` is a site's folder, or a probe secret."""
    source = open_source(path)

    async def main(stop: asyncio.Event) -> None:
        await Observer(source, choices).run(stop)

    lifecycle.run("observer", main)
