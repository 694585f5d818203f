"""One meter of the load generator: a minimal MQTT 3.1.1 publisher on a bare TLS socket.

A client library would be slower than the servers that it is meant to measure.
"""

import selectors
import socket
import ssl
import struct
import time
from contextlib import suppress
from typing import NamedTuple

from loadtests.load.series import Series
from vsmgw.formats import format_named
from vsmgw.mqtt import packets
from vsmgw.site.layout import Address

_CONNACK = packets.packet(packets.CONNACK, b"\0\0")
_PINGREQ = b"\xc0\0"
_PINGRESP = b"\xd0\0"
_PUBACK_HEAD = b"\x40\2"
_PUBACK_BYTES = 4
# At QoS 1, without and with the flag DUP.
_PUBLISH = 0x32
_PUBLISH_AGAIN = 0x3A
# The protocol's name, its level (3.1.1), and the flag for a clean session.
_CONNECT_HEAD = packets.prefixed(b"MQTT") + b"\4\2"
_LAST_PACKET_ID = 65535
_LONGEST_KEEP_ALIVE_S = 65535


class Meter(NamedTuple):
    gateway: str
    id: str
    address: Address
    context: ssl.SSLContext
    # Further addresses under the same name. Each new connection takes the next in turn.
    others: tuple[Address, ...] = ()
    format: str = "json"


class Client:
    """One meter's connection. The generator calls it whenever its socket is ready.

    Its methods raise OSError when the connection is lost. What was in flight is sent again.
    """

    __slots__ = (
        "_acks_heard",
        "_events",
        "_keep_alive_s",
        "_next_address",
        "_next_reading",
        "_pinged",
        "_quiet_since",
        "_received",
        "_selector",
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
        selector: selectors.BaseSelector,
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
        self._selector = selector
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
            self._selector.modify(self.socket.fileno(), events, self)
        else:
            self._selector.register(self.socket.fileno(), events, self)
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
        self._wait_for(selectors.EVENT_WRITE)

    def close(self) -> None:
        if self.socket is not None:
            if self._events:
                self._selector.unregister(self.socket.fileno())
            self.socket.close()
        self.socket = None
        self.open = False
        self._pinged = False
        self._events = 0
        self._received = b""
        self._unsent = b""

    def _start_tls(self, plain: "socket.socket") -> ssl.SSLSocket:
        """Also queues the CONNECT packet, which goes out after the handshake."""
        if code := plain.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, "cannot connect")
        self._selector.unregister(plain.fileno())
        self._events = 0
        client_id = packets.prefixed(self.meter.id.encode())
        fields = _CONNECT_HEAD + self._keep_alive_s.to_bytes(2) + client_id
        self._unsent = packets.packet(packets.CONNECT, fields)
        return self.meter.context.wrap_socket(
            plain, server_hostname="localhost", do_handshake_on_connect=False
        )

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
        assert self.socket is not None
        if not isinstance(self.socket, ssl.SSLSocket):
            self.socket = self._start_tls(self.socket)
        try:
            if self._unsent:
                self.socket.do_handshake()
                self._write(b"")
                self._wait_for(selectors.EVENT_READ)
            else:
                self._await_connack()
        except ssl.SSLWantReadError:
            self._wait_for(selectors.EVENT_READ)
        except ssl.SSLWantWriteError:
            self._wait_for(selectors.EVENT_WRITE)

    def _read(self) -> bytes:
        try:
            data = self.socket.recv(16384)  # type: ignore[union-attr]
        except ssl.SSLWantReadError:
            return b""
        if not data:
            raise ConnectionResetError("the server closed the connection")
        return data

    def _write(self, data: bytes) -> None:
        data = self._unsent + data
        try:
            while data:
                data = data[self.socket.send(data) :]  # type: ignore[union-attr]
        except ssl.SSLWantWriteError:
            pass
        if data or self._unsent:
            self._unsent = data
            self._wait_for(selectors.EVENT_READ | (selectors.EVENT_WRITE if data else 0))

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
        count, rest = divmod(len(data), _PUBACK_BYTES)
        self._received = data[-rest:] if rest else b""
        # For speed, only the last ack is looked at.
        last_id = (acknowledged + count - 1) % _LAST_PACKET_ID + 1
        last_ack = _PUBACK_HEAD + last_id.to_bytes(2)
        if count and not data.startswith(last_ack, _PUBACK_BYTES * (count - 1)):
            raise ConnectionAbortedError("the server's acks are out of order")
        return count

    def publish(self, series: Series, window: int) -> None:
        """Sends what is due, as far as the window allows."""
        meter = self.number
        topic = self._topic
        first = self._next_reading
        end = min(self.due, series.acknowledged[meter] + window)
        if first >= end and not self._unsent:
            return
        publishes = []
        sent = series.sent[meter]
        for reading in range(first, end):
            payload = series.payload(meter, reading)
            size = len(topic) + 2 + len(payload)
            packet_id = reading % _LAST_PACKET_ID + 1
            head = _PUBLISH_AGAIN if reading < sent else _PUBLISH
            # Built in one step for speed. Its size always takes two bytes.
            publishes.append(
                b"%c%c%c%b%b%b"
                % (head, size & 127 | 128, size >> 7, topic, packet_id.to_bytes(2), payload)
            )
        self._next_reading = max(first, end)
        if end > sent:
            series.sent[meter] = end
        self._write(b"".join(publishes))
