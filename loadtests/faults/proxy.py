"""A TCP proxy that delays, cuts and resets a link. TLS passes through it unread."""

import asyncio
import socket
import struct
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, cast

from vsmgw.site.layout import Address

Trap = Literal["reset", "lost_reply"]
# Client hello, key exchange and greeting. A trap waits for what comes after them.
_OPENING_CHUNKS = 3
_MAX_QUEUED_BYTES = 1 << 20


class _End(asyncio.Protocol):
    """One side of a connection. It queues what it receives for the other side."""

    def __init__(self, proxy: "Proxy", other: "_End | None" = None) -> None:
        self.proxy, self.is_client = proxy, other is None
        self.other = other or _End(proxy, self)
        self.transport: asyncio.Transport | None = None
        # None stands for the connection's end.
        self._queue: deque[tuple[float, bytes | None]] = deque()
        self._queued = self._chunks = 0
        self._timer: asyncio.TimerHandle | None = None
        self.blocked = self.doomed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.proxy.ends.add(self)
        if self.is_client:
            self._dialling = asyncio.create_task(self._dial())
        else:
            self.other.flush()

    async def _dial(self) -> None:
        try:
            await self.proxy.loop.create_connection(lambda: self.other, *self.proxy.target)
        except OSError:
            self.reset()

    def data_received(self, data: bytes) -> None:
        proxy = self.proxy
        self._chunks += 1
        if self.doomed:
            proxy.spring("lost_reply", len(data))
            self.reset()
            return
        if self.is_client and self._chunks > _OPENING_CHUNKS and len(data) >= proxy.payload_bytes:
            if proxy.trap == "reset" and self.other.transport and not self._queue:
                self.other.transport.write(data[: len(data) // 2])
                proxy.spring("reset", len(data) // 2)
                self.reset()
                return
            self.other.doomed = proxy.trap == "lost_reply"
        proxy.effects["partition"] += len(data) * proxy.partitioned
        proxy.effects["delay"] += len(data) * bool(proxy.delay_s)
        self._queued += len(data)
        self._push(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._push(None)

    def _push(self, data: bytes | None) -> None:
        self._queue.append((self.proxy.loop.time() + self.proxy.delay_s, data))
        self.flush()

    def flush(self) -> None:
        loop, to = self.proxy.loop, self.other.transport
        while self._queue and to and not self.proxy.partitioned and not self.other.blocked:
            if (due := self._queue[0][0]) > loop.time():
                if self._timer is not None:
                    self._timer.cancel()
                self._timer = loop.call_at(due + 0.001, self.flush)
                break
            if (data := self._queue.popleft()[1]) is None:
                self.proxy.ends.discard(self)
                to.close()
            else:
                self._queued -= len(data)
                if not to.is_closing():
                    to.write(data)
        if self.transport is not None:
            full = self._queued > _MAX_QUEUED_BYTES
            (self.transport.pause_reading if full else self.transport.resume_reading)()

    def pause_writing(self) -> None:
        self.blocked = True

    def resume_writing(self) -> None:
        self.blocked = False
        self.other.flush()

    def reset(self) -> None:
        for end in (self, self.other):
            self.proxy.ends.discard(end)
            if end.transport is not None:
                with suppress(OSError):
                    # Closing without lingering sends RST.
                    raw = end.transport.get_extra_info("socket")
                    raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                end.transport.abort()


class Proxy:
    """`effects` counts the bytes that each kind of fault has touched."""

    def __init__(self, target: Address, payload_bytes: int) -> None:
        """A chunk of `payload_bytes` or more carries readings; a smaller one is a probe."""
        self.loop = asyncio.get_running_loop()
        self.target, self.payload_bytes = target, payload_bytes
        self.partitioned, self.delay_s = False, 0.0
        self.trap: Trap | None = None
        self.effects = Counter[str]()
        self.ends: set[_End] = set()
        self._servers: list[asyncio.Server] = []

    async def listen(self, hosts: Sequence[str]) -> list[Address]:
        for host in hosts:
            server = await self.loop.create_server(lambda: _End(self), host, 0, backlog=4096)
            self._servers.append(server)
        return [Address(*server.sockets[0].getsockname()[:2]) for server in self._servers]

    def spring(self, trap: Trap, size: int) -> None:
        self.effects[trap] += size
        self.disarm()

    def disarm(self) -> None:
        self.trap = None
        for end in self.ends:
            end.doomed = False

    def heal(self) -> None:
        self.partitioned, self.delay_s = False, 0.0
        self.disarm()
        for end in list(self.ends):
            end.flush()

    def reset_all(self) -> int:
        clients = [end for end in self.ends if end.is_client]
        for end in clients:
            end.reset()
        return len(clients)

    def close(self) -> None:
        for server in self._servers:
            server.close()
        self.reset_all()
