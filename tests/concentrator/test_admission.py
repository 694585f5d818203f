"""Many large requests at once: who is read, who waits, and who is turned away."""

import asyncio
from contextlib import ExitStack, suppress

import msgspec
import pytest

from loadtests.ports import free_ports
from loadtests.studies import draining_hosts
from tests.support import VSMGW
from vsmgw.concentrator import admission
from vsmgw.concentrator.capacity import Capacity
from vsmgw.concentrator.server import Concentrator
from vsmgw.pki.tls import CONCENTRATOR_NAME, client_context, server_context
from vsmgw.protocol import wire
from vsmgw.service import client, connection_limits, https, listeners
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site
from vsmgw.storage.sqlite.reading_store import SqliteReadingStore

LARGE = wire.SMALL_REQUEST_BYTES + 1
WHOLE_ROOM = admission.ROOM_BYTES
RELAY = wire.RELAY_PATH.format(recipient="one")


class Request:
    """One request on a connection of its own, which the test sends piece by piece."""

    def __init__(self, reader, writer, body):
        self.reader = reader
        self.writer = writer
        self.body = body

    async def status(self):
        head = await asyncio.wait_for(self.reader.readuntil(b"\r\n\r\n"), 10)
        self.head = head.decode().lower()
        return int(head.split()[1])

    async def send_body(self):
        assert await self.status() == 100
        self.writer.write(self.body)
        await self.writer.drain()
        return self


class Served:
    """A concentrator in this process. Its store waits while `store_works` is clear."""

    def __init__(self, site, store):
        self.site = site
        self.store_works = asyncio.Event()
        self.store_works.set()
        # The journals of the requests that have reached the store.
        self.begun = []
        self.requests = []
        self._add = store.add
        store.add = self._held_add

    async def _held_add(self, covered, batches):
        self.begun.append(covered.journal)
        await self.store_works.wait()
        return await self._add(covered, batches)

    async def ask(self, party, size=LARGE, path=wire.PATH):
        """Sends the head of a request whose body has exactly this size."""
        site = self.site
        identity = site.client("admin", party) if party == "admin" else [site.identity(party)]
        streams = await asyncio.open_connection(
            *site.concentrator_listeners()["wan"],
            ssl=client_context(site.ca_cert, *identity),
            server_hostname=CONCENTRATOR_NAME,
        )
        fields = {"batches": [], "stretch": wire.JournalRange(party, 0, 0, True), "pad": b""}
        while excess := len(body := msgspec.msgpack.encode(fields)) - size:
            fields["pad"] = bytes(len(fields["pad"]) - excess)
        request = Request(*streams, body)
        self.requests.append(request)
        head = f"POST {path} HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n"
        request.writer.write(
            f"{head}Content-Length: {size}\r\nExpect: 100-continue\r\n\r\n".encode()
        )
        return request

    async def send(self, party, size=LARGE, path=wire.PATH):
        return await (await self.ask(party, size, path)).send_body()

    async def has_begun(self, count):
        async with asyncio.timeout(10):
            while len(self.begun) < count:
                await asyncio.sleep(0.005)

    async def fill_room(self):
        """With a request that the store keeps waiting."""
        self.store_works.clear()
        count = len(self.begun)
        request = await self.send("h1", WHOLE_ROOM)
        await self.has_begun(count + 1)
        return request

    async def settle(self):
        """Returns once the concentrator has seen what was sent before."""
        assert await (await self.ask("h1", 100, "/nothing")).status() == 100
        await asyncio.sleep(0.02)


class SilentRecipient:
    async def deliver(self, *_):
        await asyncio.Future()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    settings = {"network": {"base_port": free_ports(10)}}
    site = create_site(tmp_path_factory.mktemp("admission") / "site", 7, hosts=7, settings=settings)
    with provision(site) as provisioner:
        provisioner.add_party("recipient", "one", url="https://localhost:1/")
    return site


@pytest.fixture
async def served(site, tmp_path):
    store = SqliteReadingStore(tmp_path)
    served = Served(site, store)
    routes = Concentrator(SiteView(site, CONCENTRATOR), store).routes(SilentRecipient())
    tls = server_context(site.ca_cert, site.identity(CONCENTRATOR))
    with ExitStack() as stack:
        listener = stack.enter_context(
            listeners.listen(site.concentrator_listeners()["wan"], "wan")
        )
        async with https.serve(routes, [listener], tls, None, wire.MAX_REQUEST_BYTES):
            yield served
            served.store_works.set()
            for request in served.requests:
                request.writer.transport.abort()
            await asyncio.sleep(0.02)
    await store.close()


@pytest.mark.parametrize(
    ("party", "path"),
    [
        ("h2", wire.PATH),
        ("h2", wire.RESULTS_PATH),
        ("h2", wire.CALL_PATH),
        ("admin", "/api/commands"),
    ],
)
async def test_no_route_takes_a_large_body_without_room(served, monkeypatch, party, path):
    monkeypatch.setattr(admission, "ROOM_WAIT_S", 0.05)
    await served.fill_room()
    request = await served.ask(party, LARGE, path)
    assert await request.status() == 503
    assert "connection: close" in request.head
    assert "date: " in request.head


async def test_the_relay_has_room_of_its_own(served, monkeypatch):
    monkeypatch.setattr(admission, "ROOM_WAIT_S", 0.05)
    assert await (await served.ask("h1", WHOLE_ROOM, RELAY)).status() == 100
    assert await (await served.ask("h2", LARGE, RELAY)).status() == 503
    assert await (await served.send("h2")).status() == 200


async def test_a_small_request_passes_the_large_ones_that_wait(served):
    await served.fill_room()
    await served.ask("h2")
    await served.send("h3", 100)
    await served.has_begun(2)
    assert served.begun == ["h1", "h3"]


async def test_the_host_that_was_served_longest_ago_goes_first(served):
    for host in ("h3", "h2"):
        assert await (await served.send(host)).status() == 200
    await served.fill_room()
    waiting = [await served.ask(host, WHOLE_ROOM // 2 + 1) for host in ("h2", "h3", "h4")]
    await served.settle()
    served.store_works.set()
    await asyncio.gather(*(request.send_body() for request in waiting))
    await served.has_begun(6)
    assert served.begun[3:] == ["h4", "h3", "h2"]


async def test_a_repeated_request_takes_the_place_of_the_first(served):
    await served.fill_room()
    first = await served.ask("h2")
    await served.settle()
    second = await served.ask("h2")
    assert await first.status() == 503
    served.store_works.set()
    assert await (await second.send_body()).status() == 200


async def test_nothing_is_done_for_a_host_that_has_given_up(served):
    served.store_works.clear()
    for host in ("h1", "h2", "h3"):
        await served.send(host)
    await served.has_begun(admission.LARGE_WORKERS)
    gone = await served.send("h4")
    patient = await served.send("h5")
    await served.settle()
    gone.writer.transport.abort()
    await served.settle()
    served.store_works.set()
    assert await patient.status() == 200
    assert served.begun[3:] == ["h5"]


async def test_a_request_is_refused_before_its_host_would_give_up(served, monkeypatch):
    assert admission.ROOM_WAIT_S + admission.WORKER_WAIT_S < 20
    monkeypatch.setattr(admission, "WORKER_WAIT_S", 0.05)
    served.store_works.clear()
    for host in ("h1", "h2", "h3"):
        await served.send(host)
    await served.has_begun(admission.LARGE_WORKERS)
    assert await (await served.send("h4")).status() == 503


async def test_stalled_senders_make_way_and_a_slow_one_still_gets_through(served, monkeypatch):
    monkeypatch.setattr(admission, "PROMPT_S", 0)
    monkeypatch.setattr(admission, "_LOOK_EVERY_S", 0.01)
    stalled = []
    for host in ("h1", "h2", "h3", "h4", "h5"):
        stalled.append(await served.ask(host, WHOLE_ROOM))
        assert await stalled[-1].status() == 100
    assert await (await served.send("h6")).status() == 200
    assert await stalled[-1].status() == 503
    stalled[0].writer.write(stalled[0].body)
    assert await stalled[0].status() == 200


async def test_a_silent_sender_and_an_oversized_one_are_told_so(served, monkeypatch):
    monkeypatch.setattr(admission, "SILENCE_S", 0.05)
    silent = await served.ask("h1")
    assert [await silent.status(), await silent.status()] == [100, 408]
    assert await (await served.ask("h1", wire.MAX_REQUEST_BYTES + 1)).status() == 413


async def test_an_idle_connection_makes_way_before_one_that_waits(served, monkeypatch):
    monkeypatch.setattr(connection_limits, "MAX_CONNECTIONS", 2)
    oldest = await served.ask("h1")
    idle = await served.send("h2", 100)
    assert await idle.status() == 200
    await served.ask("h3")
    with suppress(ConnectionError):
        await asyncio.wait_for(idle.reader.read(), 10)
    assert await (await oldest.send_body()).status() == 200


async def test_a_host_sends_no_large_body_in_vain_and_waits_only_so_long(served, monkeypatch):
    site = served.site
    url = site.concentrator_url(site.registry()) + wire.PATH
    covered = wire.JournalRange("h2", 0, 0, True)
    data = msgspec.msgpack.encode({"batches": [], "stretch": covered, "pad": bytes(1 << 20)})
    pieces = client._pieces
    sent = []

    async def counted(*args):
        async for piece in pieces(*args):
            sent.append(piece)
            yield piece

    monkeypatch.setattr(client, "_pieces", counted)
    await served.fill_room()
    async with client.connect(client_context(site.ca_cert, site.identity("h2"))) as session:
        for module, limit, cause in [
            (client, "ANSWER_S", "Timeout"),
            (admission, "ROOM_WAIT_S", "503.*busy"),
        ]:
            with monkeypatch.context() as patch, pytest.raises(client.UplinkError, match=cause):
                patch.setattr(module, limit, 0.05)
                await session.post(url, CONCENTRATOR_NAME, data, {})
        assert not sent
        served.store_works.set()
        await session.post(url, CONCENTRATOR_NAME, data, {})
    assert b"".join(sent) == data


async def test_a_waiter_that_is_cancelled_keeps_nothing():
    capacity = Capacity(2)
    assert capacity.take_now(5)
    served, unserved = (asyncio.create_task(capacity.take(2, 10)) for _ in range(2))
    await asyncio.sleep(0)
    capacity.give_back(5)
    served.cancel()
    unserved.cancel()
    await asyncio.wait([served, unserved])
    assert not capacity.has_waiters
    assert capacity.take_now(2)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
async def test_a_hundred_hosts_that_send_unasked_take_bounded_memory(store, tmp_path, request):
    url = request.getfixturevalue("postgres").url if store == "postgres" else None
    site = await asyncio.to_thread(draining_hosts.make_site, tmp_path / "site", 100, url)
    seen = await draining_hosts.measure(site, list(VSMGW), eager=True, seconds=120, pages=12)
    assert seen.pages.total() >= 12
    # Their pages alone are 300 MiB.
    assert seen.peak_mib < 280
