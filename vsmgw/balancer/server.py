"""Accepts connections and wake-up packets, and finds a replica for each."""

import asyncio
import errno
import socket
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress

from vsmgw.balancer.link import Link, tune
from vsmgw.balancer.pool import Pool, Replica, Resolve, Timing, resolve
from vsmgw.balancer.routes import Route
from vsmgw.service import lifecycle, listeners, logs, metrics, ops
from vsmgw.site.layout import Address

# Descriptors for listeners, probes and ops.
_RESERVED_FILES = 256
# Each is a task. Further ones wait in the kernel's queue.
_MAX_WAITING = 2000
_PACKET_BYTES, _ACCEPTS_AT_ONCE, _RETRY_S = 2048, 32, 0.05


async def _connect(address: str, port: int, timeout_s: float) -> socket.socket:
    loop = asyncio.get_running_loop()
    with ExitStack() as on_failure:
        tune(end := on_failure.enter_context(socket.socket()))
        if (code := end.connect_ex((address, port))) == errno.EINPROGRESS:
            # The loop hears of sockets before timers, so its own delay is not the replica's fault.
            over = asyncio.Event()
            loop.add_writer(end.fileno(), over.set)
            timer = loop.call_later(timeout_s, over.set)
            try:
                await over.wait()
            finally:
                timer.cancel()
                loop.remove_writer(end.fileno())
        elif code:
            raise OSError(code, "cannot connect")
        end.getpeername()
        on_failure.pop_all()
        return end


class Balancer:
    def __init__(
        self,
        routes: Sequence[Route],
        room: int,
        timing: Timing = Timing(),  # noqa: B008
        resolve: Resolve = resolve,
    ) -> None:
        """`room` is how many connections it holds at most."""
        self.pools = [Pool(route, timing, resolve) for route in routes]
        self.connections = self.turned_away = 0
        self._room, self._timing = room, timing
        self._waiting: set[asyncio.Task[None]] = set()

    def _links(self) -> list[Link]:
        return [link for p in self.pools for r in p.replicas.values() for link in r.links]

    def _close_links(self) -> None:
        for link in self._links():
            link.close()

    async def run(self, host: str) -> None:
        with ExitStack() as stack:
            stack.callback(self._close_links)

            def bound(port: int, purpose: str) -> socket.socket:
                return stack.enter_context(listeners.listen(Address(host, port), purpose))

            tcp = [(p, port, bound(port, "door")) for p in self.pools for port in p.route.tcp]
            udp = [(p, port, bound(port, "wake")) for p in self.pools for port in p.route.udp]
            try:
                async with asyncio.TaskGroup() as group:
                    jobs = [self._sweep(), *(pool.run() for pool in self.pools)]
                    jobs += [self._accept(*each) for each in tcp]
                    for job in (*jobs, *(self._pass_packets(*each) for each in udp)):
                        group.create_task(job, name="door")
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
                if self.connections >= self._room or len(self._waiting) >= _MAX_WAITING:
                    await asyncio.sleep(_RETRY_S)
                    continue
                try:
                    client, _ = await asyncio.get_running_loop().sock_accept(listener)
                except OSError as error:
                    logs.warning("cannot accept", detail=str(error))
                    await asyncio.sleep(_RETRY_S)
                    continue
                self.connections += 1
                self._waiting.add(task := asyncio.create_task(self._admit(pool, port, client)))
                task.add_done_callback(self._waiting.discard)
            # Accepting need not wait, so a flood would otherwise never let anything else run.
            await asyncio.sleep(0)

    async def _admit(self, pool: Pool, port: int, client: socket.socket) -> None:
        found = None
        try:
            found = await self._reach(pool, port)
        finally:
            if found is None:
                self.connections -= 1
                client.close()
        if found is None:
            self.turned_away += 1
            logs.warning("no replica takes a connection", of=pool.route.label, port=port)
            return
        replica, end = found

        def closed(link: Link) -> None:
            replica.links.remove(link)
            self.connections -= 1

        replica.links.add(Link(client, end, closed))

    async def _reach(self, pool: Pool, port: int) -> tuple[Replica, socket.socket] | None:
        began, timing = time.monotonic(), self._timing
        tried: set[Replica] = set()
        timeout_s = timing.connect_s
        while (waited_s := time.monotonic() - began) < timing.wait_s:
            # One that cannot acknowledge may still serve a household, or hold a meter until it can.
            replica = pool.choose(tried, any_alive=waited_s > timing.wait_s / 2)
            if replica is None:
                timeout_s = min(timeout_s * (2 if tried else 1), timing.wait_s / 2)
                tried.clear()
                await asyncio.sleep(_RETRY_S)
                continue
            replica.connecting += 1
            try:
                return replica, await _connect(replica.address, port, timeout_s)
            except OSError:
                replica.doubted = True
                tried.add(replica)
            finally:
                replica.connecting -= 1
        return None

    async def _pass_packets(self, pool: Pool, port: int, bound: socket.socket) -> None:
        """One way, since no wake-up is ever answered."""
        with socket.socket(type=socket.SOCK_DGRAM) as out:
            out.setblocking(False)
            while True:
                packet = await asyncio.get_running_loop().sock_recv(bound, _PACKET_BYTES)
                if replica := pool.choose(any_alive=True):
                    with suppress(OSError):
                        out.sendto(packet, (replica.address, port))
                await asyncio.sleep(0)

    async def status(self) -> ops.Status:
        lacking = ", ".join(pool.route.label for pool in self.pools if not pool.ready())
        return ops.Status(
            unready=f"no ready replica of {lacking}" if lacking else None,
            figures={
                "connections": self.connections,
                "max_connections": self._room,
                "turned_away": self.turned_away,
                "cut": sum(pool.cut for pool in self.pools),
            },
        )

    def instruments(self) -> Iterable[metrics.Instrument]:
        return ()

    def gauges(self, status: ops.Status) -> metrics.Gauges:
        return {
            "vsmgw_door_ready": ("1 while each route has a replica", float(not status.unready)),
            "vsmgw_door_connections": ("Connections that are relayed", self.connections),
            "vsmgw_door_max_connections": ("How many there is room for", self._room),
        }


def run(routes: Sequence[Route], host: str, ops_port: int | None) -> None:
    """Relay until SIGTERM."""

    async def main(stop: asyncio.Event) -> None:
        room = max(1, (listeners.raise_descriptor_limit() - _RESERVED_FILES) // 2)
        door = Balancer(routes, room)
        sockets = [listeners.listen(Address(host, ops_port), "ops")] if ops_port else []
        async with ops.serve(door, sockets), asyncio.TaskGroup() as group:
            task = group.create_task(door.run(host), name="door")
            logs.info("starting", routes=list(map(str, routes)), max_connections=room)
            await stop.wait()
            await lifecycle.cancel([task])
        logs.info("stopped")

    lifecycle.run("door", main)
