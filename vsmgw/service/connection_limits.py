"""The limits of an HTTPS listener, which aiohttp leaves to a proxy in front of it."""

import asyncio
import socket
import ssl
from collections.abc import Sequence

from aiohttp import web

from vsmgw.pki.tls import peer_of
from vsmgw.service.lifecycle import cancel
from vsmgw.service.token_bucket import TokenBucket

# Each connection holds about 300 KiB. Past a limit, the oldest makes way.
MAX_HANDSHAKES, MAX_CONNECTIONS, MAX_CONNECTIONS_EACH = 128, 512, 16
# A host has one for each recipient behind a pseudonym, and browsers may share a proxy's address.
_MAX_CONNECTIONS_SHARED, _MAX_ALLOWANCES = 64, 200_000
GREETING_S = 10
REQUESTS_PER_S, REQUEST_BURST = 100, 1000
_SWEEP_S = 1


class Refusal(Exception):
    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class _Visit:
    def __init__(self, identity: tuple[str, str], deadline: float, end: float) -> None:
        self.identity, self.deadline, self.end = identity, deadline, end


class Gate:
    def __init__(self, context: ssl.SSLContext, session_s: float) -> None:
        self._session_s = session_s
        self._context, self._loop = context, asyncio.get_running_loop()
        self._tasks: list[asyncio.Task[None]] = []
        self._handshakes: dict[asyncio.Task[None], None] = {}
        self._visits: dict[asyncio.Transport, _Visit] = {}
        self._allowances: dict[tuple[str, str], TokenBucket] = {}

    def open(self, server: web.Server, listeners: Sequence[socket.socket]) -> None:
        jobs = [self._sweep(), *(self._accept(server, each) for each in listeners)]
        self._tasks = [asyncio.create_task(job, name="gate") for job in jobs]

    async def close(self) -> None:
        await cancel([*self._tasks, *self._handshakes])

    async def _accept(self, server: web.Server, listener: socket.socket) -> None:
        while True:
            try:
                connection, _ = await self._loop.sock_accept(listener)
            except OSError:
                await asyncio.sleep(0.1)
                continue
            if len(self._handshakes) >= MAX_HANDSHAKES:
                del self._handshakes[oldest := next(iter(self._handshakes))]
                oldest.cancel()
            task = asyncio.create_task(self._greet(server, connection), name="handshake")
            self._handshakes[task] = None
            task.add_done_callback(lambda done: self._handshakes.pop(done, None))
            # Accepting need not wait, so a flood would otherwise never let anything else run.
            await asyncio.sleep(0)

    async def _greet(self, server: web.Server, connection: socket.socket) -> None:
        try:
            transport, _ = await self._loop.connect_accepted_socket(
                server, connection, ssl=self._context, ssl_handshake_timeout=GREETING_S
            )
        except OSError:
            connection.close()
            return
        if transport.is_closing():
            return
        visit = self._visits.setdefault(transport, self._visit(transport))
        self._forget_closed()
        own = [each for each, other in self._visits.items() if other.identity == visit.identity]
        most = (
            _MAX_CONNECTIONS_SHARED if visit.identity[0] in ("host", "") else MAX_CONNECTIONS_EACH
        )
        if len(own) > most or len(self._visits) > MAX_CONNECTIONS:
            # Strangers make way first.
            crowd = sorted(self._visits, key=lambda each: bool(self._visits[each].identity[0]))
            self._end(own[0] if len(own) > most else crowd[0])

    def _visit(self, transport: asyncio.Transport) -> _Visit:
        role, name = peer_of(transport.get_extra_info("peercert"))[:2]
        address, now = (transport.get_extra_info("peername") or ("",))[0], self._loop.time()
        return _Visit((role, name or address), now + GREETING_S, now + self._session_s - _SWEEP_S)

    def _end(self, transport: asyncio.Transport) -> None:
        del self._visits[transport]
        transport.abort()

    def _forget_closed(self) -> None:
        self._visits = {key: each for key, each in self._visits.items() if not key.is_closing()}

    async def _sweep(self) -> None:
        """After a first request, aiohttp's keep-alive takes over."""
        while True:
            await asyncio.sleep(_SWEEP_S)
            self._forget_closed()
            now = self._loop.time()
            for late in [k for k, v in self._visits.items() if min(v.deadline, v.end) < now]:
                self._end(late)

    def admit(self, request: web.Request) -> None:
        if (transport := request.transport) is None:
            raise ConnectionResetError
        if (visit := self._visits.get(transport)) is None:
            visit = self._visits[transport] = self._visit(transport)
        visit.deadline = float("inf")
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            raise Refusal(415, "a request's body cannot be compressed")
        # A host has one request in flight, and paces itself.
        if visit.identity[0] != "host":
            if len(self._allowances) > _MAX_ALLOWANCES:
                self._allowances.clear()
            fresh = TokenBucket(REQUESTS_PER_S, REQUEST_BURST)
            if self._allowances.setdefault(visit.identity, fresh).refuses():
                raise Refusal(429, f"more than {REQUESTS_PER_S} requests a second")
