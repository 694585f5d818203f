"""From the request to start a one-gateway host to its first durable ack."""

import asyncio
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from typing import Protocol

from loadtests.bench.lab import Lab
from loadtests.bench.results import Curve
from loadtests.bench.usage import usage_of
from loadtests.load.client import Meter
from loadtests.load.generator import Generator, meters_of
from loadtests.load.series import Series
from loadtests.sites import hosts_of
from vsmgw.fleet.local import control
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.orchestrators import open_local_fleet
from vsmgw.site import CONCENTRATOR

# The least that any gateway in Python must load.
_BARE_PROGRAM = "import asyncio, ssl, sqlite3"
_BARE_CASE = "bare Python"
_FIRST_CASE = "first"
_KILLED_CASE = "after SIGKILL"
_SETTLE_S = 2
_QUICK_RETRY_S = (0.01, 0.01)
_NO_RETRY_S = (60, 60)


class _Gauge(Protocol):
    """The two figures that are taken in one way for processes, and in another for containers."""

    def bare_start_s(self) -> float: ...

    async def hosts_mib(self) -> float: ...


class _ProcessGauge:
    def __init__(self, fleet: LocalFleet) -> None:
        self._fleet = fleet

    def bare_start_s(self) -> float:
        began = time.monotonic()
        subprocess.run([sys.executable, "-c", _BARE_PROGRAM], check=True)
        return time.monotonic() - began

    async def hosts_mib(self) -> float:
        usage = await usage_of(self._fleet)
        return usage.hosts_mib


class _ContainerGauge:
    def __init__(self, fleet: LocalFleet) -> None:
        import docker

        self._fleet = fleet
        self._api = docker.from_env().api

    def bare_start_s(self) -> float:
        began = time.monotonic()
        entrypoint = ["python3", "-c", _BARE_PROGRAM]
        container = self._api.create_container(self._fleet.runtime.image, entrypoint=entrypoint)
        try:
            self._api.start(container["Id"])
            self._api.wait(container["Id"])
            return time.monotonic() - began
        finally:
            self._api.remove_container(container["Id"], force=True)

    async def hosts_mib(self) -> float:
        instances = [await self._fleet.running(host) for host in hosts_of(self._fleet)]
        return sum(self._memory_bytes(each.label) for each in instances if each) / 2**20

    def _memory_bytes(self, container: str) -> int:
        """As `docker stats` counts: usage less the page cache that is not in use."""
        memory = self._api.stats(container, stream=False, one_shot=True)["memory_stats"]
        details = memory["stats"]
        idle_cache = details.get("total_inactive_file", details.get("inactive_file", 0))
        return int(memory["usage"] - idle_cache)


class _Experiment:
    """Starts a site's hosts in turn, at once, and after a kill."""

    def __init__(self, lab: Lab, fleet: LocalFleet, gauge: _Gauge, curve: Curve) -> None:
        self._lab = lab
        self._fleet = fleet
        self._gauge = gauge
        self._hosts = hosts_of(fleet)
        self._meters = dict(zip(self._hosts, meters_of(fleet.site, fleet.address), strict=True))
        self._unchecked: list[Series] = []
        self._in_turn = curve.line("one after another")
        self._at_once = curve.line("all at once")
        self._each_one = curve.line("each one")
        self.last_case = f"number {len(self._hosts)}, one after another"

    async def run_round(self) -> None:
        await asyncio.sleep(_SETTLE_S)
        bare_s = await self._fleet.call(self._gauge.bare_start_s)
        self._lab.record(_BARE_CASE, {"start": bare_s}, reference=True)
        await self._measure_in_turn()
        await self._measure_after_kill()
        await self._measure_at_once()
        await self._fleet.down(self._hosts)

    async def _measure_in_turn(self) -> None:
        starts_s = []
        for number, host in enumerate(self._hosts, 1):
            starts_s.append(await self._start([host]))
            self._each_one.append((number, starts_s[-1]))
            self._in_turn.append((number, sum(starts_s)))
        self._at_once.append((1, starts_s[0]))
        await self._check(self._hosts)
        await asyncio.sleep(_SETTLE_S)
        self._lab.record(_FIRST_CASE, {"start": starts_s[0]})
        self._lab.record(self.last_case, {"start": starts_s[-1]})
        all_hosts = {"start": sum(starts_s), "memory": await self._gauge.hosts_mib()}
        self._lab.record(f"all {len(self._hosts)}, one after another", all_hosts)

    async def _measure_after_kill(self) -> None:
        fleet = self._fleet
        await fleet.call(control.start_supervisor, fleet.site)
        await asyncio.sleep(_SETTLE_S)
        self._lab.record(_KILLED_CASE, {"start": await self._kill(self._hosts[0])})
        await self._check(self._hosts)
        await fleet.call(control.stop_supervisor, fleet.site)

    async def _measure_at_once(self) -> None:
        """Half of the hosts, and then all. One alone is known already."""
        half = (len(self._hosts) + 1) // 2
        for count in sorted({half, len(self._hosts)} - {1}):
            await self._fleet.down(self._hosts)
            took_s = await self._start(self._hosts[:count])
            self._at_once.append((count, took_s))
            await self._check(self._hosts[:count])
            self._lab.record(f"{count} at once", {"start": took_s})

    async def _first_ack(self, meter: Meter) -> float:
        """Sends one reading, and returns when its ack came, on the monotonic clock."""
        seed = self._lab.results.seed
        with closing(Generator([meter], seed, retry_s=_QUICK_RETRY_S)) as generator:
            self._unchecked.append(await generator.send_one())
        return time.monotonic()

    async def _start(self, hosts: Sequence[str]) -> float:
        """Starts them all at once. Returns the seconds until the last one's ack."""
        fleet = self._fleet
        began = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for host in hosts:
                group.create_task(fleet.call(fleet.runtime.start, host))
            acks = [group.create_task(self._first_ack(self._meters[host])) for host in hosts]
        return max(ack.result() for ack in acks) - began

    async def _kill(self, host: str) -> float:
        """Returns the seconds until the host's successor has given an ack."""
        meter = self._meters[host]
        instance = await self._fleet.running(host)
        assert instance is not None
        # The end of this connection shows that the old process can give no more acks.
        with closing(Generator([meter], 0, retry_s=_NO_RETRY_S)) as old_connection:
            await old_connection.connect()
            began = time.monotonic()
            killing = asyncio.ensure_future(self._fleet.call(instance.send, signal.SIGKILL))
            while old_connection.connected and not killing.done():
                await asyncio.sleep(0.001)
        ended = await self._first_ack(meter)
        await killing
        return ended - began

    async def _check(self, hosts: Sequence[str]) -> None:
        while self._unchecked:
            await self._lab.check(self._fleet, self._unchecked.pop(), hosts)


async def run(lab: Lab, hosts: int) -> None:
    fleet = open_local_fleet(lab.make_site(gateways=hosts, hosts=hosts))
    gauge = _ProcessGauge(fleet) if lab.deployment.kind == "process" else _ContainerGauge(fleet)
    curve = Curve("Start-up by number of hosts", "Hosts", "Seconds until the last first ack")
    lab.results.curves.append(curve)
    experiment = _Experiment(lab, fleet, gauge, curve)
    if lab.with_taf7:
        # This fills the series, and switches TAF7 on.
        async with lab.running(fleet, keep_data=True):
            pass
    try:
        await fleet.call(fleet.runtime.prepare, lambda _: None)
        await fleet.start(CONCENTRATOR)
        for _ in lab.rounds():
            await experiment.run_round()
    finally:
        await fleet.settle()
    lab.results.add_ratio("first / bare Python", "start", _FIRST_CASE, _BARE_CASE)
    lab.results.add_ratio(f"number {hosts} / first", "start", experiment.last_case, _FIRST_CASE)
    lab.results.add_ratio("after SIGKILL / first", "start", _KILLED_CASE, _FIRST_CASE)
