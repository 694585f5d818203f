"""The replicas behind one name: which there are, which are ready, and when to give one up.

DNS says which replicas there are, and each is asked for /readyz at short intervals. One that
stops being ready gets no new connections. If it stays so while another is ready, its connections
are cut too, so that their clients connect again and reach the other.
"""

import asyncio
import math
import random
import socket
import time
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from vsmgw.balancer.link import Link
from vsmgw.balancer.routes import Route
from vsmgw.service import logs

# Gives the addresses of a name.
Resolve = Callable[[str], Awaitable[set[str]]]

_READY = 200
_STATUS_LINE_START_BYTES = len(b"HTTP/1.0 200")


class Timing(NamedTuple):
    """The balancer's intervals and time limits."""

    probe_s: float = 0.5
    # Without a good answer for this long, a replica gets no new connections.
    stale_s: float = 1.25
    # After this long, it loses those that it has.
    cut_s: float = 3.0
    # A killed container's address goes silent instead of refusing. Each further try is longer.
    connect_s: float = 0.25
    # How long a client waits for a replica before it is turned away.
    wait_s: float = 5.0
    # How long a connection that one side has closed may be quiet.
    half_closed_s: float = 20.0


async def resolve(name: str) -> set[str]:
    loop = asyncio.get_running_loop()
    found = await loop.getaddrinfo(name, None, family=socket.AF_INET, type=socket.SOCK_STREAM)
    return {str(address[0]) for *_, address in found}


class Replica:
    """What the balancer knows of one replica, and the connections that lead to it."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.links: set[Link] = set()
        self.connecting = 0
        # It is in DNS. Swarm takes a replica out two seconds before it stops it.
        self.is_listed = True
        # A connect has failed since its last good answer.
        self.is_doubted = False
        # The HTTP status of its last answer, or 0 for none.
        self.answer = 0
        self.last_ready_at = -math.inf
        # How long it has been unready while another was ready.
        self.behind_s = 0.0


def _preference(replica: Replica) -> tuple[bool, bool, int, float]:
    """The lowest is the best."""
    load = len(replica.links) + replica.connecting
    # Chance decides among equals, or the balancers of all nodes would start with the same one.
    return replica.is_doubted, not replica.is_listed, load, random.random()


class Pool:
    """Follows the replicas of one route, and chooses one for each connection."""

    def __init__(self, route: Route, timing: Timing, resolve: Resolve) -> None:
        self.route = route
        self.replicas: dict[str, Replica] = {}
        self.connections_cut = 0
        self._timing = timing
        self._resolve = resolve

    def ready(self) -> list[Replica]:
        fresh_since = time.monotonic() - self._timing.stale_s
        return [
            replica
            for replica in self.replicas.values()
            if replica.answer == _READY and replica.last_ready_at > fresh_since
        ]

    def choose(self, tried: Collection[Replica] = (), *, any_alive: bool = False) -> Replica | None:
        """With `any_alive`, one that answers but is not ready will do if none is ready."""
        candidates = self.ready()
        if not candidates and any_alive:
            candidates = [replica for replica in self.replicas.values() if replica.answer]
        untried = [replica for replica in candidates if replica not in tried]
        return min(untried, key=_preference, default=None)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._cut_off_laggards(), name="cut")
            while True:
                # Without an answer from DNS, those that are known stay.
                with suppress(OSError):
                    listed = await self._resolve(self.route.name)
                    for address in listed - self.replicas.keys():
                        self.replicas[address] = Replica(address)
                        group.create_task(self._follow(self.replicas[address]), name="probe")
                    for replica in self.replicas.values():
                        replica.is_listed = replica.address in listed
                await asyncio.sleep(self._timing.probe_s)

    async def _probe(self, address: str) -> int:
        """The HTTP status of a replica's /readyz, or 0 if it does not answer."""
        with suppress(OSError, EOFError, ValueError):
            async with asyncio.timeout(self._timing.cut_s):
                reader, writer = await asyncio.open_connection(address, self.route.ops_port)
                try:
                    writer.write(b"GET /readyz HTTP/1.0\r\n\r\n")
                    start = await reader.readexactly(_STATUS_LINE_START_BYTES)
                    return int(start[-3:])
                finally:
                    writer.close()
        return 0

    async def _follow(self, replica: Replica) -> None:
        """Probe a replica until it has left DNS and has no connections, and then forget it."""
        while replica.is_listed or replica.links or replica.connecting:
            was_ready = replica.answer == _READY
            replica.answer = await self._probe(replica.address)
            is_ready = replica.answer == _READY
            if is_ready:
                replica.last_ready_at = time.monotonic()
                replica.is_doubted = False
            if is_ready != was_ready:
                event = "replica is ready" if is_ready else "replica is not ready"
                logs.info(event, of=self.route.label, address=replica.address)
            await asyncio.sleep(self._timing.probe_s)
        # Its address may go to another shard's replica next.
        del self.replicas[replica.address]

    async def _cut_off_laggards(self) -> None:
        """A replica must lag behind a ready one for a while, counted in this loop's own ticks.

        So nothing is cut by a stall of the balancer, or by the end of an outage of all replicas.
        """
        timing = self._timing
        tick_s = timing.probe_s / 4
        while True:
            await asyncio.sleep(tick_s)
            ready = self.ready()
            for replica in self.replicas.values():
                if ready and replica not in ready:
                    replica.behind_s += tick_s
                else:
                    replica.behind_s = 0.0
                unready_s = time.monotonic() - replica.last_ready_at
                if replica.behind_s >= timing.cut_s / 2 and unready_s >= timing.cut_s:
                    self._cut(replica)

    def _cut(self, replica: Replica) -> None:
        if count := len(replica.links):
            self.connections_cut += count
            logs.warning("connections cut", of=self.route.label, address=replica.address, n=count)
            for link in list(replica.links):
                link.close()
