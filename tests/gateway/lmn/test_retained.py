"""A retained message comes again with each connection of a bridge, and is one reading."""

import pytest

from meter_emulator.encoders.p1 import telegram
from tests.gateway.lmn.host import METER
from tests.mqtt.client import publish
from vsmgw.formats.firmware import Reader, parse_mapping
from vsmgw.site.provisioning import provision


@pytest.fixture(params=["p1", "esphome"])
def message(request, host):
    """Makes a retained PUBLISH with this energy, and with a new packet id unless one is given."""
    with provision(host.site) as provisioner:
        provisioner.meter(METER).reader = Reader("esphome", parse_mapping(["in=1-0:1.8.0:Wh"]))
        provisioner.add_relay("house", [METER])
    numbers = iter(range(1, 1000))

    def make(energy_wh, **options):
        topic = f"meters/{METER}/sensor/in/state"
        payload = str(energy_wh).encode()
        if request.param == "p1":
            topic = f"meters/{METER}/p1"
            payload = telegram([f"1-0:1.8.0({energy_wh}*Wh)"])
        packet = bytearray(publish(topic, payload, next(numbers), **options))
        packet[0] |= 1
        return bytes(packet)

    return make


@pytest.mark.parametrize("qos", [0, 1])
@pytest.mark.parametrize("identity", [(METER, "meter"), ("house", "relay")])
async def test_a_copy_is_left_out_and_a_standstill_is_not(
    make_host, host, clock, message, identity, qos
):
    client = await host.connect(*identity)
    for _ in range(2):
        await client.send(message(5, qos=qos))
        await clock.advance(3)
    for _ in range(2):
        host = await make_host(host)
        client = await host.connect(*identity)
        await client.send(message(5, qos=qos) + message(5, qos=qos))
    assert host.values() == [5, 5]
    await clock.advance(3)
    await client.send(message(5, qos=qos))
    assert host.values() == [5, 5, 5]


async def test_a_relays_copy_follows_its_backlog(host, clock, message):
    relay = await host.connect("house", "relay")
    await relay.send(message(5) + message(5))
    relay = await host.connect("house", "relay")
    await relay.send(message(6))
    await clock.advance(3)
    await relay.send(message(7) + message(7))
    relay = await host.connect("house", "relay")
    await relay.send(message(7, dup=True))
    await clock.advance(3)
    await relay.send(message(7))
    assert host.values() == [5, 6, 7]


async def test_a_meter_that_connects_with_a_new_value_brings_no_copy(host, message):
    meter = await host.connect()
    await meter.send(message(5))
    meter = await host.connect()
    await meter.send(message(6) + message(6))
    assert host.values() == [5, 6, 6]


async def test_a_device_that_wakes_with_the_same_value_is_not_silent(host, clock, message):
    for _ in range(4):
        meter = await host.connect()
        await meter.send(message(5))
        await clock.advance(3600)
    assert host.meters.silent_meters() == []
