"""The limits of an HTTPS listener, which aiohttp leaves to a proxy in front of it."""

import asyncio
import socket
import ssl
from asyncio.sslproto import SSLProtocol
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from aiohttp import web

from vsmgw.pki.tls import peer_of
from vsmgw.service.lifecycle import cancel
from vsmgw.service.public_tls import PublicTls
from vsmgw.service.token_bucket import TokenBucket

# Past a limit, the oldest makes way.
MAX_HANDSHAKES = 512
MAX_CONNECTIONS = 512
MAX_CONNECTIONS_EACH = 16
# A host has one for each recipient behind a pseudonym, and browsers may share a proxy's address.
_MAX_CONNECTIONS_SHARED = 64
# For the handshake, and then again for the first request.
GREETING_S = 10
REQUESTS_PER_S = 100
REQUEST_BURST = 1000
_MAX_BUCKETS = 200_000
_SWEEP_S = 1
_ACCEPTED_AT_ONCE = 32
# A body that is not being read waits in the kernel, in TLS and in aiohttp. Left alone, these take
# megabytes for each connection. TLS and aiohttp stop taking more once they have about this much.
UNREAD_BYTES = 16 << 10
_KERNEL_BUFFER_BYTES = 128 << 10
# asyncio gives each TLS connection a buffer of 256 KiB, and has no other way to set its size.
SSLProtocol.max_size = 64 << 10


class Refusal(Exception):
    """Ends a request with this HTTP status, and with the detail as its error."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class _Identity(NamedTuple):
    """A client without a certificate has no role, and its address as its name."""

    role: str
    name: str


@dataclass(slots=True)
class _Connection:
    identity: _Identity
    first_request_by: float
    session_ends_at: float
    # It has had a request, and has none now.
    is_idle: bool = False


class ConnectionLimits:
    """Accepts a listener's connections, and bounds their number, age and rate of requests."""

    def __init__(
        self, context: ssl.SSLContext, session_s: float, public: PublicTls | None = None
    ) -> None:
        self._context = context
        self._public = public
        self._session_s = session_s
        self._loop = asyncio.get_running_loop()
        # Both have the oldest first.
        self._handshakes: dict[asyncio.Task[None], None] = {}
        self._connections: dict[asyncio.Transport, _Connection] = {}
        self._buckets: dict[_Identity, TokenBucket] = {}

    @asynccontextmanager
    async def accepting(
        self, server: web.Server, listeners: Sequence[socket.socket]
    ) -> AsyncIterator[None]:
        for listener in listeners:
            # Connections inherit it.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BUFFER_BYTES)
        tasks = [
            asyncio.create_task(self._accept(server, each), name="accept") for each in listeners
        ]
        tasks.append(asyncio.create_task(self._sweep(), name="connection limits"))
        try:
            yield
        finally:
            await cancel([*tasks, *self._handshakes])

    @contextmanager
    def serving(self, request: web.Request) -> Iterator[None]:
        """Handle each request inside this. Raises Refusal."""
        if request.transport is None:
            raise ConnectionResetError
        connection = self._track(request.transport)
        # From here on, aiohttp's keep-alive timeout ends an idle connection.
        connection.first_request_by = float("inf")
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise Refusal(415, "a request's body cannot be compressed")
        # A host has one request in flight, and paces itself.
        if connection.identity.role != "host" and self._bucket(connection.identity).refuses():
            raise Refusal(429, f"more than {REQUESTS_PER_S} requests a second")
        connection.is_idle = False
        try:
            yield
        finally:
            connection.is_idle = True

    def _bucket(self, identity: _Identity) -> TokenBucket:
        if len(self._buckets) > _MAX_BUCKETS:
            self._buckets.clear()
        if identity not in self._buckets:
            self._buckets[identity] = TokenBucket(REQUESTS_PER_S, REQUEST_BURST)
        return self._buckets[identity]

    async def _accept(self, server: web.Server, listener: socket.socket) -> None:
        for number in count(1):
            try:
                accepted, _ = await self._loop.sock_accept(listener)
            except OSError:
                await asyncio.sleep(0.1)
                continue
            if len(self._handshakes) >= MAX_HANDSHAKES:
                oldest = next(iter(self._handshakes))
                del self._handshakes[oldest]
                oldest.cancel()
            task = asyncio.create_task(self._shake_hands(server, accepted), name="handshake")
            self._handshakes[task] = None
            task.add_done_callback(lambda done: self._handshakes.pop(done, None))
            # Accepting need not wait, so a flood would otherwise never let anything else run.
            if number % _ACCEPTED_AT_ONCE == 0:
                await asyncio.sleep(0)

    async def _context_for(self, accepted: socket.socket) -> ssl.SSLContext:
        if self._public is None:
            return self._context
        try:
            async with asyncio.timeout(GREETING_S):
                return await self._public.context_for(accepted) or self._context
        except asyncio.CancelledError:
            # No transport owns it yet.
            accepted.close()
            raise

    async def _shake_hands(self, server: web.Server, accepted: socket.socket) -> None:
        try:
            context = await self._context_for(accepted)
            transport, _ = await self._loop.connect_accepted_socket(
                server, accepted, ssl=context, ssl_handshake_timeout=GREETING_S
            )
        except OSError:
            accepted.close()
            return
        if not transport.is_closing():
            self._make_room(self._track(transport).identity)

    def _track(self, transport: asyncio.Transport) -> _Connection:
        """The first request may come before the handshake's task has seen its end."""
        if transport not in self._connections:
            transport.set_read_buffer_limits(UNREAD_BYTES)  # type: ignore[attr-defined]
            peer = peer_of(transport.get_extra_info("peercert"))
            address, *_ = transport.get_extra_info("peername") or ("",)
            now = self._loop.time()
            self._connections[transport] = _Connection(
                _Identity(peer.role, peer.id or address),
                first_request_by=now + GREETING_S,
                # A sweep early, so that the limit is never passed.
                session_ends_at=now + self._session_s - _SWEEP_S,
            )
        return self._connections[transport]

    def _make_room(self, newcomer: _Identity) -> None:
        self._forget_closed()
        connections = self._connections
        own = [transport for transport, each in connections.items() if each.identity == newcomer]
        is_shared = newcomer.role in ("host", "")
        if len(own) > (_MAX_CONNECTIONS_SHARED if is_shared else MAX_CONNECTIONS_EACH):
            self._end(own[0])
        elif len(connections) > MAX_CONNECTIONS:
            # Clients without a certificate make way first, and then those between two requests.
            strangers = [
                transport for transport, each in connections.items() if not each.identity.role
            ]
            idle = [transport for transport, each in connections.items() if each.is_idle]
            self._end(next(iter(strangers or idle or connections)))

    def _end(self, transport: asyncio.Transport) -> None:
        del self._connections[transport]
        transport.abort()

    def _forget_closed(self) -> None:
        self._connections = {
            transport: each
            for transport, each in self._connections.items()
            if not transport.is_closing()
        }

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            self._forget_closed()
            now = self._loop.time()
            for transport, connection in list(self._connections.items()):
                if min(connection.first_request_by, connection.session_ends_at) < now:
                    self._end(transport)
