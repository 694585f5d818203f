"""A busy host's requests over a WebSocket, against a real concentrator."""

import asyncio
from contextlib import asynccontextmanager

import msgspec
import pytest

from tests.concentrator.test_server import batch
from tests.gateway.helpers import new_meter, stored, values
from vsmgw.concentrator.streams import MAX_STREAMS
from vsmgw.gateway.forwarding import stream
from vsmgw.gateway.forwarding.stream import BUSY_REQUESTS, RequestStream
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.metering.times import now_us
from vsmgw.pki.tls import CONCENTRATOR_NAME, client_context
from vsmgw.protocol import wire
from vsmgw.service import client
from vsmgw.service.client import UplinkError
from vsmgw.service.clock import SYSTEM_CLOCK
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.provisioning import provision

EMPTY = wire.Request([])


@pytest.fixture(autouse=True)
def stays_busy(monkeypatch):
    """However slow the machine is."""
    monkeypatch.setattr(stream, "_BUSY_GAP_S", float("inf"))


class Host:
    """An uplink that has become busy, with a count of what it has posted since."""

    def __init__(self, rig, session):
        self.session = session
        self.uplink = Uplink(SiteView(rig.site, "h1"), session)
        self.url = rig.site.concentrator_url(rig.site.registry())
        self.posts = 0
        post = session.post

        async def counted(*arguments):
            self.posts += 1
            return await post(*arguments)

        session.post = counted


@asynccontextmanager
async def busy_host(rig):
    async with client.connect(client_context(rig.site.ca_cert, rig.site.identity("h1"))) as session:
        host = Host(rig, session)
        for _ in range(BUSY_REQUESTS):
            await host.uplink.batches(EMPTY)
        assert host.posts == BUSY_REQUESTS
        host.posts = 0
        yield host


async def test_small_requests_go_by_the_stream_and_are_checked_like_any(shared):
    meter = new_meter(shared)
    forged = msgspec.structs.replace(batch(shared, meter), signature=b"")
    async with busy_host(shared) as host:
        times_us = []
        host.session.on_time = times_us.append
        response = await host.uplink.batches(wire.Request([forged, batch(shared, meter)]))
        assert (response.refused, host.posts) == ({0: "bad_signature"}, 0)
        assert times_us == [pytest.approx(now_us(), abs=60 * 10**6)]
        large = await host.uplink.batches(wire.Request([forged] * 2000))
        await host.uplink.batches(EMPTY)
        assert (len(large.refused), host.posts) == (2000, 1)
    assert values(stored(shared, meter)) == [5]


async def test_a_host_that_is_no_longer_busy_gives_its_stream_up(shared, monkeypatch):
    async with busy_host(shared) as host:
        await host.uplink.batches(EMPTY)
        monkeypatch.setattr(stream, "_BUSY_GAP_S", 0)
        await host.uplink.batches(EMPTY)
        assert host.posts == 1


async def test_a_restart_costs_one_stream_and_a_revoked_host_is_told_why(make_rig):
    rig = make_rig(1).start("concentrator")
    async with busy_host(rig) as host:
        await host.uplink.batches(EMPTY)
        await asyncio.to_thread(rig.stop, "concentrator")
        await asyncio.to_thread(rig.start, "concentrator")
        for _ in range(BUSY_REQUESTS + 5):
            await host.uplink.batches(EMPTY)
        assert host.posts == BUSY_REQUESTS + 1
        with provision(rig.site) as provisioner:
            provisioner.registry.hosts["h1"].cert.serials.clear()
        with pytest.raises(UplinkError, match=r"answers 403.*revoked"):
            await host.uplink.batches(EMPTY)


async def test_without_the_route_it_posts_and_seldom_tries_again(shared, monkeypatch):
    monkeypatch.setattr(wire, "STREAM_PATH", "/v1/none")
    async with busy_host(shared) as host:
        tries = []
        open_socket = host.session.open_socket
        host.session.open_socket = lambda *where: tries.append(where) or open_socket(*where)
        for _ in range(2 * BUSY_REQUESTS):
            await host.uplink.batches(EMPTY)
        assert (host.posts, len(tries)) == (2 * BUSY_REQUESTS, 1)


async def test_streams_are_limited_in_number_and_in_the_size_of_a_message(make_rig):
    rig = make_rig(1).start("concentrator")
    url = rig.site.concentrator_url(rig.site.registry()) + wire.STREAM_PATH
    tls = client_context(rig.site.ca_cert, rig.site.identity("h1"))
    async with client.connect(tls) as session:
        sockets = [await session.open_socket(url, CONCENTRATOR_NAME) for _ in range(MAX_STREAMS)]
        assert all(sockets)
        assert await session.open_socket(url, CONCENTRATOR_NAME) is None
        too_large = wire.Request([], notice="x" * wire.SMALL_REQUEST_BYTES)
        for socket, data in zip(
            sockets, (msgspec.msgpack.encode(too_large), b"\xc1"), strict=False
        ):
            assert await stream._exchange(socket, data) is None
        assert await stream._exchange(sockets[2], msgspec.msgpack.encode(EMPTY))


async def test_a_late_answer_is_never_taken_for_the_next_request_s(shared, monkeypatch):
    monkeypatch.setattr(stream, "BUSY_REQUESTS", 0)
    async with client.connect(
        client_context(shared.site.ca_cert, shared.site.identity("h1"))
    ) as session:
        url = shared.site.concentrator_url(shared.site.registry()) + wire.STREAM_PATH
        requests = RequestStream(session, url, CONCENTRATOR_NAME, SYSTEM_CLOCK)
        ranges = [wire.JournalRange(f"late {upto}", 0, upto, True) for upto in (1, 2)]
        first, second = (msgspec.msgpack.encode(wire.Request([], each)) for each in ranges)
        with monkeypatch.context() as patch, pytest.raises(UplinkError, match="no answer"):
            patch.setattr(stream, "ANSWER_S", 0)
            await requests.ask(first)
        assert msgspec.msgpack.decode(await requests.ask(second))["position"] == 2
