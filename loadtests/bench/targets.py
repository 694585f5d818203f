"""What a benchmark's load is aimed at: a throwaway site, or one of the user's that is running."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from loadtests.bench import running_site
from loadtests.bench.lab import Lab
from loadtests.load.source import LoadSource
from vsmgw.cli.common import progress_bar
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.gateway.pace import Pace
from vsmgw.maintenance.load_tests import session
from vsmgw.site import Site

# A pause between a host's requests shapes a rate from this share of a round on.
_NOTABLE_PAUSE_SHARE = 0.02
# The pause of the default budget is shorter.
_SHORTEST_NOTABLE_PAUSE_S = 0.05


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


def pause_warning(latency_ms: float, duration_s: float) -> str | None:
    """For a site whose hosts wait so long between requests that the figures show it."""
    pause_s = Pace(latency_ms).request_interval_s
    if pause_s < _SHORTEST_NOTABLE_PAUSE_S:
        return None
    text = (
        f"with gateway.latency_ms = {latency_ms:g}, a host waits up to {pause_s:g} s before it "
        "forwards, and that counts in the time until a reading is stored"
    )
    if pause_s > _NOTABLE_PAUSE_SHARE * duration_s:
        text += ", and so lowers a rate of stored readings unless --duration is far longer"
    return text


class RunningSite:
    """The user's own site, which gets load-test meters. Use it inside `running_site.borrowed`."""

    def __init__(self, lab: Lab, shape: Shape, site: Site) -> None:
        self.fleet = open_fleet(site)
        self._lab = lab
        self._shape = shape

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[LoadSource]:
        await running_site.check_services(self.fleet)
        latency_ms = self.fleet.site.config.gateway.latency_ms
        self._lab.results.warn("This site", pause_warning(latency_ms, self._lab.duration_s))
        async with running_site.within_quota(self.fleet):
            meters = self._lab.meters(self.fleet, self._test_meters())
            async with self._lab.connected(meters, self._shape.window) as generator:
                yield generator

    async def measure_throughput(self, stored_case: str, acks_case: str) -> None:
        """Leaves out the acks, since the user's concentrator must not be stopped."""
        async with self.connected() as generator:
            await self._lab.await_forwarding(self.fleet)
            await self._lab.measure_stored(stored_case, self.fleet, generator)

    def _test_meters(self) -> list[str]:
        count = self._shape.connections
        with progress_bar("Adding load-test gateways", count, quiet_below=2000) as advance:
            return session.meters_for_test(self.fleet.site, count, advance)


Target = ThrowawaySite | RunningSite


def choose_target(lab: Lab, shape: Shape, site: Site | None) -> Target:
    return ThrowawaySite(lab, shape) if site is None else RunningSite(lab, shape, site)
