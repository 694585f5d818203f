"""Looks at a service from outside: as its clients do, and through its ops listener."""

import asyncio
from contextlib import closing, suppress

import msgspec

from vsmgw.fleet.links import LINK_ERRORS, HttpLink, LinkKeeper, cause_of, link_to
from vsmgw.pki.tls import client_context
from vsmgw.service.ops import Status
from vsmgw.site import Site
from vsmgw.site.layout import Address


class ProbeError(Exception):
    """The service did not answer as it should."""


async def fetch_status(address: Address, timeout_s: float) -> Status | None:
    with suppress(*LINK_ERRORS):
        async with asyncio.timeout(timeout_s):
            streams = await asyncio.open_connection(*address)
            with closing(HttpLink(*streams)) as link:
                response = await link.request("GET", "/status")
                return msgspec.json.decode(response.body, type=Status)
    return None


class Probe(LinkKeeper):
    """Pings a service for the supervisor."""

    def __init__(self, site: Site, service_name: str) -> None:
        super().__init__()
        self._site = site
        self._service_name = service_name

    async def ping(self, address: Address, host: str, timeout_s: float) -> None:
        """Uses the certificate of `host`. A connection that was merely cut is made again."""
        try:
            async with asyncio.timeout(timeout_s):
                if self._link is not None:
                    with suppress(*LINK_ERRORS):
                        await self._link.ping()
                        return
                    self.close()
                context = client_context(self._site.ca_cert, self._site.identity(host))
                self._link = await link_to(self._service_name, address, context)
                await self._link.ping()
        except LINK_ERRORS as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise ProbeError(f"no answer in {timeout_s:g} s") from None
            raise ProbeError(cause_of(error)) from None
