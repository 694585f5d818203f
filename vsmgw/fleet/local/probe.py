"""Looks at a service from outside: as its clients do, and through its ops listener."""

import asyncio
import secrets
from contextlib import suppress
from typing import NamedTuple

import msgspec

from vsmgw.errors import VsmgwError
from vsmgw.mqtt import packets
from vsmgw.pki.tls import CONCENTRATOR_NAME, client_context
from vsmgw.protocol import wire
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.layout import Address

_MAX_BODY_BYTES = 1 << 20
# MQTT 3.1.1, a clean session, and no keep-alive.
_CONNECT_FIELDS = packets.prefixed(b"MQTT") + b"\4\2\0\0"
_ACCEPTED = packets.packet(packets.CONNACK, b"\0\0")
# An empty message at QoS 1, with packet id 1.
_PING = packets.packet(packets.PUBLISH, packets.prefixed(b"probe") + b"\0\1", flags=2)
_PUBACK_BYTES = 4
_FAILURES = (OSError, EOFError, ValueError, asyncio.LimitOverrunError, VsmgwError)


class ProbeError(Exception):
    """The service did not answer as it should."""


class _Connection(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter


class _Response(NamedTuple):
    status: int
    body: bytes


async def _get(connection: _Connection, path: str) -> _Response:
    """As little HTTP as our own services need."""
    connection.writer.write(f"GET {path} HTTP/1.1\r\nHost: vsmgw\r\n\r\n".encode())
    head = await connection.reader.readuntil(b"\r\n\r\n")
    _version, status, headers = head.lower().split(b" ", 2)
    _, _, from_length = headers.partition(b"content-length:")
    length, _, _ = from_length.partition(b"\r")
    body = await connection.reader.readexactly(min(int(length), _MAX_BODY_BYTES))
    return _Response(int(status), body)


async def fetch_status(address: Address, timeout_s: float) -> Status | None:
    with suppress(*_FAILURES, msgspec.DecodeError):
        async with asyncio.timeout(timeout_s):
            connection = _Connection(*await asyncio.open_connection(*address))
            try:
                response = await _get(connection, "/status")
                return msgspec.json.decode(response.body, type=Status)
            finally:
                connection.writer.close()
    return None


class Probe:
    """Keeps a connection to a service, whose end tells of a crash at once, and pings over it.

    To a host it is a meter, whose message waits for its ack behind the other meters' readings.
    To the concentrator it is a host.
    """

    def __init__(self, site: Site, service_name: str) -> None:
        self._site = site
        self._is_concentrator = service_name == CONCENTRATOR
        self._server_name = CONCENTRATOR_NAME if self._is_concentrator else service_name
        self._client_id = f"probe-{secrets.token_hex(4)}".encode()
        self._connection: _Connection | None = None

    async def _connect(self, address: Address, host: str) -> _Connection:
        context = client_context(self._site.ca_cert, self._site.identity(host))
        reader, writer = await asyncio.open_connection(
            *address, ssl=context, server_hostname=self._server_name
        )
        self._connection = _Connection(reader, writer)
        if not self._is_concentrator:
            fields = _CONNECT_FIELDS + packets.prefixed(self._client_id)
            writer.write(packets.packet(packets.CONNECT, fields))
            if await reader.readexactly(len(_ACCEPTED)) != _ACCEPTED:
                raise ValueError("the connection was refused")
        return self._connection

    async def _exchange(self, connection: _Connection) -> None:
        if self._is_concentrator:
            response = await _get(connection, wire.PING_PATH)
            if response.status != 200:
                raise ValueError(response.body.decode(errors="replace"))
        else:
            connection.writer.write(_PING)
            await connection.reader.readexactly(_PUBACK_BYTES)

    async def ping(self, address: Address, host: str, timeout_s: float) -> None:
        """Uses the certificate of `host`. A connection that was merely cut is made again."""
        try:
            async with asyncio.timeout(timeout_s):
                if self._connection is not None:
                    with suppress(*_FAILURES):
                        await self._exchange(self._connection)
                        return
                    self.close()
                await self._exchange(await self._connect(address, host))
        except _FAILURES as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise ProbeError(f"no answer in {timeout_s:g} s") from None
            if isinstance(error, EOFError | ConnectionError):
                raise ProbeError("the connection was cut or refused") from None
            raise ProbeError(str(error)) from None

    async def idle(self, seconds: float) -> None:
        """Wait, but not beyond the connection's end."""
        if self._connection is None:
            await asyncio.sleep(seconds)
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds) as limit:
                # A service sends nothing unasked, so this returns only when the connection ends.
                with suppress(OSError):
                    await self._connection.reader.read(1)
        if not limit.expired():
            self.close()

    def close(self) -> None:
        if self._connection is not None:
            self._connection.writer.transport.abort()
            self._connection = None
