"""What the experiments have in common: sites, load, and the cost of a stretch of it."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, closing
from pathlib import Path

import msgspec

from loadtests import taf7
from loadtests import workspace as stage
from loadtests.bench.results import Results
from loadtests.bench.site_data import journalled, store_bytes, wipe
from loadtests.load import checker
from loadtests.load.client import Meter
from loadtests.load.generator import Generator, Stretch, meters_of
from loadtests.load.series import Series
from vsmgw.cli.common import progress_bar, say
from vsmgw.errors import VsmgwError
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.runtime import Deployment
from vsmgw.site import CONCENTRATOR
from vsmgw.site.layout import Address
from vsmgw.site.registry import service_name_of

DRAIN_S = 60
# A host loads its WAN side after it is ready, and that should not fall into a measurement.
_SETTLE_S = 1.5
# Replicas on a swarm report twice a second.
_REPORT_S = 0.7


class Usage(msgspec.Struct):
    cpu_s: float = 0
    written_bytes: float = 0
    hosts_bytes: float = 0
    concentrator_bytes: float = 0
    on_postgres: bool = False
    database_cpu_s: float | None = None


def hosts_of(fleet: Fleet) -> list[str]:
    return [service_name for service_name in fleet.service_names if service_name != CONCENTRATOR]


async def usage(fleet: Fleet) -> Usage:
    """Of the services that answer."""
    total = Usage(on_postgres=fleet.site.on_postgres)
    if fleet.swarm:
        await asyncio.sleep(_REPORT_S)
    for service_name in fleet.service_names:
        if status := await fleet.status(service_name, 10):
            total.cpu_s += status.figures["cpu_s"] or 0
            total.written_bytes += status.figures["written_bytes"] or 0
            if service_name == CONCENTRATOR:
                total.concentrator_bytes = status.figures["resident_bytes"] or 0
            else:
                total.hosts_bytes += status.figures["resident_bytes"] or 0
    return total


def direct_address(fleet: Fleet, host: str) -> Address | list[Address]:
    """A container's own address, since Docker's proxy for published ports would be measured too."""
    if fleet.swarm:
        return stage.addresses(fleet, service_name_of(host))
    published = fleet.address(service_name_of(host))
    return Address(
        fleet.runtime.direct_hosts(service_name_of(host))[0] or published.host, published.port
    )


class Lab:
    def __init__(
        self,
        results: Results,
        deployment: Deployment,
        work: Path,
        rounds: int,
        duration_s: float,
        ground: stage.Ground,
    ) -> None:
        self._ground, self._filled = ground, set[Fleet]()
        self.results, self.deployment, self.work = results, deployment, work
        self.duration_s, self._rounds = duration_s, rounds
        self.with_taf7 = bool(results.settings.get("taf7"))
        self._names = (f"site{n}" for n in itertools.count())

    def rounds(self) -> Iterator[int]:
        for number in range(self._rounds):
            say(f"Round {number + 1} of {self._rounds}")
            yield number

    def record(self, case: str, *, reference: bool = False, **values: float | None) -> None:
        self.results.add(case, reference=reference, **values)
        say(f"  {case}: " + ", ".join(f"{k} {v:,.6g}" for k, v in values.items() if v is not None))

    def fleet(self, gateways: int, hosts: int = 1, *, sqlite: bool = False) -> Fleet:
        """Not started yet. The work folder's end stops it."""
        root, store = self.work / next(self._names), None if sqlite else self._ground.store
        with progress_bar("Issuing certificates", gateways, quiet_below=2000) as advance:
            return stage.make_fleet(
                root, self.deployment, gateways, hosts, advance=advance, store=store
            )

    @asynccontextmanager
    async def running(self, fleet: Fleet, *, keep_data: bool = False) -> AsyncIterator[None]:
        fresh = self.with_taf7 and fleet not in self._filled
        try:
            if fresh:
                say(f"Filling the TAF7 series of {len(fleet.registry.gateways):,} gateway(s)")
                await fleet.call(taf7.fill_series, fleet)
            await fleet.up(lambda _: None)
            if fresh:
                say(
                    f"TAF7 is on; yesterday's series arrived in {await taf7.switch_on(fleet):.1f} s"
                )
            await asyncio.sleep(_SETTLE_S)
            yield
        finally:
            await fleet.down()
        if keep_data:
            self._filled.add(fleet)
        else:
            await fleet.call(wipe, fleet)

    async def usage(self, fleet: Fleet) -> Usage:
        """With the database's, if that is our own."""
        found = await usage(fleet)
        if fleet.site.on_postgres and self._ground.postgres:
            found.database_cpu_s = self._ground.postgres.cpu_s()
        return found

    def meters(self, fleet: Fleet, names: Sequence[str] | None = None) -> list[Meter]:
        count = len(fleet.registry.meters if names is None else names)
        with progress_bar("Loading certificates", count, quiet_below=2000) as advance:
            return meters_of(fleet.site, lambda host: direct_address(fleet, host), names, advance)

    @asynccontextmanager
    async def connected(self, meters: Sequence[Meter], window: int) -> AsyncIterator[Generator]:
        with closing(Generator(meters, self.results.seed, window)) as generator:
            await generator.connect()
            yield generator

    async def load(
        self, case: str, generator: Generator, rate: float | None, seconds: float
    ) -> Stretch:
        stretch = await generator.run(rate, seconds)
        await generator.drain(DRAIN_S)
        self.results.warn(case, stretch.warning)
        if not stretch.acknowledged:
            raise VsmgwError(f"{case}: nothing was acknowledged in {seconds:g} s")
        return stretch

    async def settled(self, fleet: Fleet, hosts: Sequence[str] | None = None) -> None:
        if not await stage.forwarded(fleet, only=hosts):
            raise VsmgwError("the hosts did not finish forwarding")

    async def check(self, fleet: Fleet, series: Series, hosts: Sequence[str] | None = None) -> None:
        await self.settled(fleet, hosts)
        self.results.verdict += checker.check_site(fleet.site, series)

    async def acks(self, case: str, fleet: Fleet, generator: Generator) -> None:
        """As fast as the windows allow, with the concentrator stopped. The journal is checked."""
        await fleet.call(fleet.runtime.remove, CONCENTRATOR)
        before = await self.usage(fleet)
        stretch = await self.load(case, generator, None, self.duration_s)
        after = await self.usage(fleet)
        self.results.verdict += checker.check(stretch.series, journalled(fleet, stretch.series))
        rate = stretch.acknowledged_in_time / stretch.seconds
        costs = costs_of(before, after, stretch.acknowledged)
        self.record(case, reference=False, acks=rate, **costs, memory=after.hosts_bytes / 2**20)

    async def stored(self, case: str, fleet: Fleet, generator: Generator) -> None:
        """As fast as the windows allow. The clock runs until the last reading is in the store."""
        before, size, began = await self.usage(fleet), store_bytes(fleet), time.monotonic()
        stretch = await self.load(case, generator, None, self.duration_s)
        await self.settled(fleet)
        seconds, after, count = (
            time.monotonic() - began,
            await self.usage(fleet),
            stretch.acknowledged,
        )
        await self.check(fleet, stretch.series)
        self.record(
            case,
            reference=False,
            stored=count / seconds,
            **costs_of(before, after, count),
            disk=(store_bytes(fleet) - size) / count,
            memory=after.hosts_bytes / 2**20,
            store_memory=after.concentrator_bytes / 2**20,
        )

    async def paced(
        self, case: str, fleet: Fleet, generator: Generator, rate: float, seconds: float
    ) -> dict[str, float]:
        """Latencies at a fixed rate. Readings that could not even be sent count as endless."""
        before, size = await self.usage(fleet), store_bytes(fleet)
        stretch = await self.load(case, generator, rate, seconds)
        await self.settled(fleet)
        after, count = await self.usage(fleet), stretch.acknowledged
        await self.check(fleet, stretch.series)
        if behind := stretch.never_sent + sum(stretch.series.sent) - count:
            self.results.problems.append(f"{case}: {behind:,} readings never got their ack")
        whole = checker.end_to_end(fleet.site, stretch.series).summary_ms()
        ack = stretch.latencies.summary_ms()
        return {
            **{name: whole[name] for name in ("p50", "p99") if whole},
            **{f"ack_{name}": ack[name] for name in ("p50", "p99")},
            **costs_of(before, after, count),
            "disk": (store_bytes(fleet) - size) / count,
            "memory": after.hosts_bytes / 2**20,
        }


def costs_of(before: Usage, after: Usage, readings: int) -> dict[str, float]:
    costs = {"cpu": (after.cpu_s - before.cpu_s) * 1e6 / readings}
    if after.database_cpu_s is not None and before.database_cpu_s is not None:
        costs["database_cpu"] = (after.database_cpu_s - before.database_cpu_s) * 1e6 / readings
    # On PostgreSQL the database does the writing.
    if not after.on_postgres:
        costs["written"] = (after.written_bytes - before.written_bytes) / readings
    return costs
