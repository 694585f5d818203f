"""From the request to start a one-gateway host to its first durable ack."""

import asyncio
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from loadtests.bench.lab import Lab, hosts_of, usage
from loadtests.bench.results import Curve
from loadtests.load.client import Meter
from loadtests.load.generator import Generator, meters_of
from loadtests.load.series import Series
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.local import control
from vsmgw.site import CONCENTRATOR

_BARE = "import asyncio, ssl, sqlite3"
_BARE_CASE, _FIRST, _KILLED = "bare Python", "first", "after SIGKILL"
_SETTLE_S = 2


def _bare_start_s(client: Any, image: str | None) -> float:
    began = time.monotonic()
    if client is None:
        subprocess.run([sys.executable, "-c", _BARE], check=True)
        return time.monotonic() - began
    container = client.api.create_container(image, entrypoint=["python3", "-c", _BARE])["Id"]
    try:
        client.api.start(container)
        client.api.wait(container)
        return time.monotonic() - began
    finally:
        client.api.remove_container(container, force=True)


def _container_bytes(client: Any, name: str) -> int:
    """As `docker stats` counts: usage less the page cache that is not in use."""
    memory = client.api.stats(name, stream=False, one_shot=True)["memory_stats"]
    details = memory["stats"]
    return int(
        memory["usage"] - details.get("total_inactive_file", details.get("inactive_file", 0))
    )


class _Trial:
    def __init__(self, lab: Lab, fleet: Fleet, client: Any) -> None:
        self._lab, self._fleet, self._client = lab, fleet, client
        self.hosts = hosts_of(fleet)
        self._meters = dict(zip(self.hosts, meters_of(fleet.site, fleet.address), strict=True))
        self._sent: list[Series] = []

    async def _first_ack(self, meter: Meter) -> float:
        with closing(Generator([meter], self._lab.results.seed, retry_s=(0.01, 0.01))) as generator:
            self._sent.append(await generator.send_one())
        return time.monotonic()

    async def start(self, hosts: Sequence[str]) -> float:
        """All at once, until the last one's ack."""
        fleet, began = self._fleet, time.monotonic()
        async with asyncio.TaskGroup() as group:
            for host in hosts:
                group.create_task(fleet.call(fleet.runtime.start, host))
            acks = [group.create_task(self._first_ack(self._meters[host])) for host in hosts]
        return max(ack.result() for ack in acks) - began

    async def recover(self, host: str) -> float:
        fleet, meter = self._fleet, self._meters[host]
        instance = await fleet.running(host)
        assert instance is not None
        with closing(Generator([meter], 0, retry_s=(60, 60))) as witness:
            await witness.connect()
            began = time.monotonic()
            killing = asyncio.ensure_future(fleet.call(instance.send, signal.SIGKILL))
            while witness.connected and not killing.done():
                await asyncio.sleep(0.001)
        ended = await self._first_ack(meter)
        await killing
        return ended - began

    async def memory_mib(self) -> float:
        if self._client is None:
            return (await usage(self._fleet)).hosts_bytes / 2**20
        found = [await self._fleet.running(host) for host in self.hosts]
        return sum(_container_bytes(self._client, each.label) for each in found if each) / 2**20

    async def check(self, hosts: Sequence[str]) -> None:
        while self._sent:
            await self._lab.check(self._fleet, self._sent.pop(), hosts)


async def run(lab: Lab, count: int) -> None:
    fleet, client = lab.fleet(count, count), None
    if lab.deployment.kind != "process":
        import docker

        client = docker.from_env()
    trial = _Trial(lab, fleet, client)
    hosts, last = trial.hosts, f"number {count}, one after another"
    curve = Curve("Start-up by number of hosts", "Hosts", "Seconds until the last first ack")
    lab.results.curves.append(curve)
    in_turn, at_once, each = (
        curve.lines.setdefault(name, [])
        for name in ("one after another", "all at once", "each one")
    )
    if lab.with_taf7:
        async with lab.running(fleet, keep_data=True):
            pass
    try:
        await fleet.call(fleet.runtime.prepare, lambda _: None)
        await fleet.start(CONCENTRATOR)
        for _ in lab.rounds():
            await asyncio.sleep(_SETTLE_S)
            bare_s = await fleet.call(_bare_start_s, client, fleet.runtime.image)
            lab.record(_BARE_CASE, reference=True, start=bare_s)
            took_s = [await trial.start([host]) for host in hosts]
            each += enumerate(took_s, 1)
            in_turn += [(n, sum(took_s[:n])) for n in range(1, count + 1)]
            await trial.check(hosts)
            await asyncio.sleep(_SETTLE_S)
            lab.record(_FIRST, start=took_s[0])
            lab.record(last, start=took_s[-1])
            lab.record(
                f"all {count}, one after another",
                start=sum(took_s),
                memory=await trial.memory_mib(),
            )
            await fleet.call(control.start_supervisor, fleet.site)
            await asyncio.sleep(_SETTLE_S)
            lab.record(_KILLED, start=await trial.recover(hosts[0]))
            await trial.check(hosts)
            await fleet.call(control.stop_supervisor, fleet.site)
            at_once.append((1, took_s[0]))
            for n in sorted({(count + 1) // 2, count} - {1}):
                await fleet.down(hosts)
                at_once.append((n, seconds := await trial.start(hosts[:n])))
                await trial.check(hosts[:n])
                lab.record(f"{n} at once", start=seconds)
            await fleet.down(hosts)
    finally:
        await fleet.settle()
    lab.results.add_ratio("first / bare Python", "start", _FIRST, _BARE_CASE)
    lab.results.add_ratio(f"number {count} / first", "start", last, _FIRST)
    lab.results.add_ratio("after SIGKILL / first", "start", _KILLED, _FIRST)
