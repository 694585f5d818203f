"""The balancer and its replicas on real sockets, each on a loopback address of its own."""

import asyncio
import json
import random
import signal
import socket
import subprocess
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple

import pytest

from loadtests.ports import free_ports
from tests.rig import get
from tests.support import VSMGW, vsmgw
from vsmgw.balancer.pool import Timing
from vsmgw.balancer.routes import Route
from vsmgw.balancer.server import Balancer
from vsmgw.service import lifecycle

BALANCER = "127.0.0.1"
QUICK = Timing(probe_s=0.02, stale_s=0.2, cut_s=0.4, connect_s=0.25, wait_s=10)
# Where nothing is to be given up, a loaded machine must not look like a silent replica.
PATIENT = QUICK._replace(stale_s=30, cut_s=60)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


class End(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter


class Linked(NamedTuple):
    """A connection through the balancer: the replica that took it, and its two outer ends."""

    replica: "Replica"
    client: End
    server: End

    @property
    def ends(self):
        return self.client, self.server

    async def relays(self):
        for source, target in (self.ends, reversed(self.ends)):
            source.writer.write(b"still here\n")
            if await target.reader.readline() != b"still here\n":
                return False
        return True

    def close(self):
        for end in self.ends:
            end.writer.close()


class Replica(asyncio.DatagramProtocol):
    """Greets with its address, and leaves the rest to the test. With `answer` None it is silent."""

    def __init__(self, address):
        self.address = address
        self.answer = 200
        self.probes = 0
        self.accepted = asyncio.Queue()
        self.packets = asyncio.Queue()
        self._writers = []

    async def start(self, stack, port):
        self.server = await asyncio.start_server(self._greet, self.address, port)
        ops = await asyncio.start_server(self._probed, self.address, port + 1)
        loop = asyncio.get_running_loop()
        udp, _ = await loop.create_datagram_endpoint(lambda: self, (self.address, port))
        stack.callback(lambda: [each.close() for each in (self.server, ops, udp, *self._writers)])

    def _greet(self, reader, writer):
        self._writers.append(writer)
        writer.write(f"{self.address}\n".encode())
        self.accepted.put_nowait(End(reader, writer))

    async def _probed(self, reader, writer):
        self._writers.append(writer)
        with suppress(OSError, EOFError, asyncio.CancelledError):
            await reader.readuntil(b"\r\n\r\n")
            self.probes += 1
            if self.answer is not None:
                writer.write(b"HTTP/1.0 %d X\r\n\r\n" % self.answer)
                writer.close()

    def datagram_received(self, data, _):
        self.packets.put_nowait(data)


class Lab:
    """A balancer in front of the replicas `a` and `b`. `listed` stands in for DNS."""

    def __init__(self, stack):
        self.port = free_ports(3)
        self.a = Replica("127.0.0.2")
        self.b = Replica("127.0.0.3")
        self.replicas = (self.a, self.b)
        self._stack = stack
        self.listed = {self.a.address, self.b.address}

    async def start(self, timing=PATIENT, max_connections=100):
        route = Route("h1.", self.port + 1, (self.port,), (self.port,))
        self.balancer = Balancer([route], max_connections, timing, self._resolve)
        (self.pool,) = self.balancer.pools
        task = asyncio.create_task(self.balancer.run(BALANCER))
        self._stack.push_async_callback(lifecycle.cancel, [task])
        await self.until_ready(*self.replicas)

    async def _resolve(self, _name):
        if not self.listed:
            raise socket.gaierror
        return set(self.listed)

    async def until_ready(self, *replicas):
        wanted = {each.address for each in replicas}
        await until(lambda: {each.address for each in self.pool.ready()} == wanted)

    async def connect(self):
        reader, writer = await asyncio.open_connection(BALANCER, self.port)
        # This also keeps the writer, which would close when it is collected.
        self._stack.callback(lambda: writer.transport.abort())
        return End(reader, writer)

    async def link(self, client=None):
        client = client or await self.connect()
        greeting = (await client.reader.readline()).decode().strip()
        (replica,) = (each for each in self.replicas if each.address == greeting)
        return Linked(replica, client, await replica.accepted.get())

    async def takers(self, count):
        return [(await self.link()).replica for _ in range(count)]

    async def one_each(self):
        """One connection to each replica, by replica."""
        links = [await self.link(), await self.link()]
        return {link.replica: link for link in links}


@pytest.fixture
async def lab():
    async with AsyncExitStack() as stack:
        found = Lab(stack)
        for replica in found.replicas:
            await replica.start(stack, found.port)
        yield found


async def test_bytes_pass_both_ways_at_once(lab):
    await lab.start()
    _, client, server = await lab.link()
    up, down = (random.Random(seed).randbytes(2 << 20) for seed in (1, 2))
    client.writer.write(up)
    server.writer.write(down)
    got = await asyncio.gather(
        server.reader.readexactly(len(up)), client.reader.readexactly(len(down))
    )
    assert got == [up, down]


@pytest.mark.parametrize("first", ["client", "server"])
async def test_each_direction_ends_by_itself(lab, first):
    await lab.start()
    link = await lab.link()
    early, late = link.ends if first == "client" else reversed(link.ends)
    early.writer.write(b"question")
    early.writer.write_eof()
    assert await late.reader.read() == b"question"
    late.writer.write(b"answer")
    late.writer.close()
    assert await early.reader.read() == b"answer"
    await until(lambda: lab.balancer.connections == 0)


async def test_a_half_closed_link_is_closed_once_it_is_quiet_but_an_idle_one_stays(lab):
    await lab.start(PATIENT._replace(half_closed_s=0.05))
    idle = await lab.link()
    client = (await lab.link()).client
    client.writer.write_eof()
    assert await client.reader.read() == b""
    assert lab.balancer.connections == 1 and await idle.relays()


async def test_a_reset_frees_the_link(lab):
    await lab.start()
    _, client, server = await lab.link()
    linger = b"\1\0\0\0\0\0\0\0"
    client.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    client.writer.transport.abort()
    assert await server.reader.read() == b"" and lab.balancer.connections == 0


async def test_a_reader_that_stalls_holds_its_sender_back_and_nobody_else(lab):
    await lab.start()
    _, client, server = await lab.link()
    # The kernel's buffers at the two outer ends hold some megabytes.
    chunk = random.Random(1).randbytes(1 << 16)
    most = 1024
    sent = 0
    with suppress(TimeoutError):
        while sent < most:
            client.writer.write(chunk)
            sent += 1
            await asyncio.wait_for(client.writer.drain(), 0.2)
    assert sent < most / 4
    other = await lab.link()
    assert await other.relays()
    assert await server.reader.readexactly(sent * len(chunk)) == chunk * sent


async def test_connections_are_shared_evenly(lab):
    await lab.start()
    assert (await lab.takers(10)).count(lab.a) == 5


@pytest.mark.parametrize("answer", [503, None], ids=["unready", "silent"])
async def test_a_failing_replica_is_avoided_then_cut_and_may_return(lab, answer):
    await lab.start(QUICK)
    links = await lab.one_each()
    lab.a.answer = answer
    await lab.until_ready(lab.b)
    assert await lab.takers(3) == [lab.b] * 3
    assert [await reader.read() for reader, _ in links[lab.a].ends] == [b"", b""]
    assert await links[lab.b].relays() and (await lab.balancer.status()).figures["cut"] == 1
    lab.a.answer = 200
    await lab.until_ready(lab.a, lab.b)
    assert await lab.takers(1) == [lab.a]


async def test_a_replica_keeps_its_connections_while_it_is_unready_for_a_moment(lab):
    await lab.start()
    links = await lab.one_each()
    lab.a.answer = 503
    probes = lab.a.probes
    await until(lambda: lab.a.probes > probes + 5)
    assert await lab.takers(2) == [lab.b] * 2 and await links[lab.a].relays()


async def test_an_outage_of_all_replicas_cuts_nothing_nor_does_its_end(lab):
    timing = QUICK._replace(cut_s=1)
    await lab.start(timing)
    links = await lab.one_each()
    lab.a.answer = lab.b.answer = 503
    await lab.until_ready()
    await asyncio.sleep(timing.cut_s * 1.1)
    assert (await lab.balancer.status()).unready == "no ready replica of h1"
    lab.a.answer = 200
    await lab.until_ready(lab.a)
    probes = lab.b.probes
    await until(lambda: lab.b.probes > probes + 1)
    lab.b.answer = 200
    await lab.until_ready(lab.a, lab.b)
    assert all([await link.relays() for link in links.values()])
    assert (await lab.balancer.status()).unready is None


async def test_a_refused_connect_goes_to_the_other_replica(lab):
    await lab.start()
    lab.a.server.close()
    assert await lab.takers(4) == [lab.b] * 4


async def test_a_connect_without_an_answer_goes_to_the_other_replica(lab):
    await lab.start(PATIENT._replace(connect_s=0.05))
    lab.a.server.close()
    # The kernel drops what arrives at a listener whose queue is full.
    place = (lab.a.address, lab.port)
    with socket.create_server(place, backlog=0), socket.create_connection(place):
        assert await lab.takers(3) == [lab.b] * 3


async def test_a_client_waits_for_a_replica(lab):
    await lab.start()
    lab.a.answer = lab.b.answer = 503
    await lab.until_ready()
    client = await lab.connect()
    await until(lambda: lab.balancer.connections)
    lab.b.answer = 200
    assert (await lab.link(client)).replica is lab.b


async def test_an_unready_replica_is_the_last_resort_and_then_a_client_is_turned_away(lab):
    await lab.start(PATIENT._replace(wait_s=0.8))
    lab.a.answer = lab.b.answer = 503
    lab.a.server.close()
    await lab.until_ready()
    assert await lab.takers(1) == [lab.b]
    lab.b.server.close()
    assert await (await lab.connect()).reader.read() == b""
    figures = (await lab.balancer.status()).figures
    assert (figures["turned_away"], figures["connections"]) == (1, 1)


async def test_a_replica_that_leaves_dns_is_drained_and_forgotten(lab):
    await lab.start()
    links = await lab.one_each()
    lab.listed.remove(lab.a.address)
    await until(lambda: not lab.pool.replicas[lab.a.address].is_listed)
    assert await lab.takers(2) == [lab.b] * 2 and await links[lab.a].relays()
    links[lab.a].close()
    await until(lambda: list(lab.pool.replicas) == [lab.b.address])


async def test_known_replicas_serve_while_dns_fails(lab):
    await lab.start()
    lab.listed = set()
    probes = lab.a.probes
    await until(lambda: lab.a.probes > probes + 3)
    assert set(await lab.takers(2)) == {lab.a, lab.b}


async def test_a_full_balancer_lets_the_next_one_in_when_there_is_room(lab):
    await lab.start(max_connections=2)
    links = await lab.one_each()
    third = await lab.connect()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(third.reader.readline(), 0.15)
    links[lab.a].close()
    assert (await lab.link(third)).replica is lab.a


async def test_packets_go_to_a_ready_replica(lab):
    await lab.start()
    lab.a.answer = 503
    await lab.until_ready(lab.b)
    packets = [bytes([n]) * 200 for n in range(8)]
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        for packet in packets:
            out.sendto(packet, (BALANCER, lab.port))
    assert [await lab.b.packets.get() for _ in packets] == packets and lab.a.packets.empty()


async def test_the_command_relays_reports_and_stops_cleanly(lab):
    route = f"{lab.a.address}:{lab.port + 1}={lab.port}"
    ops = f"http://{BALANCER}:{lab.port + 2}"
    command = [*VSMGW, "door", "--ops-port", str(lab.port + 2), route]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            await until(lambda: lab.a.probes > 0)
            link = await lab.link()
            assert await link.relays()
            page = await asyncio.to_thread(get, f"{ops}/metrics")
            assert "vsmgw_door_connections 1.0" in page and "vsmgw_door_ready 1.0" in page
        finally:
            process.send_signal(signal.SIGTERM)
        events = [json.loads(line)["event"] for line in process.stderr]
    assert process.returncode == 0 and events == ["starting", "replica is ready", "stopped"]
    assert await link.client.reader.read() == b""


def test_a_port_in_use_is_one_line():
    with socket.create_server((BALANCER, 0)) as taken:
        said = vsmgw("door", f"127.0.0.2:1={taken.getsockname()[1]}", code=2).stderr
    assert "the port is in use" in said.splitlines()[-1]
