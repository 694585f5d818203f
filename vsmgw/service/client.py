"""HTTPS requests that a service makes, under its own certificate."""

import io
import socket
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

import aiohttp
from yarl import URL

from vsmgw.pki.tls import recipient_name
from vsmgw.site.registry import Registry

JSON = {"Content-Type": "application/json"}
# The total leaves a slow link time for a full request; a silent peer is given up on sooner.
_TIMEOUT = aiohttp.ClientTimeout(total=300, connect=5, sock_read=20)
_SILENCE_MS = 3000


class UplinkError(Exception):
    """It is not known whether the other side has the request, so it must be sent again."""


class Client:
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self._session = session

    async def post(
        self,
        url: str,
        name: str | None,
        data: bytes,
        headers: Mapping[str, str],
        *,
        ours: bool = True,
    ) -> bytes:
        """`name` must be in the server's certificate. Only our own servers' answers are read."""
        # aiohttp writes plain bytes in one go, and a stream piece by piece.
        body = data if len(data) < 1 << 19 else io.BytesIO(data)
        # Without a lasting connection, a stranger's session cannot outlive the limit.
        headers = headers if ours else {**headers, "Connection": "close"}
        try:
            async with self._session.post(
                url, data=body, headers=headers, server_hostname=name, allow_redirects=False
            ) as response:
                if 200 <= response.status < 300:
                    return await response.read() if ours else b""
                text = await response.content.read(300) if ours else b""
                words = f": {text.decode(errors='replace')}" * bool(text)
                raise UplinkError(f"{URL(url).origin()} answers {response.status}{words}")
        except (aiohttp.ClientError, OSError) as error:
            # A path may hold a token, and some of aiohttp's errors repeat it.
            cause = "" if isinstance(error, aiohttp.ClientResponseError) else str(error)
            cause = cause.replace(url, "it") or type(error).__name__
            raise UplinkError(f"{URL(url).origin()}: {cause}") from None

    async def deliver(self, registry: Registry, recipient: str, parcel: bytes) -> None:
        party = registry.parties.get(recipient)
        if party is None or party.url is None or not party.is_active("recipient"):
            raise UplinkError(f"{recipient[:64]} is revoked, or no recipient")
        await self.post(party.url, recipient_name(recipient), parcel, JSON, ours=False)


def _impatient_socket(found: aiohttp.AddrInfoType) -> socket.socket:
    """Its kernel gives up on a peer whose own kernel is silent. A busy peer's still answers."""
    end = socket.socket(*found[:3])
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 1)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _SILENCE_MS)
    return end


@asynccontextmanager
async def connect(context: ssl.SSLContext, *, replicated: bool = False) -> AsyncIterator[Client]:
    """`replicated` is for a cluster, where another replica answers for one that has gone silent."""
    # A container that was made anew has another address. Without a limit, none waits for another.
    connector = aiohttp.TCPConnector(
        ssl=context,
        use_dns_cache=False,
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
