"""HTTPS requests that a service makes, under its own certificate."""

import io
import random
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager

import aiohttp
from yarl import URL

from vsmgw.pki.tls import recipient_name
from vsmgw.site.registry import Registry

JSON = {"Content-Type": "application/json"}
# The total leaves a slow link time for a full request; a silent peer is given up on sooner.
_TIMEOUT = aiohttp.ClientTimeout(total=300, connect=5, sock_read=20)


class UplinkError(Exception):
    """It is not known whether the other side has the request, so it must be sent again."""


def pauses(first_s: float, last_s: float) -> Iterator[float]:
    while True:
        yield first_s * random.uniform(0.5, 1)
        first_s = min(2 * first_s, last_s)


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


@asynccontextmanager
async def connect(context: ssl.SSLContext) -> AsyncIterator[Client]:
    # A container that was made anew has another address. Without a limit, none waits for another.
    connector = aiohttp.TCPConnector(ssl=context, use_dns_cache=False, limit=0)
    async with aiohttp.ClientSession(
        connector=connector,
        timeout=_TIMEOUT,
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
    ) as session:
        yield Client(session)
