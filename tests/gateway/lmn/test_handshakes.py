"""Real handshakes, with the contexts that a host uses."""

import asyncio
import socket
import ssl
from contextlib import ExitStack, suppress

import pytest

from vsmgw.gateway.lmn import handshakes
from vsmgw.pki import tls
from vsmgw.service import heap
from vsmgw.service.clock import SYSTEM_CLOCK
from vsmgw.site.setup import create_site


class Server:
    def __init__(self, site, listener):
        self.site = site
        self.address = listener.getsockname()
        self.on_p256 = tls.server_context(site.ca_cert, site.identity("h1"))
        self.on_x25519 = tls.x25519_context(site.ca_cert, site.identity("h1"))
        self.done = asyncio.Queue()
        self.handshakes = handshakes.Handshakes(
            [listener],
            self.on_p256,
            lambda: 100,
            self._end,
            self._fail,
            SYSTEM_CLOCK,
            self.on_x25519,
        )

    def _end(self, connection, _address):
        self.done.put_nowait(connection.context)
        connection.close()

    def _fail(self, cause, _detail, _address):
        self.done.put_nowait(cause)

    def client(self, make):
        context = make(self.site.ca_cert, *self.site.client("meter", "m-00001"))
        context.check_hostname = False
        return context

    async def outcome(self, context):
        """The context that served this client, or the cause of its failure."""
        with socket.create_connection(self.address, timeout=10) as plain, ExitStack() as stack:
            with suppress(OSError):
                stack.enter_context(await asyncio.to_thread(context.wrap_socket, plain))
            return await self.done.get()


@pytest.fixture
async def server(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        made = Server(create_site(tmp_path / "site"), listener)
        made.handshakes.listen()
        yield made
        made.handshakes.close()


async def test_only_a_client_of_tls_13_that_offers_x25519_gets_it(server):
    if server.on_x25519 is None:
        pytest.skip("this Python cannot set X25519")
    meter = server.client(tls.meter_context)
    assert await server.outcome(meter) is server.on_x25519
    assert await server.outcome(server.client(tls.client_context)) is server.on_p256
    pinned = server.client(tls.client_context)
    pinned.set_ecdh_curve("X25519")
    assert await server.outcome(pinned) is server.on_x25519
    meter.maximum_version = ssl.TLSVersion.TLSv1_2
    assert await server.outcome(meter) is server.on_p256


async def test_x25519_opens_neither_another_curve_nor_a_way_without_a_certificate(server):
    on_p384 = server.client(tls.meter_context)
    on_p384.set_ecdh_curve("secp384r1")
    assert await server.outcome(on_p384) == "tls"
    anonymous = ssl.create_default_context(cafile=server.site.ca_cert)
    anonymous.check_hostname = False
    assert await server.outcome(anonymous) == "tls"


async def test_the_heap_is_trimmed_once_after_a_storm(server, monkeypatch):
    loop = asyncio.get_running_loop()
    heap.trim()
    trims = asyncio.Queue()
    monkeypatch.setattr(heap, "trim", lambda: loop.call_soon_threadsafe(trims.put_nowait, None))
    monkeypatch.setattr(handshakes, "_STORM_HANDSHAKES", 1)
    # One that has sent half a record stays in progress while another comes and goes.
    with socket.create_connection(server.address) as stalled:
        stalled.sendall(b"\x16\x03\x01\x02\x00")
        for _ in range(2):
            await server.outcome(server.client(tls.meter_context))
        server.handshakes.sweep(SYSTEM_CLOCK.monotonic())
    assert await server.done.get() == "tls"
    server.handshakes.sweep(SYSTEM_CLOCK.monotonic())
    server.handshakes.sweep(SYSTEM_CLOCK.monotonic())
    await asyncio.wait_for(trims.get(), 10)
    await loop.shutdown_default_executor()
    assert trims.empty()
