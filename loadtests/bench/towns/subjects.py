"""What serves a town in a benchmark: a release of vsmgw, or Mosquitto with a subscriber."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from loadtests import procfs, sites, waiting
from loadtests.bench.baseline import Release
from loadtests.bench.brokers import HANDSHAKES_AT_ONCE, MOSQUITTO, Broker
from loadtests.bench.lab import Lab
from loadtests.bench.progress import progress_of, showing_progress
from loadtests.load import checker
from loadtests.load.generator import in_formats, meters_of
from loadtests.load.pool import GeneratorPool
from loadtests.load.result import LoadResult
from loadtests.load.schedule import Rhythm
from loadtests.testbed.postgres import Postgres
from vsmgw.errors import VsmgwError
from vsmgw.fleet.local.processes import Process
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.layout import Address
from vsmgw.site.setup import Settings

HOST = "h1"
# So large that no meter holds a reading back for want of an ack.
_WINDOW = 1000
_CONNECT_TIMEOUT_S = 600
# An overloaded subject must work off all that it was sent, or its next turn would inherit it.
_DRAIN_S = 600
# Any subject keeps up with this, even while it loads each gateway's key.
_WARM_UP_RATE = 1500
_SHORTEST_WARM_UP_S = 0.1
# A subject that keeps up has delivered its last reading by then, and need not be asked twice.
_LAST_READING_S = 0.25
# Answering for its backlog is work for a host, so it is asked seldom.
_POLL_S = 1.0
_PATIENCE_S = 60
# A subject is idle once it uses less than this share of a core.
_IDLE_SHARE = 0.15
_IDLE_S = 0.3


class Turn(NamedTuple):
    """One load that a subject has delivered."""

    load: LoadResult
    # From its start until the last reading was delivered, by the metric of each process.
    cpu_s: dict[str, float]
    generators_cpu_s: list[float]


class Subject(ABC):
    """Its meters stay connected while the other subjects have their turns."""

    # How many of its meters may be in a handshake, if not all.
    _connecting_at_once: int | None = None

    def __init__(
        self, lab: Lab, title: str, site: Site, address: Address, *, is_reference: bool
    ) -> None:
        meters = in_formats(meters_of(site, lambda _: address, preload=False), lab.formats)
        self.title = title
        self.households = len(meters)
        self.is_reference = is_reference
        self.generator = GeneratorPool(meters, lab.results.seed, _WINDOW, lab.generators)
        self._lab = lab
        # In all its turns.
        self._acknowledged = 0

    @abstractmethod
    def _cpu_s(self) -> dict[str, float]:
        """What each of its processes has used so far, by the name of its metric."""

    @abstractmethod
    async def _is_delivered(self) -> bool: ...

    @abstractmethod
    async def _await_delivery(self) -> None: ...

    @abstractmethod
    def _check(self, case: str, load: LoadResult) -> None:
        """Fails the run if any of these readings was lost."""

    async def connect(self) -> None:
        await self.generator.connect(_CONNECT_TIMEOUT_S, self._connecting_at_once)
        await self.await_idle()

    async def warm_up(self) -> None:
        """One reading from each meter, so that each gateway has signed and its keys are loaded."""
        seconds = max(self.households / _WARM_UP_RATE, _SHORTEST_WARM_UP_S)
        await self.take_turn(f"warm-up, {self.title}", self.households / seconds, seconds)

    def _generators_cpu_s(self) -> list[float]:
        return [procfs.family_cpu_s(pid) for pid in self.generator.pids]

    async def take_turn(
        self, case: str, rate: float, seconds: float, rhythm: Rhythm = Rhythm.SPREAD
    ) -> Turn:
        """Sends the load, and returns once it is delivered and checked, and the subject is idle."""
        generator = self.generator
        generators_before_s = self._generators_cpu_s()
        before = self._cpu_s()
        async with showing_progress(case, seconds, lambda: progress_of(generator)):
            load = await generator.run(rate, seconds, rhythm)
            await generator.drain(_DRAIN_S)
        self._acknowledged += load.acknowledged
        await asyncio.sleep(_LAST_READING_S)
        # Before the question, whose answer is no part of a reading's cost.
        after = self._cpu_s()
        if not await self._is_delivered():
            await self._await_delivery()
            after = self._cpu_s()
        generators = zip(generators_before_s, self._generators_cpu_s(), strict=True)
        self._check(case, load)
        self._lab.require_acks(case, load)
        await self.await_idle()
        return Turn(
            load,
            cpu_s={name: after[name] - before[name] for name in after},
            generators_cpu_s=[after_s - before_s for before_s, after_s in generators],
        )

    async def await_idle(self) -> None:
        """So that what it has left to do does not slow the next turn down."""
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline:
            before_s = sum(self._cpu_s().values())
            await asyncio.sleep(_IDLE_S)
            if sum(self._cpu_s().values()) - before_s < _IDLE_SHARE * _IDLE_S:
                return
        self._lab.results.warn(self.title, "it stayed busy between its turns")

    def record(self, case: str, values: Mapping[str, float]) -> None:
        self._lab.record(case, values, reference=self.is_reference)


class Vsmgw(Subject):
    """One host and the concentrator of a release, as processes, and perhaps their database."""

    def __init__(self, lab: Lab, release: Release, site: Site, postgres: Postgres | None) -> None:
        self.site = site
        self.fleet = release.fleet(site)
        self._release = release
        self._postgres = postgres
        self._pids: dict[str, int] = {}
        address = self.fleet.address(HOST)
        super().__init__(lab, release.title, site, address, is_reference=release.is_baseline)

    async def create_store(self) -> None:
        if self._postgres is None:
            await self._release.create_files(self.site)
        else:
            await self._release.move_to_postgres(self.site, self._postgres.url)

    async def start(self) -> None:
        await self.fleet.up(lambda _: None)
        for service_name in (HOST, CONCENTRATOR):
            process = await self.fleet.running(service_name)
            if not isinstance(process, Process):
                raise VsmgwError(f"{self.title}: {service_name} ended as it started")
            self._pids[service_name] = process.pid

    async def restart_with(self, settings: Settings) -> None:
        """Afterwards, its meters are connected and warm again."""
        self.generator.disconnect()
        await self.fleet.down()
        sites.change_settings(self.site, settings)
        await self.start()
        await self.connect()
        await self.warm_up()

    def memory(self) -> dict[str, float]:
        """Resident, in MiB, by the names of the metrics."""
        return {
            "memory": procfs.family_resident_bytes(self._pids[HOST]) / 2**20,
            "store_memory": procfs.family_resident_bytes(self._pids[CONCENTRATOR]) / 2**20,
        }

    def _cpu_s(self) -> dict[str, float]:
        used_s = {
            "gateway_cpu": procfs.family_cpu_s(self._pids[HOST]),
            "concentrator_cpu": procfs.family_cpu_s(self._pids[CONCENTRATOR]),
        }
        if self._postgres is not None:
            used_s["database_cpu"] = self._postgres.cpu_s()
        return used_s

    async def _is_delivered(self) -> bool:
        return await sites.backlog(self.fleet, [HOST]) == 0

    async def _await_delivery(self) -> None:
        if not await sites.forwarded(self.fleet, _PATIENCE_S, poll_s=_POLL_S):
            raise VsmgwError(f"{self.title}: the host did not finish forwarding")

    def _check(self, case: str, load: LoadResult) -> None:
        verdict = checker.check_site(self.site, load.series)
        self._lab.results.add_verdict(case, verdict, reference=self.is_reference)


class Mosquitto(Subject):
    """The broker and a subscriber that counts the messages, and does nothing else with them."""

    _connecting_at_once = HANDSHAKES_AT_ONCE

    def __init__(self, lab: Lab, site: Site, broker: Broker) -> None:
        super().__init__(lab, MOSQUITTO.title, site, broker.address, is_reference=True)
        self._broker = broker

    def _cpu_s(self) -> dict[str, float]:
        broker_s, subscriber_s = self._broker.cpu_s()
        return {"broker_cpu": broker_s, "subscriber_cpu": subscriber_s}

    def _has_all(self) -> bool:
        return self._broker.progress() >= self._acknowledged

    async def _is_delivered(self) -> bool:
        return self._has_all()

    async def _await_delivery(self) -> None:
        await waiting.until(self._has_all, _PATIENCE_S)

    def _check(self, case: str, load: LoadResult) -> None:
        received = self._broker.progress()
        if received != self._acknowledged:
            problem = f"{case}: its subscriber has {received:,} of {self._acknowledged:,} readings"
            self._lab.results.problems.append(problem)
            self._acknowledged = received
