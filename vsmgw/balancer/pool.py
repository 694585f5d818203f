"""The replicas behind one name: which there are, which are ready, and when to give one up."""

import asyncio
import random
import socket
import time
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from vsmgw.balancer.link import Link
from vsmgw.balancer.routes import Route
from vsmgw.service import logs

Resolve = Callable[[str], Awaitable[set[str]]]


class Timing(NamedTuple):
    probe_s: float = 0.5
    # Without a good answer for this long, a replica gets no new connections,
    stale_s: float = 1.25
    # and after this long it loses those that it has.
    cut_s: float = 3.0
    # A killed container's address goes silent instead of refusing. Each further try is longer.
    connect_s: float = 0.25
    wait_s: float = 5.0
    half_closed_s: float = 20.0


async def resolve(name: str) -> set[str]:
    loop = asyncio.get_running_loop()
    found = await loop.getaddrinfo(name, None, family=socket.AF_INET, type=socket.SOCK_STREAM)
    return {str(each[4][0]) for each in found}


class Replica:
    def __init__(self, address: str) -> None:
        self.address = address
        self.links: set[Link] = set()
        self.connecting = 0
        # Swarm takes a replica out of DNS two seconds before it stops it.
        self.listed = True
        # A connect has failed since its last good answer.
        self.doubted = False
        # The status of its last answer, or 0 for none.
        self.answer = 0
        self.good_at = float("-inf")
        self.behind_s = 0.0


class Pool:
    def __init__(self, route: Route, timing: Timing, resolve: Resolve) -> None:
        self.route, self._timing, self._resolve = route, timing, resolve
        self.replicas: dict[str, Replica] = {}
        self.cut = 0

    def ready(self) -> list[Replica]:
        since = time.monotonic() - self._timing.stale_s
        return [r for r in self.replicas.values() if r.answer == 200 and r.good_at > since]

    def choose(self, tried: Collection[Replica] = (), *, any_alive: bool = False) -> Replica | None:
        found = self.ready() or [r for r in self.replicas.values() if any_alive and r.answer]
        return min(
            (each for each in found if each not in tried),
            # By chance among equals, or every door would start with the same one.
            key=lambda r: (r.doubted, not r.listed, len(r.links) + r.connecting, random.random()),
            default=None,
        )

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._judge(), name="judge")
            while True:
                # Without an answer, those that are known stay.
                with suppress(OSError):
                    listed = await self._resolve(self.route.name)
                    for address in listed - self.replicas.keys():
                        self.replicas[address] = new = Replica(address)
                        group.create_task(self._watch(new), name="probe")
                    for replica in self.replicas.values():
                        replica.listed = replica.address in listed
                await asyncio.sleep(self._timing.probe_s)

    async def _ask(self, address: str) -> int:
        with suppress(OSError, EOFError, ValueError):
            async with asyncio.timeout(self._timing.cut_s):
                reader, writer = await asyncio.open_connection(address, self.route.ops_port)
                try:
                    writer.write(b"GET /readyz HTTP/1.0\r\n\r\n")
                    return int((await reader.readexactly(12))[9:])
                finally:
                    writer.close()
        return 0

    async def _watch(self, replica: Replica) -> None:
        while replica.listed or replica.links or replica.connecting:
            before, replica.answer = replica.answer, await self._ask(replica.address)
            if good := replica.answer == 200:
                replica.good_at, replica.doubted = time.monotonic(), False
            if good != (before == 200):
                event = "replica is ready" if good else "replica is not ready"
                logs.info(event, of=self.route.label, address=replica.address)
            await asyncio.sleep(self._timing.probe_s)
        # Its address may go to another shard's replica next.
        del self.replicas[replica.address]

    async def _judge(self) -> None:
        """A replica must lag behind a ready one for a while, counted in this loop's own ticks.

        So neither a stall of the door nor the end of an outage of all replicas cuts anything.
        """
        timing = self._timing
        tick_s = timing.probe_s / 4
        while True:
            await asyncio.sleep(tick_s)
            ready = self.ready()
            for replica in self.replicas.values():
                behind = ready and replica not in ready
                replica.behind_s = replica.behind_s + tick_s if behind else 0.0
                silent_s = time.monotonic() - replica.good_at
                if replica.behind_s >= timing.cut_s / 2 and silent_s >= timing.cut_s:
                    self._cut(replica)

    def _cut(self, replica: Replica) -> None:
        if count := len(replica.links):
            self.cut += count
            logs.warning("connections cut", of=self.route.label, address=replica.address, n=count)
            for link in list(replica.links):
                link.close()
