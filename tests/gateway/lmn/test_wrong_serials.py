"""A telegram from another device than the expected one is kept, and counts for nothing."""

import json

from tests.gateway.lmn.host import METER, NEIGHBOUR
from vsmgw.gateway.lmn.serial_alarm import serial_alarms
from vsmgw.metering import body
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import format_time
from vsmgw.site.provisioning import provision

OWN = "1ESY1100000001"
NEIGHBOURS = "1ESY1100000002"


def expect(host, meter, serial, swaps=()):
    with provision(host.site) as provisioner:
        provisioner.meter(meter).serial = serial
        provisioner.meter(meter).swaps = list(swaps)
    host.view.refresh()


async def send(host, clock, serial, wh, ahead_us=0):
    """Returns the status that the reading was stored with."""
    await clock.advance(900)
    time = format_time(clock.now_us() + ahead_us)
    payload = json.dumps({"time": time, "serial": serial, "values": {"1-0:1.8.0": wh}})
    await (await host.connect()).publish([payload.encode()])
    *_, time_us, data = host.journal.entries[-1]
    return body.unpack(time_us, data).status


def alarms(host):
    return serial_alarms(host.view.registry, host.meters.wrong_serials())


async def test_crossed_heads_are_named_and_leave_the_baseline_alone(make_host, clock):
    host = await make_host()
    expect(host, METER, "1 ESY11 0000 0001")
    expect(host, NEIGHBOUR, "2")
    assert await send(host, clock, OWN, 5000) == "ok"
    for wh in range(900_000, 900_006):
        assert await send(host, clock, NEIGHBOURS, wh) == "wrong_serial"
    assert await send(host, clock, NEIGHBOURS, 900_007, ahead_us=10**11) == "clock_ahead"

    host = await make_host(host)
    [alarm] = alarms(host)
    named = f"{METER} (expected 1 ESY11 0000 0001, seen {NEIGHBOURS}, which belongs to {NEIGHBOUR})"
    assert named in alarm

    assert await send(host, clock, None, 5001) == "ok"
    assert await send(host, clock, OWN, 10) == "counter_dropped"
    assert await send(host, clock, OWN, 5002) == "ok"
    assert alarms(await make_host(host)) == []


async def test_a_swap_that_is_entered_late_ends_the_alarm(host, clock):
    expect(host, METER, OWN)
    await send(host, clock, OWN, 5000)
    swap = Swap(clock.now_us() + 1, {}, {}, OWN, "new-7")
    assert await send(host, clock, "NEW7", 3) == "wrong_serial"
    assert alarms(host)

    expect(host, METER, "new-7", [swap])

    assert alarms(host) == []
    assert await send(host, clock, "NEW7", 4) == "serial_changed"
    assert await send(host, clock, OWN, 5001) == "wrong_serial"


async def test_an_open_connection_follows_the_expected_serial(host, clock):
    client = await host.connect()
    for wh, expected in enumerate(("1 ESY11 0000 0001", "1 ESY11 0000 0002", "1"), 1):
        expect(host, METER, expected)
        await clock.advance(1)
        time = format_time(clock.now_us())
        payload = json.dumps({"time": time, "serial": OWN, "values": {"1-0:1.8.0": wh}})
        await client.publish([payload.encode()], first=wh)
    statuses = [body.unpack(time_us, data).status for *_, time_us, data in host.journal.entries]
    assert statuses == ["ok", "wrong_serial", "ok"]
