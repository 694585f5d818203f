"""A connection to a service as its clients have one, over which a probe pings.

To a host it is a meter's, whose message waits for its ack behind the other meters' readings. To the
concentrator it is a host's.
"""

import asyncio
import secrets
import ssl
from abc import ABC, abstractmethod
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

import msgspec

from vsmgw.errors import VsmgwError
from vsmgw.mqtt import packets
from vsmgw.mqtt.packets import Property, Reason
from vsmgw.pki.tls import CONCENTRATOR_NAME
from vsmgw.protocol import probing, wire
from vsmgw.protocol.probing import Greeting
from vsmgw.site import CONCENTRATOR
from vsmgw.site.layout import Address

_MAX_BODY_BYTES = 1 << 20
# MQTT 5, a clean start, no keep-alive, and no properties.
_CONNECT_FIELDS = packets.prefixed(b"MQTT") + b"\5\2\0\0\0"
# An empty message at QoS 1, with packet id 1 and no properties.
_PING = packets.packet(packets.PUBLISH, packets.prefixed(b"probe") + b"\0\1\0", flags=2)


class RefusedError(Exception):
    """The service works, but does not accept the certificate."""


# All that a link raises.
LINK_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    asyncio.LimitOverrunError,
    msgspec.DecodeError,
    packets.ProtocolError,
    RefusedError,
    VsmgwError,
)


def cause_of(error: Exception) -> str:
    if isinstance(error, EOFError | ConnectionError):
        return "the connection was cut or refused"
    return str(error) or type(error).__name__


class Response(NamedTuple):
    """An answer over HTTP."""

    status: int
    body: bytes

    @property
    def problem(self) -> str:
        """What an answer that is no success says."""
        with suppress(msgspec.DecodeError, KeyError):
            return msgspec.json.decode(self.body, type=dict[str, str])["error"]
        return f"the answer has the status {self.status}"


class Link(ABC):
    """One open connection."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Known after the first ping, and only to a client with the probe's certificate.
        self.greeting: Greeting | None = None
        self._reader = reader
        self._writer = writer

    @abstractmethod
    async def ping(self) -> None:
        """Returns when the service has answered as it should."""

    async def ends_within(self, seconds: float) -> bool:
        """Waits so long, but not beyond the connection's end."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds) as limit:
                # A service sends nothing unasked, so this returns only when the connection ends.
                with suppress(OSError):
                    await self._reader.read(1)
        return not limit.expired()

    def close(self) -> None:
        self._writer.transport.abort()


class HttpLink(Link):
    """As little HTTP as our own services need."""

    async def ping(self) -> None:
        response = await self.request("GET", wire.PING_PATH)
        if response.status == HTTPStatus.FORBIDDEN:
            raise RefusedError(response.problem)
        if response.status != HTTPStatus.OK:
            raise ValueError(response.problem)
        self.greeting = _greeting_in(response.body)

    async def request(self, method: str, path: str, json: bytes = b"") -> Response:
        head = f"{method} {path} HTTP/1.1\r\nHost: vsmgw\r\n"
        if json:
            head += f"Content-Type: application/json\r\nContent-Length: {len(json)}\r\n"
        self._writer.write(f"{head}\r\n".encode() + json)
        answer_head = await self._reader.readuntil(b"\r\n\r\n")
        _version, status, headers = answer_head.lower().split(b" ", 2)
        _, _, from_length = headers.partition(b"content-length:")
        length, _, _ = from_length.partition(b"\r")
        body = await self._reader.readexactly(min(int(length), _MAX_BODY_BYTES))
        return Response(int(status), body)


class MqttLink(Link):
    """As little MQTT as our own hosts need."""

    _is_admitted = False

    async def ping(self) -> None:
        if not self._is_admitted:
            await self._log_in()
        self._writer.write(_PING)
        await self._receive(packets.PUBACK)

    async def _log_in(self) -> None:
        client_id = f"probe-{secrets.token_hex(4)}".encode()
        fields = _CONNECT_FIELDS + packets.prefixed(client_id)
        self._writer.write(packets.packet(packets.CONNECT, fields))
        connack = await self._receive(packets.CONNACK)
        _flags, reason = connack.take(2)
        if reason == Reason.NOT_AUTHORIZED:
            raise RefusedError("the connection was refused")
        if reason != Reason.SUCCESS:
            raise ValueError(f"the connection was refused with the code {reason:#x}")
        told = connack.properties(set(Property)).user
        self.greeting = _greeting_in(told.get(probing.GREETING.encode(), b""))
        self._is_admitted = True

    async def _receive(self, kind: int) -> packets.Fields:
        head = await self._reader.readexactly(2)
        # The top bit of a length's byte says that another follows.
        while head[-1] & 0x80 and len(head) < 5:
            head += await self._reader.readexactly(1)
        if head[0] >> 4 != kind:
            raise ConnectionResetError
        length = packets.Fields(head[1:]).varint()
        return packets.Fields(await self._reader.readexactly(min(length, _MAX_BODY_BYTES)))


class LinkKeeper:
    """The part of a probe that keeps a link between pings, whose end tells of a crash at once."""

    def __init__(self) -> None:
        self._link: Link | None = None

    async def idle(self, seconds: float) -> None:
        """Wait, but not beyond the connection's end."""
        if self._link is None:
            await asyncio.sleep(seconds)
        elif await self._link.ends_within(seconds):
            self.close()

    def close(self) -> None:
        if self._link is not None:
            self._link.close()
            self._link = None


def _greeting_in(data: bytes) -> Greeting | None:
    with suppress(msgspec.DecodeError):
        return msgspec.json.decode(data, type=Greeting)
    return None


async def link_to_concentrator(address: Address, context: ssl.SSLContext) -> HttpLink:
    streams = await asyncio.open_connection(
        *address, ssl=context, server_hostname=CONCENTRATOR_NAME
    )
    return HttpLink(*streams)


async def link_to(service_name: str, address: Address, context: ssl.SSLContext) -> Link:
    """The certificate must be that service's, whatever the address."""
    if service_name == CONCENTRATOR:
        return await link_to_concentrator(address, context)
    streams = await asyncio.open_connection(*address, ssl=context, server_hostname=service_name)
    return MqttLink(*streams)
