"""The door and its replicas on real sockets, each on a loopback address of its own."""

import asyncio
import json
import random
import signal
import socket
import subprocess
from contextlib import AsyncExitStack, suppress

import pytest

from loadtests.ports import free_ports
from tests.rig import get
from tests.support import VSMGW, vsmgw
from vsmgw.balancer.pool import Timing
from vsmgw.balancer.routes import Route
from vsmgw.balancer.server import Balancer
from vsmgw.service import lifecycle

DOOR = "127.0.0.1"
QUICK = Timing(probe_s=0.02, stale_s=0.2, cut_s=0.4, connect_s=0.25, wait_s=10)
# Where nothing is to be given up, a loaded machine must not look like a silent replica.
PATIENT = QUICK._replace(stale_s=30, cut_s=60)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


class Replica(asyncio.DatagramProtocol):
    """Greets with its address, and leaves the rest to the test. With `answer` None it is silent."""

    def __init__(self, address):
        self.address, self.answer, self.probes = address, 200, 0
        self.accepted, self.packets = asyncio.Queue(), asyncio.Queue()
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
        self.accepted.put_nowait((reader, writer))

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
    def __init__(self, stack):
        self.port, self._stack = free_ports(3), stack
        self.a, self.b = self.replicas = Replica("127.0.0.2"), Replica("127.0.0.3")
        self.listed = {self.a.address, self.b.address}

    async def start(self, timing=PATIENT, room=100):
        route = Route("h1.", self.port + 1, (self.port,), (self.port,))
        self.door = Balancer([route], room, timing, self._resolve)
        (self.pool,) = self.door.pools
        task = asyncio.create_task(self.door.run(DOOR))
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
        reader, writer = await asyncio.open_connection(DOOR, self.port)
        # This also keeps the writer, which would close when it is collected.
        self._stack.callback(lambda: writer.transport.abort())
        return reader, writer

    async def link(self, client=None):
        """The replica that took it, the client's streams, and the replica's."""
        client = client or await self.connect()
        greeting = (await client[0].readline()).decode().strip()
        (replica,) = (each for each in self.replicas if each.address == greeting)
        return replica, client, await replica.accepted.get()

    async def takers(self, count):
        return [(await self.link())[0] for _ in range(count)]

    async def one_each(self):
        """The client's and the replica's streams, by replica."""
        return {replica: ends for replica, *ends in [await self.link(), await self.link()]}


@pytest.fixture
async def lab():
    async with AsyncExitStack() as stack:
        found = Lab(stack)
        for replica in found.replicas:
            await replica.start(stack, found.port)
        yield found


async def relays(one, other):
    for source, target in ((one, other), (other, one)):
        source[1].write(b"still here\n")
        if await target[0].readline() != b"still here\n":
            return False
    return True


async def test_bytes_pass_both_ways_at_once(lab):
    await lab.start()
    _, client, server = await lab.link()
    up, down = (random.Random(seed).randbytes(2 << 20) for seed in (1, 2))
    client[1].write(up)
    server[1].write(down)
    got = await asyncio.gather(server[0].readexactly(len(up)), client[0].readexactly(len(down)))
    assert got == [up, down]


@pytest.mark.parametrize("first", [0, 1], ids=["client", "replica"])
async def test_each_direction_ends_by_itself(lab, first):
    await lab.start()
    _, *ends = await lab.link()
    early, late = ends[first], ends[1 - first]
    early[1].write(b"question")
    early[1].write_eof()
    assert await late[0].read() == b"question"
    late[1].write(b"answer")
    late[1].close()
    assert await early[0].read() == b"answer"
    await until(lambda: lab.door.connections == 0)


async def test_a_half_closed_link_is_closed_once_it_is_quiet_but_an_idle_one_stays(lab):
    await lab.start(PATIENT._replace(half_closed_s=0.05))
    (_, *idle), (_, client, _) = await lab.link(), await lab.link()
    client[1].write_eof()
    assert await client[0].read() == b""
    assert lab.door.connections == 1 and await relays(*idle)


async def test_a_reset_frees_the_link(lab):
    await lab.start()
    _, client, server = await lab.link()
    linger = b"\1\0\0\0\0\0\0\0"
    client[1].get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    client[1].transport.abort()
    assert await server[0].read() == b"" and lab.door.connections == 0


async def test_a_reader_that_stalls_holds_its_sender_back_and_nobody_else(lab):
    await lab.start()
    _, client, server = await lab.link()
    # The kernel's buffers at the two outer ends hold some megabytes.
    chunk, most, sent = random.Random(1).randbytes(1 << 16), 1024, 0
    with suppress(TimeoutError):
        while sent < most:
            client[1].write(chunk)
            sent += 1
            await asyncio.wait_for(client[1].drain(), 0.2)
    assert sent < most / 4
    assert await relays(*(await lab.link())[1:])
    assert await server[0].readexactly(sent * len(chunk)) == chunk * sent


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
    assert [await reader.read() for reader, _ in links[lab.a]] == [b"", b""]
    assert await relays(*links[lab.b]) and (await lab.door.status()).figures["cut"] == 1
    lab.a.answer = 200
    await lab.until_ready(lab.a, lab.b)
    assert await lab.takers(1) == [lab.a]


async def test_a_replica_keeps_its_connections_while_it_is_unready_for_a_moment(lab):
    await lab.start()
    links = await lab.one_each()
    lab.a.answer, probes = 503, lab.a.probes
    await until(lambda: lab.a.probes > probes + 5)
    assert await lab.takers(2) == [lab.b] * 2 and await relays(*links[lab.a])


async def test_an_outage_of_all_replicas_cuts_nothing_nor_does_its_end(lab):
    await lab.start(timing := QUICK._replace(cut_s=1))
    links = await lab.one_each()
    lab.a.answer = lab.b.answer = 503
    await lab.until_ready()
    await asyncio.sleep(timing.cut_s * 1.1)
    assert (await lab.door.status()).unready == "no ready replica of h1"
    lab.a.answer = 200
    await lab.until_ready(lab.a)
    probes = lab.b.probes
    await until(lambda: lab.b.probes > probes + 1)
    lab.b.answer = 200
    await lab.until_ready(lab.a, lab.b)
    assert all([await relays(*ends) for ends in links.values()])
    assert (await lab.door.status()).unready is None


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
    await until(lambda: lab.door.connections)
    lab.b.answer = 200
    assert (await lab.link(client))[0] is lab.b


async def test_an_unready_replica_is_the_last_resort_and_then_a_client_is_turned_away(lab):
    await lab.start(PATIENT._replace(wait_s=0.8))
    lab.a.answer = lab.b.answer = 503
    lab.a.server.close()
    await lab.until_ready()
    assert await lab.takers(1) == [lab.b]
    lab.b.server.close()
    assert await (await lab.connect())[0].read() == b""
    figures = (await lab.door.status()).figures
    assert (figures["turned_away"], figures["connections"]) == (1, 1)


async def test_a_replica_that_leaves_dns_is_drained_and_forgotten(lab):
    await lab.start()
    links = await lab.one_each()
    lab.listed.remove(lab.a.address)
    await until(lambda: not lab.pool.replicas[lab.a.address].listed)
    assert await lab.takers(2) == [lab.b] * 2 and await relays(*links[lab.a])
    for _, writer in links[lab.a]:
        writer.close()
    await until(lambda: list(lab.pool.replicas) == [lab.b.address])


async def test_known_replicas_serve_while_dns_fails(lab):
    await lab.start()
    lab.listed, probes = set(), lab.a.probes
    await until(lambda: lab.a.probes > probes + 3)
    assert set(await lab.takers(2)) == {lab.a, lab.b}


async def test_a_full_door_lets_the_next_one_in_when_there_is_room(lab):
    await lab.start(room=2)
    links, third = await lab.one_each(), await lab.connect()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(third[0].readline(), 0.15)
    for _, writer in links[lab.a]:
        writer.close()
    assert (await lab.link(third))[0] is lab.a


async def test_packets_go_to_a_ready_replica(lab):
    await lab.start()
    lab.a.answer = 503
    await lab.until_ready(lab.b)
    packets = [bytes([n]) * 200 for n in range(8)]
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        for packet in packets:
            out.sendto(packet, (DOOR, lab.port))
    assert [await lab.b.packets.get() for _ in packets] == packets and lab.a.packets.empty()


async def test_the_command_relays_reports_and_stops_cleanly(lab):
    route, ops = f"{lab.a.address}:{lab.port + 1}={lab.port}", f"http://{DOOR}:{lab.port + 2}"
    command = [*VSMGW, "door", "--ops-port", str(lab.port + 2), route]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as door:
        try:
            await until(lambda: lab.a.probes > 0)
            _, client, server = await lab.link()
            assert await relays(client, server)
            page = await asyncio.to_thread(get, f"{ops}/metrics")
            assert "vsmgw_door_connections 1.0" in page and "vsmgw_door_ready 1.0" in page
        finally:
            door.send_signal(signal.SIGTERM)
        events = [json.loads(line)["event"] for line in door.stderr]
    assert door.returncode == 0 and events == ["starting", "replica is ready", "stopped"]
    assert await client[0].read() == b""


def test_a_port_in_use_is_one_line():
    with socket.create_server((DOOR, 0)) as taken:
        said = vsmgw("door", f"127.0.0.2:1={taken.getsockname()[1]}", code=2).stderr
    assert "the port is in use" in said.splitlines()[-1]
