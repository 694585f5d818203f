"""Takes busy hosts' small requests over WebSockets: each message is one, and has one answer.

On any trouble it just ends the stream. The host then posts the request, and so learns the cause.
"""

import asyncio
from contextlib import suppress

import msgspec
from aiohttp import WSMsgType, web

from vsmgw.concentrator.admission import Admission
from vsmgw.concentrator.intake import Intake
from vsmgw.protocol import wire
from vsmgw.service import https
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.errors import DamagedError, UnavailableError

# Each holds a connection for good, and one small request at a time.
MAX_STREAMS = 50
# A host sends every 2 s, or after its pause of up to 30 s.
_IDLE_S = 75
_CLOSE_S = 0.1


class Streams:
    """Serves the route of the streams, and knows those that are open."""

    def __init__(self, view: SiteView, intake: Intake, admission: Admission) -> None:
        self._admission = admission
        self._view = view
        self._intake = intake
        self._open: set[asyncio.Transport] = set()

    def routes(self) -> list[web.RouteDef]:
        return [web.get(wire.STREAM_PATH, self._handle, allow_head=False)]

    def end_all(self) -> None:
        """Call it before the server shuts down, which would wait for each stream's end."""
        for transport in self._open:
            transport.abort()

    async def _handle(self, http: web.Request) -> web.StreamResponse:
        https.caller(http, self._view, "host")
        transport = http.transport
        if transport is None or len(self._open) >= MAX_STREAMS:
            raise https.Refusal(503, "no room for another stream")
        socket = web.WebSocketResponse(
            timeout=_CLOSE_S,
            receive_timeout=_IDLE_S,
            compress=False,
            # aiohttp refuses a message of just this size too.
            max_msg_size=wire.SMALL_REQUEST_BYTES + 1,
        )
        self._open.add(transport)
        try:
            await socket.prepare(http)
            with suppress(https.Refusal, UnavailableError, DamagedError, OSError):
                await self._serve(http, socket)
        finally:
            self._open.discard(transport)
        return socket

    async def _serve(self, http: web.Request, socket: web.WebSocketResponse) -> None:
        async for message in socket:
            if message.type is not WSMsgType.BINARY:
                return
            # Each time, so that revoking is prompt.
            host = https.caller(http, self._view, "host")
            async with self._admission.small_worker(http):
                request = https.from_msgpack(message.data, wire.Request)
                response = await self._intake.take(host, request)
            await socket.send_bytes(msgspec.msgpack.encode(response))
