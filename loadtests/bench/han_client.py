"""One connection to a host's home area network (HAN), as a tenant or a device makes it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp

from vsmgw.errors import VsmgwError
from vsmgw.pki.tls import client_context
from vsmgw.site.layout import Address

# Longer than any long poll that a host allows.
_TIMEOUT_S = 90


class HanClient:
    """Makes one request at a time, and keeps its connection between them."""

    def __init__(self, session: aiohttp.ClientSession, address: Address) -> None:
        self._session = session
        self._address = address

    async def ask(self, target: str, body: object = None) -> bytes:
        """Posts `body` as JSON, or without one makes a GET. Returns the whole answer."""
        method = "GET" if body is None else "POST"
        url = f"https://{self._address}{target}"
        try:
            # A container's own address is not in the host's certificate.
            async with self._session.request(
                method, url, json=body, server_hostname="localhost"
            ) as response:
                answer = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise VsmgwError(f"{url} does not answer: {error!r}") from None
        if response.status != 200:
            text = answer[:200].decode(errors="replace")
            raise VsmgwError(f"{url} answers with {response.status}: {text}")
        return answer


@asynccontextmanager
async def connect(address: Address, ca: Path, cert: Path, key: Path) -> AsyncIterator[HanClient]:
    """The handshake takes place with the first request."""
    connector = aiohttp.TCPConnector(
        ssl=client_context(ca, cert, key), limit=1, keepalive_timeout=_TIMEOUT_S
    )
    timeout = aiohttp.ClientTimeout(_TIMEOUT_S)
    async with aiohttp.ClientSession(connector=connector, timeout=timeout) as session:
        yield HanClient(session, address)
