"""A campaign on this machine. The supervisor repairs the site, and writes the failure log."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from msgspec.structs import replace

from loadtests.faults.instrumentation import Instrumentation, find_libfaketime, shim_works_here
from loadtests.faults.kinds import IN_SHIM, ON_LINK, Kind
from loadtests.faults.proxy import Proxy
from loadtests.load.generator import Generator, in_formats, meters_of
from loadtests.load.result import LoadResult
from loadtests.scenario_schema import Scenario
from loadtests.testbed.infrastructure import Placement, routing_problem
from loadtests.testbed.interface import Findings, Observation, RunSetup, Testbed
from loadtests.testbed.local.injector import ActiveFaults, LocalInjector
from loadtests.testbed.local.report import LocalPresentation
from loadtests.testbed.local.schedule import Schedule
from loadtests.testbed.scheduling import RunClock
from vsmgw.errors import InputError
from vsmgw.failurelog import Exposure, Fault, Record
from vsmgw.fleet import orchestrators
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.outages import Log
from vsmgw.fleet.local.runtime import Additions
from vsmgw.fleet.local.supervisor import Supervisor
from vsmgw.service.lifecycle import cancel
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR
from vsmgw.site.layout import Address

# The smallest chunk that carries a reading. The proxy takes a smaller one for a probe.
_LMN_PAYLOAD_BYTES = 150
_WAN_PAYLOAD_BYTES = 400
_SIGNAL_FAULTS = frozenset(("kill", "stop"))


class _HostsLog(Log):
    """Leaves out the concentrator's up-time.

    A growth schedule runs on the hosts' up-time, and so must a plain `vsmgw fit` of its log.
    """

    def write(self, record: Record) -> None:
        if not (isinstance(record, Exposure) and record.component == CONCENTRATOR):
            super().write(record)


class LocalTestbed(Testbed):
    """Runs the site as processes or containers, with only the proxies and shims that it needs."""

    faults = LocalInjector.FAULTS.keys()
    presentation = LocalPresentation()
    sample_interval_s = 1
    progress_interval_s = 5

    fleet: LocalFleet

    def __init__(self, setup: RunSetup) -> None:
        self._setup = setup
        self._scenario = setup.scenario
        self._proxies: dict[str, Proxy] = {}
        self._instrumentation: dict[str, Instrumentation] = {}
        # Where each service's clients connect: to its proxy, if it has one.
        self._routes: dict[str, Address] = {}
        self.fleet = orchestrators.open_local_fleet(setup.make_site(), additions=self._additions)
        log_class = _HostsLog if self._scenario.growth else Log
        self.log = log_class(setup.log_path, self.fleet.registry.site, setup.label_name)

    @classmethod
    def check(cls, scenario: Scenario, placement: Placement) -> None:
        if scenario.replicated:
            raise InputError("this scenario has replicas: use --runtime swarm, with --nodes 3")

    @classmethod
    def obstacle(cls, kind: Kind, placement: Placement) -> str | None:
        if kind not in cls.faults:
            return "it needs --runtime swarm"
        if kind == "clock_jump" and find_libfaketime() is None:
            return "libfaketime is not installed"
        if kind in IN_SHIM and placement.uses_postgres:
            return "it works through SQLite, and the store is PostgreSQL"
        if kind in IN_SHIM and placement.runtime == "process" and not shim_works_here():
            return "this Python hides its SQLite; use containers"
        if kind in ON_LINK and (problem := routing_problem(placement.runtime)):
            return f"{problem}; use --runtime process"
        return None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[dict[str, float]]:
        fleet = self.fleet
        # What the supervisor would print is in the failure log.
        logging.getLogger("vsmgw").addHandler(logging.NullHandler())
        async with AsyncExitStack() as stack:
            await fleet.call(fleet.runtime.prepare, self._setup.progress)
            self._routes = {name: fleet.address(name) for name in fleet.service_names}
            self._instrument_services()
            if ON_LINK.intersection(self._scenario.kinds):
                await self._insert_proxies(stack)
            stack.push_async_callback(fleet.down)
            yield await self._setup.start(fleet)

    def make_load(self) -> Generator:
        plan = self._scenario.load
        return Generator(
            in_formats(meters_of(self.fleet.site, self._route), plan.formats),
            self._setup.seed,
            plan.window,
            keep_alive_s=plan.keep_alive_s,
            connect_timeout_s=plan.connect_timeout_s,
        )

    @asynccontextmanager
    async def observe(self, load: Generator) -> AsyncIterator[Observation]:
        await load.connect()
        if not self._scenario.site.fsync:
            for instrumentation in self._instrumentation.values():
                instrumentation.set("skip_fsync", True)
        active = ActiveFaults()
        supervisor = Supervisor(self.fleet, self.log, blame=active.blame, route=self._route)
        injector = LocalInjector(
            self.fleet,
            self.log,
            active,
            supervisor.monitors,
            self._proxies,
            self._instrumentation,
            reconnect_meters=lambda host: load.reconnect(self._route(host)),
        )
        async with asyncio.TaskGroup() as group:
            supervising = group.create_task(supervisor.run(), name="supervisor")
            yield _LocalObservation(self._setup, load, injector, supervisor, supervising)
            await cancel([supervising])

    def _route(self, service_name: str) -> Address:
        return self._routes[service_name]

    def _additions(self, service_name: str) -> Additions:
        instrumentation = self._instrumentation.get(service_name)
        additions = instrumentation.additions if instrumentation else Additions()
        return replace(additions, program=self._setup.program)

    def _instrument_services(self) -> None:
        kinds = set(self._scenario.kinds)
        with_shim = bool(kinds & IN_SHIM) or not self._scenario.site.fsync
        if kinds <= _SIGNAL_FAULTS and not with_shim:
            return
        libfaketime = find_libfaketime() if "clock_jump" in kinds else None
        for service_name in self.fleet.service_names:
            folder = self._setup.work / "faults" / service_name
            self._instrumentation[service_name] = Instrumentation(
                folder, with_shim=with_shim, libfaketime=libfaketime
            )

    async def _insert_proxies(self, stack: AsyncExitStack) -> None:
        """Puts a proxy in front of each service, for the meters and for the hosts' uplinks."""
        fleet = self.fleet
        for service_name in fleet.service_names:
            size = _WAN_PAYLOAD_BYTES if service_name == CONCENTRATOR else _LMN_PAYLOAD_BYTES
            proxy = Proxy(fleet.address(service_name), size)
            stack.callback(proxy.close)
            self._proxies[service_name] = proxy
            self._routes[service_name] = await proxy.listen("127.0.0.1")
        # A host in a container does not reach this machine on loopback.
        _, this_machine = await fleet.call(fleet.runtime.direct_hosts, CONCENTRATOR)
        uplink = await self._proxies[CONCENTRATOR].listen(this_machine)
        for instrumentation in self._instrumentation.values():
            instrumentation.additions.environment["VSMGW_CONCENTRATOR_URL"] = f"https://{uplink}"


class _LocalObservation(Observation):
    """Takes what it knows of the site from the supervisor."""

    def __init__(
        self,
        setup: RunSetup,
        load: Generator,
        injector: LocalInjector,
        supervisor: Supervisor,
        supervising: "asyncio.Task[None]",
    ) -> None:
        self._setup = setup
        self._load = load
        self._injector = injector
        self._supervisor = supervisor
        self._supervising = supervising

    @property
    def injected(self) -> Sequence[Fault]:
        return self._injector.injected

    @property
    def given_up(self) -> bool:
        return bool(self._supervisor.state().alarms)

    async def status(self, service_name: str) -> Status | None:
        return self._supervisor.monitors[service_name].status

    async def inject_faults(self, clock: RunClock) -> None:
        setup = self._setup
        monitors = self._supervisor.monitors
        await Schedule(
            setup.scenario, setup.seed, clock, self._injector, monitors, self._load
        ).run()

    async def end_of_load(self) -> None:
        if self._setup.scenario.growth:
            # Up-time without scheduled kills would bias the fit.
            await cancel([self._supervising])

    async def findings(self, load: LoadResult) -> Findings:
        alarms = self._supervisor.state().alarms
        return Findings([f"{service_name} {alarm}" for service_name, alarm in alarms.items()])
