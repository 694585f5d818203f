import asyncio

import pytest

from tests.gateway.lmn.host import MemoryHost
from tests.memory import FakeClock, MemoryJournal
from vsmgw.site.setup import create_site


@pytest.fixture
async def clock():
    with FakeClock() as clock:
        yield clock


@pytest.fixture
async def make_host(tmp_path, clock):
    """Makes a running host for two meters. Given an earlier host, it restarts that one."""
    hosts = []
    faults = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))

    async def make(earlier=None, *, max_group_bytes=1 << 20, coordinator=None, **settings):
        if earlier is None:
            # Without ticks, a message is handled before its `send` returns.
            settings["gateway"] = {"latency_ms": 0, **settings.get("gateway", {})}
            site = create_site(tmp_path / "site", 2, 1, settings=settings)
            journal = MemoryJournal(coordinator=coordinator)
        else:
            hosts.remove(earlier)
            await earlier.close()
            site = earlier.site
            journal = earlier.journal
        states = await journal.meter_states()
        hosts.append(MemoryHost(site, journal, states, clock, max_group_bytes))
        return hosts[-1]

    yield make
    for host in hosts:
        await host.close()
        await host.journal.close()
    assert faults == []


@pytest.fixture
async def host(make_host):
    return await make_host()
