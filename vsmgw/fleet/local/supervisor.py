"""Keeps a site's services running. It holds nothing that they need, so it may come and go."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import runtime
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.local import control
from vsmgw.fleet.local.monitor import Order, ServiceMonitor
from vsmgw.fleet.local.outages import Log, OutageTracker
from vsmgw.service import lifecycle, logs
from vsmgw.site import Site
from vsmgw.site.config import Strategy
from vsmgw.site.layout import Address

_TICK_S = 0.2


class Supervisor:
    def __init__(
        self,
        fleet: Fleet,
        log: Log,
        *,
        blame: Callable[[str], str | None] = lambda _: None,
        route: Callable[[str], Address] | None = None,
    ) -> None:
        """A harness names its faults through `blame`, and its proxies through `route`."""
        self._fleet, turn = fleet, asyncio.Lock()
        self.watches = {
            service_name: ServiceMonitor(
                fleet,
                service_name,
                OutageTracker(log, service_name, blame),
                turn,
                route or fleet.address,
            )
            for service_name in fleet.service_names
        }

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for service_name, watch in self.watches.items():
                group.create_task(watch.run(), name=service_name)

    async def order(
        self, service_name: str, strategy: Strategy, reason: str, image: str | None = None
    ) -> str | None:
        """Rejuvenate one seat. Returns what went wrong, if anything did."""
        order = Order(strategy, reason, asyncio.get_running_loop().create_future(), image)
        self.watches[service_name].orders.append(order)
        return await order.done

    async def roll_out(self, request: control.Request, note: Callable[[str], None]) -> None:
        """One seat after another. If a new image fails on any, all go back to the old one."""
        fleet = self._fleet
        done: list[str] = []
        before = fleet.runtime.image
        reason = f"new image {request.image}" if request.image else "asked for"
        for service_name in request.service_names:
            # A seat that fails goes back to this, and the seat before it has changed it.
            fleet.runtime.image = before
            if problem := await self.order(service_name, request.strategy, reason, request.image):
                if request.image is None:
                    raise VsmgwError(problem)
                for earlier in reversed(done):
                    await self.order(earlier, request.strategy, "rolling back", before)
                raise VsmgwError(f"rolled back to {before}: {problem}")
            done.append(service_name)
            note(f"{service_name} is renewed")
        runtime.remember(fleet.site, runtime.Deployment(fleet.runtime.kind, fleet.runtime.image))

    def state(self) -> control.State:
        watches = self.watches.items()
        return control.State(
            {service_name: watch.alarm for service_name, watch in watches if watch.alarm},
            {
                service_name: failure
                for service_name, watch in watches
                if (failure := watch.account.failure)
            },
        )


async def _answer_requests(site: Site, supervisor: Supervisor) -> None:
    while True:
        await asyncio.sleep(_TICK_S)
        if taken := control.take_request(site):
            request, answer = taken
            try:
                await supervisor.roll_out(request, partial(control.tell, answer, "note"))
                control.tell(answer, "done")
            except VsmgwError as error:
                control.tell(answer, "failed", str(error))


async def _keep_house(site: Site, supervisor: Supervisor) -> None:
    written = ""
    while True:
        # On a full disk, supervising matters more than this.
        with suppress(OSError):
            if repr(state := supervisor.state()) != written:
                control.write_state(site, state)
                written = repr(state)
            for path in (site.run / "logs").glob("*.log"):
                runtime.rotate_log(path)
        await asyncio.sleep(_TICK_S)


def run(site: Site) -> None:
    """Supervise until SIGTERM, and leave the services running."""
    control.refuse_swarm(site)
    site.run.mkdir(exist_ok=True)
    try:
        lock = files.lock(control.pid_file(site))
    except BlockingIOError:
        raise InputError("this site has a supervisor already") from None
    lock.truncate(0)

    async def main(stop: asyncio.Event) -> None:
        fleet = Fleet(site, runtime.current_runtime(site))
        if fleet.runtime.kind == "docker":
            await fleet.call(fleet.runtime.prepare, logs.info)
        supervisor = Supervisor(fleet, Log(site.failure_log, fleet.registry.site))
        for service_name, failure in control.read_state(site).failures.items():
            if service_name in supervisor.watches:
                supervisor.watches[service_name].account.failure = failure
        lock.write(b"%d" % os.getpid())
        logs.info("supervising", runtime=fleet.runtime.kind, services=len(supervisor.watches))
        async with asyncio.TaskGroup() as group:
            jobs = (
                supervisor.run(),
                _answer_requests(site, supervisor),
                _keep_house(site, supervisor),
            )
            tasks = [group.create_task(job) for job in jobs]
            await stop.wait()
            await lifecycle.cancel(tasks)
        await fleet.settle()
        control.write_state(site, supervisor.state())

    with lock:
        lifecycle.run(control.NAME, main)
