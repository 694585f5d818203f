"""A TCP proxy that delays, cuts and resets a link. TLS passes through it unread.

A partition or a delay holds data in a queue. A trap waits for the next chunk from a client that
is large enough to carry readings, and springs once: "reset" passes half of that chunk and resets
the connection, and "lost_reply" passes all of it and resets in place of the answer.
"""

import asyncio
import socket
import struct
from collections import Counter, deque
from contextlib import suppress
from typing import Literal, NamedTuple, cast

from vsmgw.site.layout import Address

Trap = Literal["reset", "lost_reply"]
# Client hello, key exchange and greeting. A trap waits for what comes after them.
_OPENING_CHUNKS = 3
_MAX_QUEUED_BYTES = 1 << 20


class _Queued(NamedTuple):
    due: float
    # None stands for the connection's end.
    data: bytes | None


class _End(asyncio.Protocol):
    """One side of a connection. It queues what it receives for the other side."""

    def __init__(self, proxy: "Proxy", other: "_End | None" = None) -> None:
        """The client's side is made first, and makes the server's."""
        self.proxy = proxy
        self.is_client = other is None
        self.other = other or _End(proxy, self)
        self.transport: asyncio.Transport | None = None
        # Whether its transport takes no more for now.
        self.blocked = False
        self.loses_next_reply = False
        self._queue: deque[_Queued] = deque()
        self._queued_bytes = 0
        self._chunks = 0
        self._timer: asyncio.TimerHandle | None = None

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
        if self.loses_next_reply:
            proxy.spring("lost_reply", len(data))
            self.reset()
            return
        if self.is_client and self._chunks > _OPENING_CHUNKS and len(data) >= proxy.payload_bytes:
            if proxy.trap == "reset" and self.other.transport and not self._queue:
                self.other.transport.write(data[: len(data) // 2])
                proxy.spring("reset", len(data) // 2)
                self.reset()
                return
            self.other.loses_next_reply = proxy.trap == "lost_reply"
        if proxy.partitioned:
            proxy.effects["partition"] += len(data)
        if proxy.delay_s:
            proxy.effects["delay"] += len(data)
        self._queued_bytes += len(data)
        self._push(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._push(None)

    def _push(self, data: bytes | None) -> None:
        self._queue.append(_Queued(self.proxy.loop.time() + self.proxy.delay_s, data))
        self.flush()

    def flush(self) -> None:
        """Passes on what is due, and stops reading while too much waits."""
        loop = self.proxy.loop
        destination = self.other.transport
        while self._queue and destination and not (self.proxy.partitioned or self.other.blocked):
            due, data = self._queue[0]
            if due > loop.time():
                if self._timer is not None:
                    self._timer.cancel()
                self._timer = loop.call_at(due + 0.001, self.flush)
                break
            self._queue.popleft()
            if data is None:
                self.proxy.ends.discard(self)
                destination.close()
            else:
                self._queued_bytes -= len(data)
                if not destination.is_closing():
                    destination.write(data)
        if self.transport is None:
            return
        if self._queued_bytes > _MAX_QUEUED_BYTES:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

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
    """Stands in front of one service. `effects` counts the bytes that each fault has touched."""

    def __init__(self, target: Address, payload_bytes: int) -> None:
        """A chunk of `payload_bytes` or more carries readings; a smaller one is a probe."""
        self.loop = asyncio.get_running_loop()
        self.target = target
        self.payload_bytes = payload_bytes
        self.partitioned = False
        self.delay_s = 0.0
        self.trap: Trap | None = None
        self.effects = Counter[str]()
        self.ends: set[_End] = set()
        self._servers: list[asyncio.Server] = []

    async def listen(self, host: str) -> Address:
        """On a free port. It may listen on several addresses."""
        server = await self.loop.create_server(lambda: _End(self), host, 0, backlog=4096)
        self._servers.append(server)
        bound_host, port, *_ = server.sockets[0].getsockname()
        return Address(bound_host, port)

    def spring(self, trap: Trap, size: int) -> None:
        self.effects[trap] += size
        self.disarm()

    def disarm(self) -> None:
        self.trap = None
        for end in self.ends:
            end.loses_next_reply = False

    def heal(self) -> None:
        self.partitioned = False
        self.delay_s = 0.0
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
