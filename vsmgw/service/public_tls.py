"""Serves a site's public certificate to the clients that ask for one of its names."""

import asyncio
import socket
import ssl
from pathlib import Path

from vsmgw.errors import InputError
from vsmgw.metering.times import format_time
from vsmgw.pki import client_hello
from vsmgw.pki.tls import public_context
from vsmgw.service.certificates import ALARM_DAYS
from vsmgw.site.public_certificate import PublicCertificate, read_public_certificate

_DAY_S = 86_400
_MIN_ALARM_DAYS = 14
# A browser's hello has about 2 KiB.
_MAX_HELLO_BYTES = 16 << 10
_REST_OF_HELLO_S = 0.05
_INSTALL = "run `vsmgw configure SITE --public-cert FILE --public-key FILE`"


def _alarm_from_s(certificate: PublicCertificate) -> float:
    """An ACME client renews when a third of the time is left, so a quarter means that it failed."""
    quarter_s = (certificate.expires_s - certificate.starts_s) / 4
    ahead_s = min(max(quarter_s, _MIN_ALARM_DAYS * _DAY_S), ALARM_DAYS * _DAY_S)
    return certificate.expires_s - ahead_s


async def _readable(connection: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    is_readable = asyncio.Event()
    loop.add_reader(connection, is_readable.set)
    try:
        await is_readable.wait()
    finally:
        loop.remove_reader(connection)


async def _requested_name(connection: socket.socket) -> str | None:
    """Leaves the bytes for the handshake. The caller limits the time."""
    await _readable(connection)
    while True:
        data = connection.recv(_MAX_HELLO_BYTES, socket.MSG_PEEK)
        try:
            return client_hello.server_name(data)
        except client_hello.IncompleteError:
            if len(data) in (0, _MAX_HELLO_BYTES):
                return None
        # What was peeked at keeps the socket readable, so there is no event to wait for.
        await asyncio.sleep(_REST_OF_HELLO_S)


class PublicTls:
    """Follows the file of a service's public certificate, which may come, change and go."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stamp: tuple[int, int] | None = None
        self._certificate: PublicCertificate | None = None
        self._context: ssl.SSLContext | None = None
        self._problem: str | None = None

    def _refresh(self) -> None:
        """Costs one stat. If the new file is unusable, the old certificate stays."""
        try:
            status = self._path.stat()
            stamp = (status.st_ino, status.st_ctime_ns)
        except OSError:
            stamp = None
        if stamp == self._stamp and self._problem is None:
            return
        self._stamp = stamp
        try:
            certificate = read_public_certificate(self._path)
            self._context = public_context(self._path) if certificate else None
        except InputError as error:
            self._problem = str(error)
        else:
            self._certificate = certificate
            self._problem = None

    async def context_for(self, connection: socket.socket) -> ssl.SSLContext | None:
        """For a connection that was just accepted. None if it is to get the site's certificate."""
        self._refresh()
        if self._certificate is None:
            return None
        names = self._certificate.names
        return self._context if await _requested_name(connection) in names else None

    def alarms(self, now_s: float) -> list[str]:
        self._refresh()
        if self._problem:
            return [f"the public certificate is unusable: {self._problem}; {_INSTALL}"]
        certificate = self._certificate
        if certificate is None or now_s < _alarm_from_s(certificate):
            return []
        verb = "ended" if certificate.expires_s < now_s else "ends"
        return [
            f"the public certificate of {certificate.names[0]} must be renewed: it {verb} at "
            f"{format_time(certificate.expires_s * 10**6)}; {_INSTALL}"
        ]
