"""Keeps a site's services running. It holds nothing that they need, so it may come and go."""

import asyncio
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import BinaryIO

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.failurelog import Failure
from vsmgw.fleet import Progress, deployment, labels
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.local import control, log_files
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.monitor import ServiceMonitor
from vsmgw.fleet.local.outages import Log, OutageTracker
from vsmgw.service import lifecycle, logs
from vsmgw.site import Site, digests
from vsmgw.site.layout import Address

_TICK_S = 0.2


class Supervisor:
    """Has a monitor for each service, and rolls planned work over them one at a time."""

    def __init__(
        self,
        fleet: LocalFleet,
        log: Log,
        *,
        blame: Callable[[str], str | None] = lambda _: None,
        route: Callable[[str], Address] | None = None,
        open_failures: Mapping[str, Failure] | None = None,
    ) -> None:
        """A load test names its faults through `blame`, and its proxies through `route`.

        `open_failures` are the outages that an earlier supervisor saw begin but not end.
        """
        self._fleet = fleet
        self._log = log
        self._settings_digest = digests.of_supervisor(fleet.site.config)
        self.monitors: dict[str, ServiceMonitor] = {}
        planned_work = asyncio.Lock()
        open_failures = open_failures or {}
        for name in fleet.service_names:
            outages = OutageTracker(log, name, blame, open_failures.get(name))
            self.monitors[name] = ServiceMonitor(
                fleet, name, outages, planned_work, route or fleet.address
            )

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for service_name, monitor in self.monitors.items():
                group.create_task(monitor.run(), name=service_name)

    async def roll_out(self, request: control.Request, progress: Progress) -> None:
        """One service after another. If a new image fails on any, all go back to the old one."""
        reason = f"new image {request.image}" if request.image else "asked for"
        runtime = self._fleet.runtime
        renewed: list[ServiceMonitor] = []
        for service_name in request.service_names:
            monitor = self.monitors[service_name]
            problem = await monitor.order(request.strategy, reason, request.image)
            if problem and request.image is None:
                raise VsmgwError(problem)
            if problem:
                for earlier in reversed(renewed):
                    await earlier.roll_back(request.strategy, runtime.image)
                raise VsmgwError(f"rolled back to {runtime.image}: {problem}")
            renewed.append(monitor)
            progress(f"{service_name} is renewed")
        if request.image is not None:
            # Only now is it proven.
            runtime.image = request.image
            deployment.remember(self._fleet.site, Deployment(runtime.kind, request.image))

    def state(self) -> control.State:
        state = control.State(settings=self._settings_digest)
        if self._log.problem:
            state.problems.append(self._log.problem)
        for service_name, monitor in self.monitors.items():
            if monitor.alarm:
                state.alarms[service_name] = monitor.alarm
            if monitor.problem:
                state.problems.append(monitor.problem)
            if monitor.outages.failure:
                state.failures[service_name] = monitor.outages.failure
        return state


async def _answer_request(site: Site, supervisor: Supervisor) -> None:
    if taken := control.take_request(site):
        request, answer_file = taken
        try:
            await supervisor.roll_out(request, partial(control.tell, answer_file, "note"))
        except Exception as error:  # noqa: BLE001
            control.tell(answer_file, "failed", str(error))
        else:
            control.tell(answer_file, "done")


async def _answer_requests(site: Site, supervisor: Supervisor) -> None:
    while True:
        await asyncio.sleep(_TICK_S)
        try:
            await _answer_request(site, supervisor)
        except OSError as error:
            logs.error("cannot answer a command", detail=str(error))


async def _stop_when_deleted(pid_file: BinaryIO, stop: asyncio.Event) -> None:
    """Without its pid file, no command could stop it, and it would undo a `vsmgw down`."""
    while os.fstat(pid_file.fileno()).st_nlink > 0:
        await asyncio.sleep(_TICK_S)
    logs.error("stopping, since the pid file was deleted")
    stop.set()


async def _keep_files(site: Site, supervisor: Supervisor, log: Log) -> None:
    """Saves the state, writes what the failure log still lacks, and rotates the logs."""
    saved = ""
    while True:
        log.flush()
        state = supervisor.state()
        # Compared as text, since an open failure is changed in place.
        snapshot = repr(state)
        # On a full disk, supervising matters more than this.
        with suppress(OSError):
            if snapshot != saved:
                control.write_state(site, state)
                saved = snapshot
        with suppress(OSError):
            log_files.rotate_all(site)
        await asyncio.sleep(_TICK_S)


def run(fleet: LocalFleet) -> None:
    """Supervise until SIGTERM, and leave the services running."""
    site = fleet.site
    site.run.mkdir(exist_ok=True)
    try:
        pid_file = files.lock(site.supervisor_pid_file)
    except BlockingIOError:
        raise InputError("this site has a supervisor already") from None
    control.write_pid(pid_file, 0)

    async def main(stop: asyncio.Event) -> None:
        await fleet.refuse_beside_a_copy()
        await fleet.call(fleet.runtime.prepare, logs.info)
        log = Log(site.failure_log, fleet.registry.site, labels.read_name(site))
        supervisor = Supervisor(fleet, log, open_failures=control.read_state(site).failures)
        # First, so that no command takes the state of an earlier supervisor for this one's.
        with suppress(OSError):
            control.write_state(site, supervisor.state())
        control.write_pid(pid_file, os.getpid())
        logs.info("supervising", runtime=fleet.runtime.kind, services=len(supervisor.monitors))
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(supervisor.run()),
                group.create_task(_answer_requests(site, supervisor)),
                group.create_task(_keep_files(site, supervisor, log)),
                group.create_task(_stop_when_deleted(pid_file, stop)),
            ]
            await stop.wait()
            await lifecycle.cancel(tasks)
        await fleet.settle()
        with suppress(OSError):
            control.write_state(site, supervisor.state())

    with pid_file:
        lifecycle.run(control.NAME, main)
