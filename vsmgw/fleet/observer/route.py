"""How an observer reaches a service: its addresses, and the certificate to show."""

import asyncio
import random
import socket
import ssl
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cryptography import x509

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.fleet.observer.assignment import Assignment
from vsmgw.pki.tls import client_context
from vsmgw.site.layout import Address

# A name that was resolved before is not waited for any longer.
_LOOKUP_PATIENCE_S = 0.1


class Credentials(NamedTuple):
    """The probe's certificate, ready for use."""

    context: ssl.SSLContext
    expires_s: float


def load_credentials(assignment: Assignment) -> Credentials:
    # TLS loads a key only from a file.
    with tempfile.TemporaryDirectory(prefix="vsmgw-") as folder:
        ca = Path(folder, "ca.crt")
        identity = Path(folder, "probe.pem")
        files.replace(ca, assignment.ca.encode(), sync=False)
        files.replace(identity, assignment.identity.encode(), files.PRIVATE, sync=False)
        try:
            context = client_context(ca, identity)
            certificate = x509.load_pem_x509_certificate(assignment.identity.encode())
        except (InputError, ValueError):
            raise InputError(
                "the probe's key or certificate is damaged: see `vsmgw renew SITE _probe`"
            ) from None
    return Credentials(context, certificate.not_valid_after_utc.timestamp())


class Route:
    """A service's addresses. While DNS fails it keeps the last, since that is no outage."""

    def __init__(self, named: Sequence[Address], credentials: Credentials) -> None:
        # The observer replaces these two when its assignment changes.
        self.named = named
        self.credentials = credentials
        self._resolved: dict[Address, list[Address]] = {}
        self._lookup: asyncio.Future[list[None]] | None = None

    async def addresses(self) -> list[Address]:
        """In a random order. Raises OSError if there is none."""
        if self._lookup is None or self._lookup.done():
            self._lookup = asyncio.gather(*map(self._resolve, self.named))
        await asyncio.wait([self._lookup], timeout=_LOOKUP_PATIENCE_S if self._known() else None)
        found = self._known()
        if not found:
            raise OSError(f"the name {self.named[0].host} is not known")
        random.shuffle(found)
        return found

    def _known(self) -> list[Address]:
        return [each for name in self.named for each in self._resolved.get(name, ())]

    async def _resolve(self, name: Address) -> None:
        loop = asyncio.get_running_loop()
        with suppress(OSError, UnicodeError):
            found = await loop.getaddrinfo(*name, type=socket.SOCK_STREAM)
            self._resolved[name] = [Address(str(each[0]), name.port) for *_, each in found]
