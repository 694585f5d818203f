"""HTTPS requests that a service makes, under its own certificate."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from email.utils import parsedate_to_datetime

import aiohttp
from yarl import URL

from vsmgw.metering.times import to_us
from vsmgw.pki.tls import recipient_name
from vsmgw.protocol import wire
from vsmgw.site.registry import Registry

JSON = {"Content-Type": "application/json"}
ANSWER_S = 20
# The total leaves a slow link time for a full request; a silent peer is given up on sooner.
_TIMEOUT = aiohttp.ClientTimeout(total=300, connect=5, sock_read=ANSWER_S)
# A WebSocket is closed only when it has failed, so the peer's farewell is not waited for.
_SOCKET_TIMEOUT = aiohttp.ClientWSTimeout(ws_close=0.001)
_OPEN_SOCKET_S = 2
_SILENCE_MS = 3000
_PIECE_BYTES = 256 << 10


class UplinkError(Exception):
    """It is not known whether the other side has the request, so it must be sent again."""


async def _pieces(data: bytes, invitation: asyncio.Timeout) -> AsyncIterator[bytes]:
    """The first is taken once the server has asked for the body, which ends the wait for that."""
    with suppress(RuntimeError):
        # It raises if the wait has just run out.
        invitation.reschedule(None)
    for start in range(0, len(data), _PIECE_BYTES):
        yield data[start : start + _PIECE_BYTES]


class Client:
    """Posts to the concentrator, to recipients and to the head end."""

    def __init__(self, session: aiohttp.ClientSession) -> None:
        # It is told the time on the site's own servers, to the second, as their answers give it.
        self.on_time: Callable[[int], None] | None = None
        self._session = session
        self._last_date = ""

    async def post(
        self,
        url: str,
        name: str | None,
        data: bytes,
        headers: Mapping[str, str],
        *,
        ours: bool = True,
    ) -> bytes:
        """Raises UplinkError unless the answer is a success.

        `name` must be in the server's certificate. `ours` says that the server is one of the
        site's own. Nothing is read of what any other server answers, except the status.
        """
        # A busy concentrator can then refuse a large body before it has crossed the link.
        asks_first = ours and len(data) > wire.SMALL_REQUEST_BYTES
        invitation = asyncio.timeout(ANSWER_S if asks_first else None)
        headers = {**headers, "Content-Length": str(len(data))}
        # aiohttp writes plain bytes in one go, and a stream piece by piece.
        body = data if len(data) <= wire.SMALL_REQUEST_BYTES else _pieces(data, invitation)
        if not ours:
            # Another server may not end a TLS session at the site's limit, so none is kept.
            headers = {**headers, "Connection": "close"}
        try:
            async with (
                invitation,
                self._session.post(
                    url,
                    data=body,
                    headers=headers,
                    server_hostname=name,
                    allow_redirects=False,
                    expect100=asks_first,
                ) as response,
            ):
                if ours:
                    self._note_date(response.headers.get("Date", ""))
                if 200 <= response.status < 300:
                    return await response.read() if ours else b""
                problem = f"{URL(url).origin()} answers {response.status}"
                if ours and (text := await response.content.read(300)):
                    problem += f": {text.decode(errors='replace')}"
                raise UplinkError(problem)
        except (aiohttp.ClientError, OSError) as error:
            # A path may hold a token, and some of aiohttp's errors repeat it.
            cause = "" if isinstance(error, aiohttp.ClientResponseError) else str(error)
            cause = cause.replace(url, "it") or type(error).__name__
            raise UplinkError(f"{URL(url).origin()}: {cause}") from None

    async def open_socket(self, url: str, name: str) -> aiohttp.ClientWebSocketResponse | None:
        """A WebSocket to one of the site's own servers, or None if that fails."""
        try:
            async with asyncio.timeout(_OPEN_SOCKET_S):
                return await self._session.ws_connect(
                    url, server_hostname=name, timeout=_SOCKET_TIMEOUT
                )
        except (aiohttp.ClientError, OSError):
            return None

    def _note_date(self, date: str) -> None:
        if self.on_time is None or date == self._last_date:
            return
        self._last_date = date
        with suppress(ValueError):
            self.on_time(to_us(parsedate_to_datetime(date)))

    async def deliver(self, registry: Registry, recipient: str, parcel: bytes) -> None:
        party = registry.parties.get(recipient)
        if party is None or party.url is None or not party.is_active("recipient"):
            raise UplinkError(f"{recipient[:64]} is revoked, or no recipient")
        await self.post(party.url, recipient_name(recipient), parcel, JSON, ours=False)


def _impatient_socket(address_info: aiohttp.AddrInfoType) -> socket.socket:
    """A socket that soon gives up on a silent machine. A busy peer's kernel still answers it."""
    family, kind, protocol, _, _ = address_info
    sock = socket.socket(family, kind, protocol)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _SILENCE_MS)
    return sock


@asynccontextmanager
async def connect(context: ssl.SSLContext, *, replicated: bool = False) -> AsyncIterator[Client]:
    """`replicated` is for a cluster, where another replica answers for one that has gone silent."""
    connector = aiohttp.TCPConnector(
        ssl=context,
        # A container that was made anew has another address.
        use_dns_cache=False,
        # No request waits for another's connection.
        limit=0,
        socket_factory=_impatient_socket if replicated else None,
    )
    async with aiohttp.ClientSession(
        connector=connector,
        timeout=_TIMEOUT,
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
    ) as session:
        yield Client(session)
