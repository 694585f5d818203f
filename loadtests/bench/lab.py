"""What the experiments have in common: sites, load, the checker, and three ways to measure."""

import asyncio
import itertools
import time
from collections.abc import AsyncIterator, Awaitable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, closing
from pathlib import Path

from loadtests import digests, sites, taf7
from loadtests.bench import latencies
from loadtests.bench.progress import progress_of, showing_progress
from loadtests.bench.results import TO_ACK, TO_STORE, Results
from loadtests.bench.usage import Usage, costs_of, usage_of
from loadtests.load import checker
from loadtests.load.client import Meter
from loadtests.load.generator import in_formats, meters_of
from loadtests.load.meters import formats_named
from loadtests.load.pool import load_source
from loadtests.load.result import LoadResult
from loadtests.load.schedule import Rhythm
from loadtests.load.series import Series
from loadtests.load.source import LoadSource
from loadtests.load.stages import Stage
from loadtests.testbed.infrastructure import Infrastructure
from vsmgw.cli.common import progress_bar, say
from vsmgw.errors import VsmgwError
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.services import Fleet
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Address
from vsmgw.site.registry import service_name_of
from vsmgw.site.setup import Settings

_DRAIN_S = 60
# A host loads its WAN side after it is ready, and that should not fall into a measurement.
_SETTLE_S = 1.5


def _store_bytes(fleet: Fleet) -> int:
    with open_backend(fleet.site).reader() as reader:
        return reader.size_bytes()


class Lab:
    """Gives an experiment its sites and load, and collects what it measures in `results`."""

    def __init__(
        self,
        results: Results,
        deployment: Deployment,
        work: Path,
        rounds: int,
        duration_s: float,
        infrastructure: Infrastructure,
    ) -> None:
        self.results = results
        self.deployment = deployment
        self.work = work
        self.duration_s = duration_s
        self.with_taf7 = bool(results.settings.get("taf7"))
        self.formats = formats_named(results.settings.get("format", "json"))
        self.generators: int = results.settings.get("generators", 1)
        self._rounds = rounds
        self._infrastructure = infrastructure
        self._site_numbers = itertools.count()
        self._fleets_with_data: set[Fleet] = set()

    def rounds(self) -> Iterator[int]:
        for number in range(self._rounds):
            say(f"Round {number + 1} of {self._rounds}")
            yield number

    def record(self, case: str, values: Mapping[str, float], *, reference: bool = False) -> None:
        """One round's values by metric. A `reference` is a peer's or a baseline's."""
        self.results.add(case, reference=reference, **values)
        listing = ", ".join(f"{metric} {value:,.6g}" for metric, value in values.items())
        say(f"  {case}: {listing}")

    def next_site_folder(self) -> Path:
        return self.work / f"site{next(self._site_numbers)}"

    def make_site(
        self,
        gateways: int,
        hosts: int = 1,
        *,
        sqlite: bool = False,
        settings: Settings | None = None,
    ) -> Site:
        """In the run's database, if it has one and `sqlite` does not say otherwise."""
        root = self.next_site_folder()
        store = None if sqlite else self._infrastructure.store
        with progress_bar("Issuing certificates", gateways, quiet_below=2000) as advance:
            return sites.make_site(
                root, self.deployment, gateways, hosts, settings, advance=advance, store=store
            )

    @asynccontextmanager
    async def running(self, fleet: Fleet, *, keep_data: bool = False) -> AsyncIterator[None]:
        """The site runs meanwhile. Afterwards its data are wiped, unless it is to keep them."""
        is_empty = fleet not in self._fleets_with_data
        needs_taf7 = self.with_taf7 and is_empty
        try:
            if is_empty and "sml" in self.formats:
                await fleet.call(digests.fill_digests, fleet)
            if needs_taf7:
                say(f"Filling the TAF7 series of {len(fleet.registry.gateways):,} gateway(s)")
                await fleet.call(taf7.fill_series, fleet)
            await fleet.up(lambda _: None)
            if needs_taf7:
                took_s = await taf7.switch_on(fleet)
                say(f"TAF7 is on; yesterday's series arrived in {took_s:.1f} s")
            await asyncio.sleep(_SETTLE_S)
            yield
        finally:
            await fleet.down()
        if keep_data:
            self._fleets_with_data.add(fleet)
        else:
            await fleet.call(open_backend(fleet.site).wipe)

    def meters(self, fleet: Fleet, names: Sequence[str] | None = None) -> list[Meter]:
        def addresses_of(host: str) -> list[Address]:
            # Docker's proxy for published ports would be measured too.
            return fleet.direct_addresses(service_name_of(host))

        count = len(fleet.registry.meters if names is None else names)
        with progress_bar("Loading certificates", count, quiet_below=2000) as advance:
            found = meters_of(
                fleet.site, addresses_of, names, advance, preload=self.generators == 1
            )
        return in_formats(found, self.formats)

    @asynccontextmanager
    async def connected(
        self, meters: Sequence[Meter], window: int, *, at_once: int | None = None
    ) -> AsyncIterator[LoadSource]:
        """`at_once` limits how many of the meters are in a handshake."""
        with closing(load_source(meters, self.results.seed, window, self.generators)) as generator:
            await generator.connect(at_once=at_once)
            yield generator

    async def load(
        self, case: str, generator: LoadSource, rate: float | None, seconds: float
    ) -> LoadResult:
        load = await self._load(case, generator, generator.run(rate, seconds), seconds)
        self.results.warn(case, load.warning)
        return load

    async def warm_up(self, fleet: Fleet, generator: LoadSource, seconds: float) -> None:
        """Each meter sends once. That loads its gateway's key, as on a host that has long run."""
        load = await generator.run(len(generator.meters) / seconds, seconds)
        await generator.drain(_DRAIN_S)
        await self.check(fleet, load.series)

    async def load_in_stages(
        self, case: str, generator: LoadSource, stages: Sequence[Stage], rhythm: Rhythm
    ) -> LoadResult:
        seconds = sum(stage.seconds for stage in stages)
        return await self._load(case, generator, generator.run_stages(stages, rhythm), seconds)

    async def _load(
        self, case: str, generator: LoadSource, run: Awaitable[LoadResult], seconds: float
    ) -> LoadResult:
        async with showing_progress(case, seconds, lambda: progress_of(generator)):
            load = await run
            await generator.drain(_DRAIN_S)
        if not load.acknowledged:
            raise VsmgwError(f"{case}: nothing was acknowledged in {seconds:g} s")
        return load

    def require_acks(self, case: str, load: LoadResult) -> None:
        """A reading that got no ack fails the run."""
        without_ack = load.due - load.acknowledged
        if without_ack:
            self.results.problems.append(f"{case}: {without_ack:,} readings never got their ack")

    async def await_forwarding(self, fleet: Fleet, hosts: Sequence[str] | None = None) -> None:
        if not await sites.forwarded(fleet, only=hosts):
            raise VsmgwError("the hosts did not finish forwarding")

    async def check(self, fleet: Fleet, series: Series, hosts: Sequence[str] | None = None) -> None:
        await self.await_forwarding(fleet, hosts)
        self.results.verdict += checker.check_site(fleet.site, series)

    def database_cpu_s(self) -> float | None:
        """None unless this run has started a database."""
        postgres = self._infrastructure.postgres
        return postgres.cpu_s() if postgres else None

    async def usage(self, fleet: Fleet) -> Usage:
        """With the database's, if the site uses one that this run has started."""
        usage = await usage_of(fleet)
        postgres = self._infrastructure.postgres
        if postgres and sites.has_database_server(fleet.site):
            usage.database_cpu_s = postgres.cpu_s()
        return usage

    async def measure_acks(
        self, case: str, fleet: Fleet, generator: LoadSource, *, reference: bool = False
    ) -> LoadResult:
        """As fast as the windows allow, with the concentrator stopped. The journal is checked."""
        await fleet.down([CONCENTRATOR])
        before = await self.usage(fleet)
        load = await self.load(case, generator, None, self.duration_s)
        after = await self.usage(fleet)
        hosts = sites.hosts_of(fleet)
        verdict = checker.check_journals(fleet.site, load.series, hosts)
        self.results.add_verdict(case, verdict, reference=reference)
        values = {
            "acks": load.acks_per_s,
            **costs_of(before, after, load.acknowledged),
            "memory": after.hosts_mib,
        }
        self.record(case, values, reference=reference)
        return load

    async def measure_stored(
        self, case: str, fleet: Fleet, generator: LoadSource, *, reference: bool = False
    ) -> None:
        """As fast as the windows allow. The clock runs until the last reading is in the store."""
        before = await self.usage(fleet)
        bytes_before = _store_bytes(fleet)
        began = time.monotonic()
        load = await self.load(case, generator, None, self.duration_s)
        await self.await_forwarding(fleet)
        took_s = time.monotonic() - began
        after = await self.usage(fleet)
        readings = load.acknowledged
        verdict = checker.check_site(fleet.site, load.series)
        self.results.add_verdict(case, verdict, reference=reference)
        values = {
            "stored": readings / took_s,
            **costs_of(before, after, readings),
            "disk": (_store_bytes(fleet) - bytes_before) / readings,
            "memory": after.hosts_mib,
            "store_memory": after.concentrator_mib,
        }
        self.record(case, values, reference=reference)

    async def latency_at(
        self, case: str, fleet: Fleet, generator: LoadSource, rate: float
    ) -> dict[str, float]:
        """Latencies and costs at a fixed rate. A reading that gets no ack fails the run."""
        before = await self.usage(fleet)
        bytes_before = _store_bytes(fleet)
        load = await self.load(case, generator, rate, self.duration_s)
        await self.await_forwarding(fleet)
        after = await self.usage(fleet)
        readings = load.acknowledged
        await self.check(fleet, load.series)
        self.require_acks(case, load)
        times = checker.store_times(fleet.site, load.series)
        to_store_ms = times.latencies().summary_ms()
        to_store = latencies.of_store_times(times, load.series.start_us)
        self.results.add_latency(case, TO_ACK, latencies.to_ack(load))
        self.results.add_latency(case, TO_STORE, to_store)
        to_ack_ms = load.latencies.summary_ms()
        return {
            **{name: to_store_ms[name] for name in ("p50", "p99") if name in to_store_ms},
            "ack_p50": to_ack_ms["p50"],
            "ack_p99": to_ack_ms["p99"],
            **costs_of(before, after, readings),
            "disk": (_store_bytes(fleet) - bytes_before) / readings,
            "memory": after.hosts_mib,
        }
