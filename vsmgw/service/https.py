"""What the HTTPS APIs share: identity from the handshake, query parameters, and errors as JSON."""

import asyncio
import re
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import msgspec
from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from vsmgw.metering import body
from vsmgw.metering.times import MAX_US, MIN_US, parse_time
from vsmgw.pki.tls import BSI_SESSION_S, peer_of
from vsmgw.protocol import wire
from vsmgw.service import logs
from vsmgw.service.connection_limits import UNREAD_BYTES, ConnectionLimits
from vsmgw.service.connection_limits import Refusal as Refusal
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.public_tls import PublicTls
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.journal import Entry

T = TypeVar("T")

DEFAULT_PAGE = 1000
MAX_PAGE = 10_000
BODY_TIMEOUT_S = 300
_LIMITS = web.AppKey("limits", ConnectionLimits)


def json_response(data: object, status: int = 200) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(data),
        status=status,
        content_type="application/json",
        headers={"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"},
    )


@web.middleware
async def _unsent_bodies(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A client that was never asked for its body sends none, and its next request is not it."""
    response = await handler(request)
    if hdrs.EXPECT in request.headers and not request.content.is_eof():
        response.force_close()
    return response


@web.middleware
async def _errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        with request.app[_LIMITS].serving(request):
            return await handler(request)
    except Refusal as refusal:
        response = json_response({"error": str(refusal)}, refusal.status)
        # A client with a renewed certificate can only show it on a new connection.
        if refusal.status == 403:
            response.force_close()
        return response
    except web.HTTPClientError as error:
        return json_response({"error": error.reason.lower()}, error.status)
    except ConnectionError:
        return json_response({"error": "the request was cut off"}, 400)
    except (UnavailableError, DamagedError) as error:
        logs.error("storage failed", detail=str(error))
        return json_response({"error": "storage is failing; try again later"}, 503)


def caller(request: web.Request, view: SiteView, *roles: str) -> str:
    """The id behind the client's certificate. Checked on each request, so revoking is prompt."""
    peer = peer_of(request.get_extra_info("peercert"))
    role = peer.role if peer.role in roles else roles[0]
    if not peer.role:
        raise Refusal(401, f"this needs a {role} certificate")
    if objection := view.refresh().objection(peer, role, time.time()):
        logs.warning("request refused", cause=objection, role=peer.role, id=peer.id)
        raise Refusal(403, f"this needs a valid {role} certificate: {objection}")
    view.certificates.note(peer)
    return peer.id


def _decoded(decode: Callable[[], T]) -> T:
    try:
        return decode()
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refusal(400, f"a bad body: {error}"[:300]) from None


def from_json(request: web.Request, data: bytes | bytearray, kind: type[T]) -> T:
    # A form on another site cannot send this type.
    if request.content_type != "application/json":
        raise Refusal(415, "the body must be application/json")
    return _decoded(lambda: msgspec.json.decode(data, type=kind))


def from_msgpack(data: bytes | bytearray, kind: type[T]) -> T:
    return _decoded(lambda: msgspec.msgpack.decode(data, type=kind))


async def json_body(request: web.Request, kind: type[T]) -> T:
    """Reads at once. The concentrator, which has many large bodies, has an `Admission` instead."""
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            data = await request.read()
    except TimeoutError:
        raise Refusal(400, "the body does not arrive") from None
    return from_json(request, data, kind)


def msgpack_response(data: object) -> web.Response:
    return web.Response(body=msgspec.msgpack.encode(data), content_type=wire.CONTENT_TYPE)


def only(request: web.Request, *names: str) -> None:
    """Refuses a request with any other query parameter than these."""
    for name in request.query:
        if name not in names:
            raise Refusal(400, f"unknown parameter {name[:40]!r}")


def number(request: web.Request, name: str, default: int = 0) -> int:
    text = request.query.get(name, str(default))
    if not re.fullmatch(r"[0-9]{1,15}", text):
        raise Refusal(400, f"{name}: not a whole number")
    return int(text)


class Paging(msgspec.Struct):
    """Which page of readings a request asks for."""

    from_us: int
    to_us: int
    limit: int
    # The last reading of the page before, as (meter, time).
    after: tuple[str, int] | None


def _parameter(request: web.Request, name: str, parse: Callable[[str], T], absent: str = "") -> T:
    try:
        return parse(request.query.get(name, absent))
    except ValueError as error:
        raise Refusal(400, f"{name}: {error}") from None


def with_plus(time_text: str) -> str:
    """An offset's plus sign arrives as a space unless the client escaped it.

    The space that may follow the date is a real one.
    """
    date_length = len("2026-01-14 ")
    return time_text[:date_length] + time_text[date_length:].replace(" ", "+")


def _time_us(text: str, default_us: int) -> int:
    return parse_time(with_plus(text)) if text else default_us


def _page_size(text: str) -> int:
    limit = int(text)
    if not 0 < limit <= MAX_PAGE:
        raise ValueError(f"a page has 1 to {MAX_PAGE} readings")
    return limit


def _last_reading(token: str) -> tuple[str, int] | None:
    if not token:
        return None
    meter, _, time_us = token.rpartition("~")
    return meter, min(max(int(time_us), MIN_US), MAX_US)


def paging(request: web.Request, others: Collection[str] = ()) -> Paging:
    """`others` are the route's further parameters."""
    only(request, "from", "to", "limit", "after", *others)
    return Paging(
        from_us=_parameter(request, "from", lambda text: _time_us(text, MIN_US)),
        to_us=_parameter(request, "to", lambda text: _time_us(text, MAX_US + 1)),
        limit=_parameter(request, "limit", _page_size, str(DEFAULT_PAGE)),
        after=_parameter(request, "after", _last_reading),
    )


def page_response(request: web.Request, entries: Sequence[Entry], limit: int) -> web.Response:
    """`entries` has one more than `limit` if another page follows."""
    readings = [body.export(*entry) for entry in entries[:limit]]
    page: dict[str, Any] = {"readings": readings, "next": None}
    if len(entries) > limit:
        _, meter, time_us, _ = entries[limit - 1]
        page["next"] = str(request.rel_url.update_query(after=f"{meter}~{time_us}"))
    return json_response(page)


@asynccontextmanager
async def serve(
    routes: Sequence[web.RouteDef],
    sockets: Sequence[socket.socket],
    context: ssl.SSLContext,
    session_s: float | None,
    max_request_bytes: int = 64 << 10,
    public: PublicTls | None = None,
) -> AsyncIterator[web.AppRunner]:
    """With `public`, a client that asks for a public name gets that certificate instead."""
    app = web.Application(middlewares=[_unsent_bodies, _errors], client_max_size=max_request_bytes)
    limits = ConnectionLimits(context, session_s or BSI_SESSION_S, public)
    app[_LIMITS] = limits
    app.add_routes(routes)
    # Nothing is unpacked, so the size limit holds for what is parsed.
    runner = web.AppRunner(
        app,
        access_log=None,
        shutdown_timeout=2,
        keepalive_timeout=75,
        auto_decompress=False,
        read_bufsize=UNREAD_BYTES,
    )
    await runner.setup()
    assert runner.server is not None
    try:
        async with limits.accepting(runner.server, sockets):
            yield runner
    finally:
        await runner.cleanup()
