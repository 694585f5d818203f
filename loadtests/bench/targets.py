"""What a benchmark's load is aimed at: a throwaway site, or one of the user's that is running."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from loadtests.bench.lab import Lab
from loadtests.load.source import LoadSource
from vsmgw.cli.common import say
from vsmgw.errors import InputError
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.site import Site
from vsmgw.site.provisioning import provision


class Shape(NamedTuple):
    """So many meters, each with `window` readings in flight, spread over so many hosts."""

    connections: int
    window: int
    hosts: int = 1

    def __str__(self) -> str:
        text = f"{self.connections}x{self.window}"
        return text if self.hosts == 1 else f"{text} on {self.hosts} hosts"


class ThrowawaySite:
    """Starts anew for each measurement, and empty unless it is to keep its data."""

    def __init__(
        self,
        lab: Lab,
        shape: Shape,
        *,
        sqlite: bool = False,
        keeps_data: bool = False,
        fleet_of: Callable[[Site], Fleet] = open_fleet,
    ) -> None:
        self.fleet = fleet_of(lab.make_site(shape.connections, shape.hosts, sqlite=sqlite))
        self._lab = lab
        self._shape = shape
        self._keeps_data = keeps_data

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[LoadSource]:
        lab = self._lab
        async with (
            lab.running(self.fleet, keep_data=self._keeps_data),
            lab.connected(lab.meters(self.fleet), self._shape.window) as generator,
        ):
            yield generator

    async def measure_throughput(self, stored_case: str, acks_case: str) -> None:
        lab = self._lab
        async with self.connected() as generator:
            # The round before has left a backlog in a site that keeps its data.
            await lab.await_forwarding(self.fleet)
            await lab.measure_stored(stored_case, self.fleet, generator)
            if self._keeps_data:
                await lab.measure_acks(acks_case, self.fleet, generator)
                return
        async with self.connected() as generator:
            await lab.measure_acks(acks_case, self.fleet, generator)


class RunningSite:
    """The user's own site. It gets load-test meters, so that its real ones stay clean."""

    def __init__(self, lab: Lab, shape: Shape, site: Site) -> None:
        self.fleet = open_fleet(site)
        self._lab = lab
        self._shape = shape
        self._gateways_by_meter = {
            f"loadtest-m-{number:05d}": f"loadtest-gw-{number:05d}"
            for number in range(1, shape.connections + 1)
        }

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[LoadSource]:
        await self._check_running()
        self._add_missing_meters()
        meters = self._lab.meters(self.fleet, list(self._gateways_by_meter))
        async with self._lab.connected(meters, self._shape.window) as generator:
            yield generator

    async def measure_throughput(self, stored_case: str, acks_case: str) -> None:
        """Leaves out the acks, since the user's concentrator must not be stopped."""
        async with self.connected() as generator:
            await self._lab.await_forwarding(self.fleet)
            await self._lab.measure_stored(stored_case, self.fleet, generator)

    async def _check_running(self) -> None:
        for service_name in self.fleet.service_names:
            # An answer alone is not enough: a copy of this site may be using its ports.
            is_running = await self.fleet.is_running(service_name)
            if not is_running or await self.fleet.status(service_name) is None:
                raise InputError(f"{service_name} of this site is not running: see `vsmgw up`")

    def _add_missing_meters(self) -> None:
        present = self.fleet.registry.meters
        missing = [meter for meter in self._gateways_by_meter if meter not in present]
        if not missing:
            return
        say(f"Adding {len(missing)} load-test gateways and meters to the site")
        with provision(self.fleet.site) as provisioner:
            for meter in missing:
                gateway = provisioner.add_gateway(self._gateways_by_meter[meter])
                provisioner.add_meter(gateway, meter)


Target = ThrowawaySite | RunningSite


def choose_target(lab: Lab, shape: Shape, site: Site | None) -> Target:
    return ThrowawaySite(lab, shape) if site is None else RunningSite(lab, shape, site)
