"""The LMN side on a journal in memory and a fake clock, with socket pairs in place of TLS."""

import asyncio
import socket
import ssl
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

from cryptography import x509

from tests.mqtt.client import connect, puback, publish
from vsmgw.gateway.lmn.committer import Committer
from vsmgw.gateway.lmn.intake import Intake
from vsmgw.gateway.lmn.listener import Lmn
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.gateway.metrics import Stats
from vsmgw.gateway.pace import Pace
from vsmgw.metering import body
from vsmgw.service import lifecycle

METER = "m-00001"
NEIGHBOUR = "m-00002"


def acks(first, last):
    return b"".join(map(puback, range(first, last + 1)))


class PlainTls(socket.socket):
    """The server's end of a socket pair, which answers as an SSLSocket after its handshake."""

    def __init__(self, end, certificate):
        super().__init__(fileno=end.detach())
        self.setblocking(False)
        self._certificate = certificate
        verify_mode = ssl.CERT_REQUIRED if certificate else ssl.CERT_NONE
        self.context = SimpleNamespace(verify_mode=verify_mode)

    def getpeercert(self):
        return self._certificate

    def read(self, size):
        try:
            return self.recv(size)
        except BlockingIOError:
            raise ssl.SSLWantReadError from None

    def write(self, data):
        try:
            return self.send(data)
        except BlockingIOError:
            raise ssl.SSLWantWriteError from None

    def unwrap(self):
        pass


def peer_certificate(site, role, name):
    pem = Path(site.credentials(role, name)["cert"]).read_bytes()
    certificate = x509.load_pem_x509_certificate(pem)
    return {
        "subject": [[("organizationalUnitName", role), ("commonName", name)]],
        "serialNumber": f"{certificate.serial_number:x}",
        "notAfter": f"{certificate.not_valid_after_utc:%b %d %H:%M:%S %Y} GMT",
    }


class Client:
    """A meter's end. What it sends is handled as far as it can be before the call returns."""

    def __init__(self, end, name, clock):
        self.socket = end
        self.socket.setblocking(False)
        self.name = name
        self.version = 4
        self._clock = clock

    async def send(self, data):
        self.socket.sendall(data)
        await self._clock.advance()

    async def publish(self, payloads, topic="readings", first=1, **options):
        if "/" not in topic:
            topic = f"meters/{self.name}/{topic}"
        packets = [
            publish(topic, payload, number, version=self.version, **options)
            for number, payload in enumerate(payloads, first)
        ]
        await self.send(b"".join(packets))

    def received(self):
        """All that has come since the last call."""
        data = b""
        with suppress(BlockingIOError, ConnectionError):
            while more := self.socket.recv(1 << 16):
                data += more
        return data

    def is_closed(self):
        self.received()
        try:
            return self.socket.recv(1) == b""
        except BlockingIOError:
            return False


class MemoryHost:
    """Wired as a gateway host wires it."""

    def __init__(self, site, journal, stored_states, clock, max_group_bytes):
        self.site = site
        self.journal = journal
        self.stats = Stats()
        self.view = lifecycle.SiteView(site, "h1")
        self.meters = MeterStates(self.view, stored_states, clock)
        self.committer = Committer(journal, self.stats, max_group_bytes, lambda: None, clock)
        intake = Intake(self.view, self.meters, {}, self.stats, clock)
        self.lmn = Lmn(
            self.view,
            intake,
            self.committer,
            self.stats,
            10_000,
            Pace(site.config.gateway.latency_ms),
            clock,
        )
        self.lmn.start([])
        self._clock = clock
        self._clients = []
        self._tasks = [
            asyncio.create_task(self.committer.run(self.lmn)),
            asyncio.create_task(self.lmn.sweep()),
        ]

    def open(self, name=METER, role="meter"):
        """A connection that has sent nothing yet. Without a name, it has no certificate."""
        client_end, server_end = socket.socketpair()
        certificate = name and peer_certificate(self.site, role, name)
        self.lmn.serve(PlainTls(server_end, certificate), "192.0.2.1")
        self._clients.append(Client(client_end, name, self._clock))
        return self._clients[-1]

    async def connect(self, name=METER, role="meter", version=4, **options):
        client = self.open(name, role)
        client.version = version
        await client.send(connect(version, **options))
        head, _, _, return_code, *_ = client.received()
        assert (head, return_code) == (0x20, 0)
        return client

    def values(self, meter=METER):
        """The energy of each reading of that meter in the journal."""
        return [
            int(body.unpack(time_us, data).values["1-0:1.8.0"].value)
            for _, its_meter, time_us, data in self.journal.entries
            if its_meter == meter
        ]

    def refusals(self):
        return dict(+self.stats.turned_away.by_cause)

    async def close(self):
        for task in self._tasks:
            assert not task.done() or task.cancelled(), task.exception()
        await lifecycle.cancel(self._tasks)
        self.lmn.close()
        for client in self._clients:
            client.socket.close()
