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
from vsmgw.mqtt import packets
from vsmgw.site.layout import Address

_CONNACK = packets.packet(packets.CONNACK, b"\0\0")
_PINGREQ, _PINGRESP = b"\xc0\0", b"\xd0\0"
_LONGEST_KEEP_ALIVE_S = 65535


class Meter(NamedTuple):
    gateway: str
    id: str
    address: Address
    context: ssl.SSLContext
    # Further addresses under the same name. Each new connection takes the next in turn.
    others: tuple[Address, ...] = ()


class Client:
    """Its methods raise OSError when the connection is lost. What was in flight is sent again."""

    __slots__ = (
        "_events",
        "_head",
        "_heard",
        "_keep_alive_s",
        "_next",
        "_pinged",
        "_quiet_since",
        "_received",
        "_selector",
        "_turn",
        "_unsent",
        "due",
        "meter",
        "number",
        "open",
        "resumed",
        "sessions",
        "since",
        "socket",
    )

    def __init__(
        self,
        meter: Meter,
        number: int,
        selector: selectors.BaseSelector,
        keep_alive_s: int | None = None,
    ) -> None:
        self.meter, self.number, self._selector = meter, number, selector
        self._head = packets.prefixed(f"meters/{meter.id}/readings".encode())
        self.socket: socket.socket | None = None
        # Whether it has a session, and since when it is trying for one.
        self.open, self.since = False, 0.0
        # How many of its readings are due by now, and which one goes out next.
        self.due = self._next = self._events = 0
        self._received = self._unsent = b""
        # How many sessions it has had, and how many acks it had when the last one began.
        self.sessions = self.resumed = 0
        self._turn, self._keep_alive_s = number, keep_alive_s or _LONGEST_KEEP_ALIVE_S
        self._pinged, self._heard, self._quiet_since = False, 0, 0.0

    def rewind(self, to: int) -> None:
        self._next = to

    def _watch(self, events: int) -> None:
        if events != self._events and self.socket is not None:
            (self._selector.modify if self._events else self._selector.register)(
                self.socket.fileno(), events, self
            )
            self._events = events

    def connect(self) -> None:
        addresses = (self.meter.address, *self.meter.others)
        host, port = addresses[self._turn % len(addresses)]
        self._turn += 1
        self.since = time.monotonic()
        self.socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Without lingering, a town's closed connections do not use up the local ports.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with suppress(BlockingIOError):
            self.socket.connect((host, port))
        self._watch(selectors.EVENT_WRITE)

    def close(self) -> None:
        if self.socket is not None:
            if self._events:
                self._selector.unregister(self.socket.fileno())
            self.socket.close()
        self.socket, self.open, self._pinged, self._events = None, False, False, 0
        self._received = self._unsent = b""

    def handshake(self) -> None:
        """One step towards `open`."""
        assert self.socket is not None
        if not isinstance(self.socket, ssl.SSLSocket):
            if code := self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, "cannot connect")
            self._selector.unregister(self.socket.fileno())
            self._events = 0
            self.socket = self.meter.context.wrap_socket(
                self.socket, server_hostname="localhost", do_handshake_on_connect=False
            )
            name = packets.prefixed(self.meter.id.encode())
            fields = packets.prefixed(b"MQTT") + b"\4\2" + self._keep_alive_s.to_bytes(2) + name
            self._unsent = packets.packet(packets.CONNECT, fields)
        try:
            if self._unsent:
                self.socket.do_handshake()
                self._write(b"")
                self._watch(selectors.EVENT_READ)
            elif len(self._received + (data := self._read())) >= len(_CONNACK):
                if self._received + data != _CONNACK:
                    raise ConnectionRefusedError("the server refused the MQTT connection")
                self.open, self._received, self._quiet_since = True, b"", time.monotonic()
            else:
                self._received += data
        except ssl.SSLWantReadError:
            self._watch(selectors.EVENT_READ)
        except ssl.SSLWantWriteError:
            self._watch(selectors.EVENT_WRITE)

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
            self._watch(selectors.EVENT_READ | (selectors.EVENT_WRITE if data else 0))

    def keep_alive(self, now: float, acknowledged: int) -> None:
        """As paho does: a ping after one keep-alive of silence, and giving up after another.

        A timer calls this, so that an ack costs no look at the clock.
        """
        if acknowledged != self._heard and not self._pinged:
            self._heard, self._quiet_since = acknowledged, now
        elif now - self._quiet_since >= self._keep_alive_s:
            if self._pinged:
                raise TimeoutError("no answer to a ping within the keep-alive")
            self._pinged, self._quiet_since = True, now
            self._write(_PINGREQ)

    def _without_pingresp(self, data: bytes) -> bytes:
        for at in range(0, len(data), 4):
            if data.startswith(_PINGRESP, at):
                self._pinged = False
                return data[:at] + data[at + len(_PINGRESP) :]
        return data

    def take_acks(self, acknowledged: int) -> int:
        """How many more readings are acknowledged. Acks out of order end the connection."""
        data = self._received + self._read()
        if self._pinged:
            data = self._without_pingresp(data)
        count, rest = divmod(len(data), 4)
        self._received = data[-rest:] if rest else b""
        last = b"\x40\2" + ((acknowledged + count - 1) % 65535 + 1).to_bytes(2)
        if count and not data.startswith(last, 4 * count - 4):
            raise ConnectionAbortedError("the server's acks are out of order")
        return count

    def publish(self, series: Series, window: int) -> None:
        meter, head = self.number, self._head
        first, end = self._next, min(self.due, series.acknowledged[meter] + window)
        if first >= end and not self._unsent:
            return
        parts = []
        for number in range(first, end):
            payload = series.payload(meter, number)
            # Every payload needs a length of two bytes.
            size, packet_id = len(head) + 2 + len(payload), number % 65535 + 1
            parts.append(
                b"\x32%c%c%b%c%c%b"
                % (size & 127 | 128, size >> 7, head, packet_id >> 8, packet_id & 255, payload)
            )
        self._next = max(first, end)
        if end > series.sent[meter]:
            series.sent[meter] = end
        self._write(b"".join(parts))
