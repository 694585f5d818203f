"""One meter of the load generator: a minimal MQTT 3.1.1 publisher on a bare TLS socket.

A client library would be slower than the servers that it is meant to measure. TLS works on
buffers in memory, so that any number of acks cost one system call. On a socket, OpenSSL makes two
for each record.
"""

import select
import socket
import ssl
import struct
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from loadtests.load.series import Series
from vsmgw.formats import format_named
from vsmgw.mqtt import packets
from vsmgw.pki.tls import meter_context
from vsmgw.site.layout import Address

_CONNACK = packets.packet(packets.CONNACK, b"\0\0")
_PINGREQ = b"\xc0\0"
_PINGRESP = b"\xd0\0"
_PUBACK_HEAD = b"\x40\2"
_PUBACK = struct.Struct(">2sH")
_PUBACK_BYTES = _PUBACK.size
# At QoS 1, without and with the flag DUP.
_PUBLISH = 0x32
_PUBLISH_AGAIN = 0x3A
# MQTT gives a size in as few bytes as it can. No reading here needs three.
_ONE_BYTE_SIZES = 128
_SHORT_HEADER = struct.Struct("BB")
_LONG_HEADER = struct.Struct("BBB")
# The protocol's name, its level (3.1.1), and the flag for a clean session.
_CONNECT_HEAD = packets.prefixed(b"MQTT") + b"\4\2"
_LAST_PACKET_ID = 65535
_LONGEST_KEEP_ALIVE_S = 65535
# The most that a TLS record holds.
_READ_BYTES = 16384


class Credentials:
    """A meter's certificate and key, and its CA. They are loaded in the process that uses them."""

    def __init__(self, ca: Path, cert: Path, key: Path) -> None:
        self._files = (ca, cert, key)
        self._context: ssl.SSLContext | None = None

    def context(self) -> ssl.SSLContext:
        if self._context is None:
            self._context = meter_context(*self._files)
        return self._context

    def __reduce__(self) -> tuple[type["Credentials"], tuple[Path, Path, Path]]:
        return Credentials, self._files


class Poller:
    """The sockets of all clients. The event loop watches them as a single file."""

    def __init__(self) -> None:
        self.epoll = select.epoll()
        # By their sockets' descriptors.
        self.clients: dict[int, Client] = {}


class Meter(NamedTuple):
    """Who a meter is, where it connects to, and what it sends."""

    gateway: str
    id: str
    address: Address
    credentials: Credentials
    # Further addresses under the same name. Each new connection takes the next in turn.
    others: tuple[Address, ...] = ()
    format: str = "json"


class Client:
    """One meter's connection. The generator calls it whenever its socket is ready.

    Its methods raise OSError when the connection is lost. What was in flight is sent again.
    """

    __slots__ = (
        "_acks_heard",
        "_context",
        "_events",
        "_incoming",
        "_is_secure",
        "_keep_alive_s",
        "_next_address",
        "_next_reading",
        "_outgoing",
        "_pinged",
        "_poller",
        "_quiet_since",
        "_received",
        "_tls",
        "_topic",
        "_unsent",
        "acks_before_session",
        "connecting_since",
        "due",
        "meter",
        "number",
        "open",
        "sessions",
        "socket",
    )

    def __init__(
        self,
        meter: Meter,
        number: int,
        poller: Poller,
        keep_alive_s: int | None = None,
    ) -> None:
        self.meter = meter
        self.number = number
        self.socket: socket.socket | None = None
        # Whether it has an MQTT session.
        self.open = False
        self.connecting_since = 0.0
        # How many of its readings are due by now.
        self.due = 0
        self.sessions = 0
        self.acks_before_session = 0
        self._poller = poller
        self._context = meter.credentials.context()
        self._tls: ssl.SSLObject | None = None
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        # Whether the TLS handshake is over.
        self._is_secure = False
        self._events = 0
        self._topic = packets.prefixed(format_named(meter.format).topic_of(meter.id).encode())
        self._next_address = number
        self._next_reading = 0
        self._received = b""
        self._unsent = b""
        self._keep_alive_s = keep_alive_s or _LONGEST_KEEP_ALIVE_S
        self._pinged = False
        self._acks_heard = 0
        self._quiet_since = 0.0

    def rewind(self, reading: int) -> None:
        self._next_reading = reading

    def begin_session(self, acknowledged: int) -> None:
        """It goes on with its first reading that has no ack."""
        self.rewind(acknowledged)
        self.sessions += 1
        self.acks_before_session = acknowledged

    def _wait_for(self, events: int) -> None:
        if events == self._events or self.socket is None:
            return
        if self._events:
            self._poller.epoll.modify(self.socket, events)
        else:
            self._poller.epoll.register(self.socket, events)
            self._poller.clients[self.socket.fileno()] = self
        self._events = events

    def connect(self) -> None:
        addresses = (self.meter.address, *self.meter.others)
        host, port = addresses[self._next_address % len(addresses)]
        self._next_address += 1
        self.connecting_since = time.monotonic()
        self.socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Without lingering, a town's closed connections do not use up the local ports.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with suppress(BlockingIOError):
            self.socket.connect((host, port))
        self._wait_for(select.EPOLLOUT)

    def close(self) -> None:
        if self.socket is not None:
            if self._events:
                self._poller.epoll.unregister(self.socket)
                del self._poller.clients[self.socket.fileno()]
            self.socket.close()
        self.socket = None
        self._tls = None
        self._is_secure = False
        self.open = False
        self._pinged = False
        self._events = 0
        self._received = b""
        self._unsent = b""

    def _start_tls(self) -> ssl.SSLObject:
        assert self.socket is not None
        if code := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, "cannot connect")
        self._wait_for(select.EPOLLIN)
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        return self._context.wrap_bio(self._incoming, self._outgoing, server_hostname="localhost")

    def _connect_packet(self) -> bytes:
        client_id = packets.prefixed(self.meter.id.encode())
        fields = _CONNECT_HEAD + self._keep_alive_s.to_bytes(2) + client_id
        return packets.packet(packets.CONNECT, fields)

    def _await_connack(self) -> None:
        self._received += self._read()
        if len(self._received) < len(_CONNACK):
            return
        if self._received != _CONNACK:
            raise ConnectionRefusedError("the server refused the MQTT connection")
        self.open = True
        self._received = b""
        self._quiet_since = time.monotonic()

    def handshake(self) -> None:
        """One step towards `open`: from TCP through TLS and CONNECT to the CONNACK."""
        if self._is_secure:
            self._write(b"")
            self._await_connack()
            return
        if self._tls is None:
            self._tls = self._start_tls()
        else:
            self._receive()
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            self._write(b"")
        else:
            self._is_secure = True
            self._write(self._connect_packet())

    def _receive(self) -> None:
        assert self.socket is not None
        try:
            records = self.socket.recv(_READ_BYTES)
        except BlockingIOError:
            return
        if not records:
            raise ConnectionResetError("the server closed the connection")
        self._incoming.write(records)

    def _read(self) -> bytes:
        assert self._tls is not None
        self._receive()
        data = b""
        try:
            while self._incoming.pending:
                more = self._tls.read(_READ_BYTES)
                # The server has ended TLS. What it sent before still counts.
                if not more and not data:
                    raise ConnectionResetError("the server closed the connection")
                if not more:
                    break
                data += more
        except ssl.SSLWantReadError:
            pass
        return data

    def _write(self, data: bytes) -> None:
        """Also sends what TLS has to say, and what the socket had no room for before."""
        assert self._tls is not None and self.socket is not None
        while data:
            data = data[self._tls.write(data) :]
        records = self._unsent + self._outgoing.read()
        try:
            unsent = records[self.socket.send(records) :] if records else b""
        except BlockingIOError:
            unsent = records
        if unsent or self._unsent:
            self._unsent = unsent
            self._wait_for(select.EPOLLIN | select.EPOLLOUT if unsent else select.EPOLLIN)

    def keep_alive(self, now: float, acknowledged: int) -> None:
        """As paho does: a ping after one keep-alive of silence, and giving up after another.

        A timer calls this, so that an ack costs no look at the clock.
        """
        if acknowledged != self._acks_heard and not self._pinged:
            self._acks_heard = acknowledged
            self._quiet_since = now
        elif now - self._quiet_since >= self._keep_alive_s:
            if self._pinged:
                raise TimeoutError("no answer to a ping within the keep-alive")
            self._pinged = True
            self._quiet_since = now
            self._write(_PINGREQ)

    def _without_pingresp(self, data: bytes) -> bytes:
        for at in range(0, len(data), _PUBACK_BYTES):
            if data.startswith(_PINGRESP, at):
                self._pinged = False
                return data[:at] + data[at + len(_PINGRESP) :]
        return data

    def take_acks(self, acknowledged: int) -> int:
        """How many more readings are acknowledged. Acks out of order end the connection."""
        data = self._received + self._read()
        if self._pinged:
            data = self._without_pingresp(data)
        next_ack = _PUBACK.pack(_PUBACK_HEAD, acknowledged % _LAST_PACKET_ID + 1)
        if data == next_ack:
            self._received = b""
            return 1
        count, rest = divmod(len(data), _PUBACK_BYTES)
        self._received = data[-rest:] if rest else b""
        # For speed, only the last ack is looked at.
        last_id = (acknowledged + count - 1) % _LAST_PACKET_ID + 1
        last_ack = _PUBACK.pack(_PUBACK_HEAD, last_id)
        if count and not data.startswith(last_ack, _PUBACK_BYTES * (count - 1)):
            raise ConnectionAbortedError("the server's acks are out of order")
        return count

    def publish(self, series: Series, window: int) -> None:
        """Sends what is due, as far as the window allows."""
        meter = self.number
        topic = self._topic
        first = self._next_reading
        # This runs for every reading, and a call of `min` or `max` would show.
        end = series.acknowledged[meter] + window
        if end > self.due:
            end = self.due
        if first >= end:
            if self._unsent:
                self._write(b"")
            return
        publishes: list[bytes] = []
        sent = series.sent[meter]
        model = series.models[meter]
        schedule = series.schedule
        for reading in range(first, end):
            payload = model.payload(reading, schedule.due_us(meter, reading))
            size = len(topic) + 2 + len(payload)
            packet_id = reading % _LAST_PACKET_ID + 1
            head = _PUBLISH_AGAIN if reading < sent else _PUBLISH
            if size < _ONE_BYTE_SIZES:
                fixed_header = _SHORT_HEADER.pack(head, size)
            else:
                fixed_header = _LONG_HEADER.pack(head, size & 127 | 128, size >> 7)
            publishes += (fixed_header, topic, packet_id.to_bytes(2), payload)
        self._next_reading = end
        if end > sent:
            series.sent[meter] = end
        self._write(b"".join(publishes))
