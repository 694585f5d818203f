"""Decides when a request's body is read, and when it is worked on.

After an outage, hundreds of hosts send full pages at once. The concentrator must neither hold them
all, nor work on requests whose senders have given up.

1. A large body is not read until there is *room* for its declared size. Until then TCP holds it
   back, or it is not even sent, if its client has asked with `Expect: 100-continue`.
2. A body that has been read waits for one of a few *workers*, who decode, check and store it.
3. Both waits together are shorter than a host's timeout. A request that has waited in vain gets
   503, and is sent again. Whoever was served longest ago goes first, so a refusal costs no place.
4. A sender that is slow or has stalled must not leave the workers idle. Its body then moves to a
   second room, or is refused if that is full too.
5. Small bodies need no room, since connections are limited, and they have workers of their own. So
   a host that keeps up is not held behind those that drain.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import count

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from vsmgw.concentrator.capacity import Capacity
from vsmgw.protocol import wire
from vsmgw.service import https

# Four of the largest pages, which keeps the workers busy and the line before them short.
ROOM_BYTES = 16 << 20
_SLOW_ROOMS = 4
# A page takes several times its size once it is decoded.
LARGE_WORKERS = 3
SMALL_WORKERS = 16
# A host gives up after 20 s without an answer.
ROOM_WAIT_S = 10.0
WORKER_WAIT_S = 6.0
# A body that takes longer than this counts as slow.
PROMPT_S = 1.0
_LOOK_EVERY_S = 0.25
SILENCE_S = 20.0
_CHUNK_BYTES = 256 << 10
_BUSY = "busy with other requests; try again"


def post(path: str, handler: Handler) -> web.RouteDef:
    """A route whose handler reads its body through an `Admission`."""

    async def leave_unanswered(_: web.Request) -> None:
        """aiohttp would ask for the body at once."""

    return web.post(path, handler, expect_handler=leave_unanswered)


@dataclass
class _Reservation:
    """The room that one large body has."""

    party: str
    size_bytes: int
    room: Capacity


class Admission:
    """Bounds the memory and the waiting of the requests that share it."""

    def __init__(self, room_bytes: int = ROOM_BYTES) -> None:
        self._room = Capacity(room_bytes)
        self._slow_room = Capacity(_SLOW_ROOMS * room_bytes)
        self._large_workers = Capacity(LARGE_WORKERS)
        self._small_workers = Capacity(SMALL_WORKERS)
        self._turns = count(1)
        # Each party's latest turn with a large body. Only those in the registry get this far.
        self._last_turns: dict[str, int] = {}

    @asynccontextmanager
    async def body(self, request: web.Request, party: str) -> AsyncIterator[bytearray]:
        """Gives the body, and a worker for as long as the block lasts. Raises Refusal."""
        size_bytes = request.content_length
        if size_bytes is None:
            size_bytes = wire.MAX_REQUEST_BYTES if request.body_exists else 0
        _check_size(size_bytes)
        if size_bytes <= wire.SMALL_REQUEST_BYTES:
            data = await self._read(request, None)
            async with self.small_worker(request):
                yield data
            return

        rank = self._last_turns.get(party, 0)
        # A host sends again only when it has given up, which an unread connection does not show.
        repeat_key = (party, request.path)
        if not await self._room.take(size_bytes, ROOM_WAIT_S, rank, repeat_key):
            raise https.Refusal(503, _BUSY)
        reservation = _Reservation(party, size_bytes, self._room)
        try:
            data = await self._read(request, reservation)
            async with _worker(self._large_workers, request, rank):
                self._last_turns[party] = next(self._turns)
                yield data
        finally:
            reservation.room.give_back(size_bytes)

    def small_worker(self, request: web.Request) -> AbstractAsyncContextManager[None]:
        """For a small body that has been read. Raises Refusal."""
        return _worker(self._small_workers, request, rank=0)

    async def _read(self, request: web.Request, reservation: _Reservation | None) -> bytearray:
        await _ask_for_body(request)
        data = bytearray()
        began = time.monotonic()
        heard_at = began
        while not request.content.at_eof():
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_EVERY_S):
                    data += await request.content.read(_CHUNK_BYTES)
                heard_at = time.monotonic()
            _check_size(len(data))
            if request.content.is_eof():
                continue
            now = time.monotonic()
            if now - heard_at > SILENCE_S or now - began > https.BODY_TIMEOUT_S:
                raise https.Refusal(408, "the body does not arrive")
            if reservation and now - began > PROMPT_S:
                self._make_way(reservation)
        return data

    def _make_way(self, slow: _Reservation) -> None:
        # While the workers are all busy it delays nobody, and may be slow only because they are.
        is_in_the_way = self._room.has_waiters and not self._large_workers.is_full
        if slow.room is self._slow_room or not is_in_the_way:
            return
        self._last_turns[slow.party] = next(self._turns)
        if not self._slow_room.take_now(slow.size_bytes):
            raise https.Refusal(503, _BUSY)
        slow.room = self._slow_room
        self._room.give_back(slow.size_bytes)


def _check_size(size_bytes: int) -> None:
    if size_bytes > wire.MAX_REQUEST_BYTES:
        raise web.HTTPRequestEntityTooLarge(wire.MAX_REQUEST_BYTES, size_bytes)


async def _ask_for_body(request: web.Request) -> None:
    if request.headers.get(hdrs.EXPECT, "").lower() == "100-continue":
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        # aiohttp would take it for the start of the answer.
        request.writer.output_size = 0


@asynccontextmanager
async def _worker(workers: Capacity, request: web.Request, rank: int) -> AsyncIterator[None]:
    if not await workers.take(1, WORKER_WAIT_S, rank):
        raise https.Refusal(503, _BUSY)
    try:
        has_given_up = request.transport is None or request.transport.is_closing()
        if has_given_up:
            raise ConnectionResetError
        yield
    finally:
        workers.give_back(1)
