"""Carries a busy host's small requests over one WebSocket, which costs half of what HTTP does.

The stream only saves work. A request that it fails to carry is posted as usual, and that gives the
cause of any error. Release 0.1.0 has no stream, and a concentrator has only so many.
"""

import asyncio
from contextlib import suppress

import aiohttp

from vsmgw.protocol import wire
from vsmgw.service.client import ANSWER_S, Client, UplinkError
from vsmgw.service.clock import Clock

# A host is busy after so many requests in a row, each within a second of the last.
BUSY_REQUESTS = 20
_BUSY_GAP_S = 1.0
RETRY_S = 60.0


class RequestStream:
    """Opens its WebSocket once the host is busy. It carries one request at a time."""

    def __init__(self, client: Client, url: str, name: str, clock: Clock) -> None:
        """`name` must be in the server's certificate."""
        self._client = client
        self._url = url
        self._name = name
        self._monotonic = clock.monotonic
        self._socket: aiohttp.ClientWebSocketResponse | None = None
        self._requests_in_row = 0
        self._last_request_at = self._monotonic()
        self._next_try_at = 0.0

    async def ask(self, data: bytes) -> bytes | None:
        """The answer, or None if the request must be posted. Raises UplinkError on silence."""
        if len(data) > wire.SMALL_REQUEST_BYTES:
            return None
        await self._note_request()
        socket = self._socket or await self._open_if_busy()
        if socket is None:
            return None
        # It is put back only with the answer, so that no later request can take a late one.
        self._socket = None
        try:
            async with asyncio.timeout(ANSWER_S):
                answer = await _exchange(socket, data)
            if answer is not None:
                self._socket = socket
            return answer
        except TimeoutError:
            raise UplinkError(f"{self._url}: no answer within {ANSWER_S} s") from None
        finally:
            if self._socket is None:
                self._requests_in_row = 0
                await socket.close()

    async def _note_request(self) -> None:
        """A host that is no longer busy leaves its place at the concentrator to another."""
        now = self._monotonic()
        has_paused = now - self._last_request_at > _BUSY_GAP_S
        self._last_request_at = now
        self._requests_in_row = 1 if has_paused else self._requests_in_row + 1
        if has_paused and self._socket is not None:
            socket = self._socket
            self._socket = None
            await socket.close()

    async def _open_if_busy(self) -> aiohttp.ClientWebSocketResponse | None:
        now = self._monotonic()
        if self._requests_in_row <= BUSY_REQUESTS or now < self._next_try_at:
            return None
        socket = await self._client.open_socket(self._url, self._name)
        if socket is None:
            self._next_try_at = now + RETRY_S
        return socket


async def _exchange(socket: aiohttp.ClientWebSocketResponse, data: bytes) -> bytes | None:
    """None if the stream has ended."""
    with suppress(aiohttp.ClientError, ConnectionError):
        await socket.send_bytes(data)
        message = await socket.receive()
        if message.type is aiohttp.WSMsgType.BINARY:
            return bytes(message.data)
    return None
