"""The load generator as a meter that must find its own way past a silent server."""

import asyncio
import socket
from contextlib import closing

from loadtests import stage
from loadtests.faults.proxy import Proxy
from loadtests.load.generator import Generator, meters_of
from loadtests.load.witness import Witness
from vsmgw.fleet.runtime import Deployment
from vsmgw.service.lifecycle import cancel
from vsmgw.site.layout import Address


async def test_pings_keep_a_quiet_meter_and_silence_moves_it_to_the_next_address(tmp_path):
    fleet = stage.make_fleet(tmp_path / "site", Deployment("process"), 1)
    await fleet.up(print)
    proxy = Proxy(fleet.address("h1"), 150)
    try:
        with socket.create_server(("127.0.0.1", 0)) as mute:
            [first] = await proxy.listen(["127.0.0.1"])
            addresses = [first, Address(*mute.getsockname()), fleet.address("h1")]
            meters = meters_of(fleet.site, lambda _: addresses)
            with closing(Generator(meters, 1, keep_alive_s=2, connect_timeout_s=2)) as load:
                await load.connect()
                # The host would end a session without pings after 3 s, and the meter one whose
                # pings have no answer after 4 s.
                await asyncio.sleep(4.5)
                assert (load.reconnects, load.connected) == (0, 1)

                witness = Witness(load, slow_s=3)
                loading = asyncio.create_task(load.run(20, 2))
                looking = asyncio.create_task(witness.run())
                await asyncio.sleep(1)
                # Its way to the host falls silent, and the host's goodbye cannot reach it.
                proxy.partitioned = True
                stretch = await loading
                await load.drain(40)
                await asyncio.sleep(0.1)
                await cancel([looking])
    finally:
        proxy.close()
        await fleet.down()
    assert stretch.acknowledged == sum(stretch.series.sent) > 30
    [outage] = witness.outages
    # Two keep-alives, and one connect timeout at the mute address.
    assert outage.reconnected and 5.5 < outage.end - outage.start < 10
