"""The load generator as a meter that must find its own way past a silent server."""

import asyncio
import socket
import time
from contextlib import closing

import pytest

from loadtests import sites
from loadtests.faults.proxy import Proxy
from loadtests.load.checker import check_site, delivery_times
from loadtests.load.generator import Generator, meters_of
from loadtests.load.outages import OutageObserver
from loadtests.waiting import until
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.orchestrators import open_local_fleet
from vsmgw.service.lifecycle import cancel
from vsmgw.site.layout import Address


def make_fleet(folder, gateways, store=None):
    site = sites.make_site(folder / "site", Deployment("process"), gateways, store=store)
    return open_local_fleet(site)


@pytest.mark.slow
async def test_pings_keep_a_quiet_meter_and_silence_moves_it_to_the_next_address(tmp_path):
    fleet = make_fleet(tmp_path, 1)
    await fleet.up(print)
    proxy = Proxy(fleet.address("h1"), 150)
    try:
        with socket.create_server(("127.0.0.1", 0)) as mute:
            first = await proxy.listen("127.0.0.1")
            addresses = [first, Address(*mute.getsockname()), fleet.address("h1")]
            meters = meters_of(fleet.site, lambda _: addresses)
            with closing(Generator(meters, 1, keep_alive_s=2, connect_timeout_s=2)) as load:
                await load.connect()
                # The host would end a session without pings after 3 s, and the meter one whose
                # pings have no answer after 4 s.
                await asyncio.sleep(4.5)
                assert (load.reconnects, load.connected) == (0, 1)

                observer = OutageObserver(load, slow_s=3)
                loading = asyncio.create_task(load.run(20, 2))
                looking = asyncio.create_task(observer.run())
                await asyncio.sleep(1)
                # Its way to the host falls silent, and the host's goodbye cannot reach it.
                proxy.partitioned = True
                result = await loading
                await load.drain(40)
                await asyncio.sleep(0.1)
                await cancel([looking])
    finally:
        proxy.close()
        await fleet.down()
    assert result.acknowledged == sum(result.series.sent) > 30
    [outage] = observer.outages
    # Two keep-alives, and one connect timeout at the mute address.
    assert outage.reconnected and 5.5 < outage.end - outage.start < 10


async def test_on_postgresql_nothing_counts_as_forwarded_before_it_is(tmp_path, postgres):
    fleet = make_fleet(tmp_path, 2, store=postgres.url)
    try:
        await fleet.start("h1")
        meters = meters_of(fleet.site, fleet.address)
        with closing(Generator(meters, 1)) as load:
            await load.connect()
            observer = OutageObserver(load, slow_s=30)
            stop = asyncio.Event()
            loading = asyncio.create_task(load.run(50, stop))

            def served():
                counts = load.result.series.acknowledged if load.result else [0, 0]
                return all(
                    client.open and counts[client.number] > client.acks_before_session
                    for client in load.clients
                )

            # Only the second new connection is an outage.
            for step in (observer.reconnect_meters, load.reconnect, stop.set):
                assert await until(served, 30)
                observer.look(load.result.series, time.time())
                step()
            result = await loading
            await load.drain(30)
        assert sorted((each.meter, each.reconnected) for each in observer.outages) == [
            (0, True),
            (1, True),
        ]
        # A reading whose ack was cut off may be in the journal twice.
        assert await sites.backlog(fleet, ["h1"]) >= result.acknowledged > 0
        assert not await sites.forwarded(fleet, 0.2)
        assert check_site(fleet.site, result.series).lost == result.acknowledged

        started = time.time()
        await fleet.start("concentrator")
        assert await sites.forwarded(fleet)
        assert check_site(fleet.site, result.series).clean
        found = delivery_times(fleet.site, meters[0].id)
        assert len(found) == result.series.acknowledged[0] and found == sorted(found)
        assert all(due < started < stored for due, stored in found)
    finally:
        await fleet.call(sites.remove_site, fleet.site.root)
