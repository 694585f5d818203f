import asyncio
import time
from contextlib import suppress

import pytest

from loadtests.faults.proxy import Proxy
from vsmgw.site.layout import Address

MESSAGE = bytes(range(100))


class Link:
    """A client that has greeted an echo server through the proxy."""

    def __init__(self):
        self.received = bytearray()
        self.ended = asyncio.Event()

    async def echo(self, reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(1 << 16):
                self.received += data
                writer.write(data)
        writer.close()
        self.ended.set()

    async def ask(self, data):
        self.writer.write(data)
        return await self.reader.readexactly(len(data))


@pytest.fixture
async def link():
    link = Link()
    async with await asyncio.start_server(link.echo, "127.0.0.1", 0) as server:
        link.proxy = Proxy(Address(*server.sockets[0].getsockname()), len(MESSAGE))
        address = await link.proxy.listen("127.0.0.1")
        link.reader, link.writer = await asyncio.open_connection(*address)
        for _ in range(3):
            await link.ask(b"hello")
        link.received.clear()
        yield link
        link.writer.close()
        link.proxy.close()
        await link.ended.wait()


async def test_a_partition_holds_bytes_until_it_heals(link):
    link.proxy.partitioned = True
    asking = asyncio.create_task(link.ask(MESSAGE * 30_000))
    await asyncio.sleep(0.1)
    assert not link.received
    link.proxy.heal()
    assert await asking == MESSAGE * 30_000


async def test_a_delay_applies_both_ways(link):
    link.proxy.delay_s = 0.05
    began = time.monotonic()
    assert await link.ask(MESSAGE) == MESSAGE
    assert time.monotonic() - began >= 0.1 and link.proxy.effects["delay"] == 200


@pytest.mark.parametrize(("trap", "passed"), [("reset", 50), ("lost_reply", 100)])
async def test_a_trap_spares_probes_and_springs_once(link, trap, passed):
    link.proxy.trap = trap
    assert await link.ask(b"probe") == b"probe"
    with pytest.raises(ConnectionResetError):
        await link.ask(MESSAGE)
    await link.ended.wait()
    assert link.proxy.effects[trap] == passed and link.proxy.trap is None
    assert (b"probe" + MESSAGE[:passed]).startswith(link.received)


async def test_a_storm_cuts_every_client(link):
    assert link.proxy.reset_all() == 1
    with pytest.raises(ConnectionResetError):
        await link.reader.read()
