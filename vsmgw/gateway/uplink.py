"""The HTTPS connection to the concentrator."""

import io
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import aiohttp
import msgspec

from vsmgw import wire
from vsmgw.pki.tls import CONCENTRATOR_NAME, client_context
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR

Post = Callable[[wire.Request], Awaitable[wire.Response]]
# The total leaves a slow link time for a full request; a silent peer is given up on sooner.
_TIMEOUT = aiohttp.ClientTimeout(total=300, connect=5, sock_read=20)
_RESPONSE = msgspec.msgpack.Decoder(wire.Response)


class UplinkError(Exception):
    """It is not known whether the concentrator has the request, so it must be sent again."""


@asynccontextmanager
async def connect(view: SiteView) -> AsyncIterator[Post]:
    site = view.site
    base = (
        site.config.network.concentrator_url
        or os.environ.get("VSMGW_CONCENTRATOR_URL")
        or f"https://{site.address(view.registry, CONCENTRATOR, 'wan')}"
    )
    url = base.rstrip("/") + wire.PATH
    context = view.renewing(client_context(site.ca_cert, site.identity(view.service)))
    # A container that was made anew has another address.
    connector = aiohttp.TCPConnector(ssl=context, use_dns_cache=False)
    headers = {"Content-Type": wire.CONTENT_TYPE}

    async def post(request: wire.Request) -> wire.Response:
        encoded = msgspec.msgpack.encode(request)
        # aiohttp writes plain bytes in one go, and a stream piece by piece.
        data = encoded if len(encoded) < 1 << 19 else io.BytesIO(encoded)
        try:
            async with session.post(
                url, data=data, server_hostname=CONCENTRATOR_NAME, allow_redirects=False
            ) as response:
                if response.status == 200:
                    return _RESPONSE.decode(await response.read())
                text = (await response.content.read(300)).decode(errors="replace")
                raise UplinkError(f"{base} answers {response.status}: {text}")
        except (aiohttp.ClientError, OSError, msgspec.DecodeError) as error:
            raise UplinkError(f"{base}: {str(error) or type(error).__name__}") from None

    async with aiohttp.ClientSession(
        connector=connector,
        headers=headers,
        timeout=_TIMEOUT,
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
    ) as session:
        yield post
