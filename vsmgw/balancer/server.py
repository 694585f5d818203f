"""Accepts connections and wake-up packets, and finds a replica for each."""

import asyncio
import errno
import socket
import time
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial

from vsmgw.backoff import Backoff
from vsmgw.balancer.link import Link, tune
from vsmgw.balancer.pool import Pool, Replica, Resolve, Timing, resolve
from vsmgw.balancer.routes import Route
from vsmgw.service import lifecycle, listeners, logs, metrics, ops
from vsmgw.service.build import running_build
from vsmgw.site.layout import Address

# Descriptors for listeners, probes and ops.
_RESERVED_FILES = 256
# Connections that wait for a replica. Each is a task. Further ones wait in the kernel's queue.
_MAX_WAITING = 2000
_MAX_PACKET_BYTES = 2048
_ACCEPTS_AT_ONCE = 32
_RETRY_S = 0.05
_DEFAULT_TIMING = Timing()


async def _connect(address: str, port: int, timeout_s: float) -> socket.socket:
    with ExitStack() as on_failure:
        end = on_failure.enter_context(socket.socket())
        tune(end)
        code = end.connect_ex((address, port))
        if code == errno.EINPROGRESS:
            await _wait_writable(end, timeout_s)
        elif code:
            raise OSError(code, "cannot connect")
        # This raises unless the socket has connected.
        end.getpeername()
        on_failure.pop_all()
        return end


async def _wait_writable(end: socket.socket, timeout_s: float) -> None:
    """Returns after the timeout too.

    The loop hears of sockets before timers, so a delay of its own is not held against a replica.
    """
    loop = asyncio.get_running_loop()
    over = asyncio.Event()
    loop.add_writer(end.fileno(), over.set)
    timer = loop.call_later(timeout_s, over.set)
    try:
        await over.wait()
    finally:
        timer.cancel()
        loop.remove_writer(end.fileno())


class Balancer:
    """Listens on the ports of its routes, and relays what arrives to each route's replicas."""

    # It knows only addresses.
    site_id = ""

    def __init__(
        self,
        routes: Sequence[Route],
        max_connections: int,
        timing: Timing = _DEFAULT_TIMING,
        resolve: Resolve = resolve,
    ) -> None:
        self.pools = [Pool(route, timing, resolve) for route in routes]
        self.connections = 0
        self.turned_away = 0
        self._max_connections = max_connections
        self._timing = timing
        self._waiting: set[asyncio.Task[None]] = set()

    def _links(self) -> list[Link]:
        replicas = [replica for pool in self.pools for replica in pool.replicas.values()]
        return [link for replica in replicas for link in replica.links]

    def _close_links(self) -> None:
        for link in self._links():
            link.close()

    async def run(self, host: str) -> None:
        with ExitStack() as stack:
            stack.callback(self._close_links)

            def listen(port: int, purpose: str) -> socket.socket:
                return stack.enter_context(listeners.listen(Address(host, port), purpose))

            # Every port is bound before anything runs, so that one in use is a plain error.
            jobs: list[Callable[[], Coroutine[None, None, None]]] = [self._sweep]
            for pool in self.pools:
                jobs.append(pool.run)
                for port in pool.route.tcp:
                    jobs.append(partial(self._accept, pool, port, listen(port, "door")))
                for port in pool.route.udp:
                    jobs.append(partial(self._pass_packets, pool, port, listen(port, "wake")))
            try:
                async with asyncio.TaskGroup() as group:
                    for job in jobs:
                        group.create_task(job(), name="door")
            finally:
                await lifecycle.cancel(list(self._waiting))

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(self._timing.half_closed_s)
            for link in self._links():
                link.sweep()

    async def _accept(self, pool: Pool, port: int, listener: socket.socket) -> None:
        tune(listener)
        while True:
            for _ in range(_ACCEPTS_AT_ONCE):
                if self.connections >= self._max_connections or len(self._waiting) >= _MAX_WAITING:
                    await asyncio.sleep(_RETRY_S)
                    continue
                try:
                    client, _ = await asyncio.get_running_loop().sock_accept(listener)
                except OSError as error:
                    logs.warning("cannot accept", detail=str(error))
                    await asyncio.sleep(_RETRY_S)
                    continue
                self.connections += 1
                task = asyncio.create_task(self._admit(pool, port, client))
                self._waiting.add(task)
                task.add_done_callback(self._waiting.discard)
            # Accepting need not wait, so a flood would otherwise never let anything else run.
            await asyncio.sleep(0)

    async def _admit(self, pool: Pool, port: int, client: socket.socket) -> None:
        """Link a client to a replica, or turn it away."""
        reached = None
        try:
            reached = await self._reach_replica(pool, port)
        finally:
            if reached is None:
                self.connections -= 1
                client.close()
        if reached is None:
            self.turned_away += 1
            logs.warning("no replica takes a connection", of=pool.route.label, port=port)
            return
        replica, replica_end = reached

        def on_close(link: Link) -> None:
            replica.links.remove(link)
            self.connections -= 1

        replica.links.add(Link(client, replica_end, on_close))

    async def _reach_replica(self, pool: Pool, port: int) -> tuple[Replica, socket.socket] | None:
        """Try the replicas in rounds, with a longer timeout in each, while the client may wait."""
        wait_s = self._timing.wait_s
        timeouts = Backoff(self._timing.connect_s, wait_s / 2, jitter=0)
        timeout_s = timeouts.next_delay_s()
        tried: set[Replica] = set()
        began = time.monotonic()
        while (waited_s := time.monotonic() - began) < wait_s:
            # One that cannot acknowledge may still serve a household, or hold a meter until it can.
            replica = pool.choose(tried, any_alive=waited_s > wait_s / 2)
            if replica is None:
                if tried:
                    timeout_s = timeouts.next_delay_s()
                    tried.clear()
                await asyncio.sleep(_RETRY_S)
                continue
            replica.connecting += 1
            try:
                return replica, await _connect(replica.address, port, timeout_s)
            except OSError:
                replica.is_doubted = True
                tried.add(replica)
            finally:
                replica.connecting -= 1
        return None

    async def _pass_packets(self, pool: Pool, port: int, incoming: socket.socket) -> None:
        """One way, since no wake-up is ever answered."""
        with socket.socket(type=socket.SOCK_DGRAM) as outgoing:
            outgoing.setblocking(False)
            while True:
                packet = await asyncio.get_running_loop().sock_recv(incoming, _MAX_PACKET_BYTES)
                if replica := pool.choose(any_alive=True):
                    with suppress(OSError):
                        outgoing.sendto(packet, (replica.address, port))
                await asyncio.sleep(0)

    async def status(self) -> ops.Status:
        lacking = ", ".join(pool.route.label for pool in self.pools if not pool.ready())
        return ops.Status(
            unready=f"no ready replica of {lacking}" if lacking else None,
            figures={
                "connections": self.connections,
                "max_connections": self._max_connections,
                "turned_away": self.turned_away,
                "cut": sum(pool.connections_cut for pool in self.pools),
            },
        )

    def instruments(self) -> Iterable[metrics.Instrument]:
        return ()

    def gauges(self, status: ops.Status) -> metrics.Gauges:
        return {
            "vsmgw_door_ready": ("1 while each route has a replica", float(not status.unready)),
            "vsmgw_door_connections": ("Connections that are relayed", self.connections),
            "vsmgw_door_max_connections": ("How many there is room for", self._max_connections),
        }


def run(routes: Sequence[Route], host: str, ops_port: int | None) -> None:
    """Relay until SIGTERM."""

    async def main(stop: asyncio.Event) -> None:
        # A relayed connection takes two descriptors.
        max_connections = max(1, (listeners.raise_descriptor_limit() - _RESERVED_FILES) // 2)
        balancer = Balancer(routes, max_connections)
        sockets = [listeners.listen(Address(host, ops_port), "ops")] if ops_port else []
        async with ops.serve(balancer, sockets), asyncio.TaskGroup() as group:
            task = group.create_task(balancer.run(host), name="door")
            logs.info("starting", routes=list(map(str, routes)), max_connections=max_connections)
            await stop.wait()
            await lifecycle.cancel([task])
        logs.info("stopped")

    # Now, since other code may be installed while this runs.
    running_build()
    lifecycle.run("door", main)
