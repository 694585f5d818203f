"""Looks at a service from outside: as its clients do, and through its ops listener."""

import asyncio
import secrets
from contextlib import suppress

import msgspec

from vsmgw.errors import VsmgwError
from vsmgw.mqtt import packets
from vsmgw.pki.tls import CONCENTRATOR_NAME, client_context
from vsmgw.protocol import wire
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.layout import Address
from vsmgw.site.registry import service_name_of

_PING = packets.packet(packets.PUBLISH, packets.prefixed(b"probe") + b"\0\1", flags=2)
_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_FAILURES = (OSError, EOFError, ValueError, asyncio.LimitOverrunError, VsmgwError)


class ProbeError(Exception):
    """The service did not answer as it should."""


async def _get(streams: _Streams, path: str) -> tuple[int, bytes]:
    reader, writer = streams
    writer.write(f"GET {path} HTTP/1.1\r\nHost: vsmgw\r\n\r\n".encode())
    head = (await reader.readuntil(b"\r\n\r\n")).lower()
    length = int(head.partition(b"content-length:")[2].partition(b"\r")[0])
    return int(head[9:12]), await reader.readexactly(min(length, 1 << 20))


async def fetch_status(address: Address, timeout_s: float) -> Status | None:
    with suppress(*_FAILURES, msgspec.DecodeError):
        async with asyncio.timeout(timeout_s):
            streams = await asyncio.open_connection(*address)
            try:
                return msgspec.json.decode((await _get(streams, "/status"))[1], type=Status)
            finally:
                streams[1].close()
    return None


class Probe:
    """A lasting connection, whose end tells of a crash at once.

    To a host it is a meter whose message waits for its ack behind the other meters' readings.
    """

    def __init__(self, site: Site, service_name: str) -> None:
        self._site, self._service_name = site, service_name
        self._client_id = f"probe-{secrets.token_hex(4)}".encode()
        self._streams: _Streams | None = None

    async def _connect(self, address: Address, host: str) -> _Streams:
        context = client_context(self._site.ca_cert, self._site.identity(host))
        name = CONCENTRATOR_NAME if self._service_name == CONCENTRATOR else service_name_of(host)
        self._streams = reader, writer = await asyncio.open_connection(
            *address, ssl=context, server_hostname=name
        )
        if self._service_name != CONCENTRATOR:
            fields = packets.prefixed(b"MQTT") + b"\4\2\0\0" + packets.prefixed(self._client_id)
            writer.write(packets.packet(packets.CONNECT, fields))
            if await reader.readexactly(4) != packets.packet(packets.CONNACK, b"\0\0"):
                raise ValueError("the connection was refused")
        return reader, writer

    async def _exchange(self, streams: _Streams) -> None:
        if self._service_name != CONCENTRATOR:
            streams[1].write(_PING)
            await streams[0].readexactly(4)
        elif (answer := await _get(streams, wire.PING_PATH))[0] != 200:
            raise ValueError(answer[1].decode(errors="replace"))

    async def ping(self, address: Address, host: str, timeout_s: float) -> None:
        """Uses the certificate of `host`. A connection that was merely cut is made again."""
        try:
            async with asyncio.timeout(timeout_s):
                if self._streams is not None:
                    with suppress(*_FAILURES):
                        return await self._exchange(self._streams)
                    self.close()
                await self._exchange(await self._connect(address, host))
        except _FAILURES as error:
            self.close()
            timed_out = isinstance(error, TimeoutError)
            cut = isinstance(error, EOFError | ConnectionError)
            detail = "the connection was cut or refused" if cut else str(error)
            raise ProbeError(f"no answer in {timeout_s:g} s" if timed_out else detail) from None

    async def idle(self, seconds: float) -> None:
        """Wait, but not beyond the connection's end."""
        if self._streams is None:
            await asyncio.sleep(seconds)
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds) as limit:
                with suppress(OSError):
                    await self._streams[0].read(1)
        if not limit.expired():
            self.close()

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].transport.abort()
            self._streams = None
