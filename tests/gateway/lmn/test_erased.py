"""Readings from before an erasure are acknowledged and counted, and not stored."""

import json

from tests.gateway.helpers import ENERGY, START_US, reading, readings
from tests.gateway.lmn.host import acks
from tests.gateway.lmn.test_stamps import send, untimed
from vsmgw.metering.periods import SECOND_US
from vsmgw.site.provisioning import provision

BEFORE_US = START_US + 10 * SECOND_US


def erase(host):
    with provision(host.site) as provisioner:
        provisioner.registry.gateways["gw-00001"].erased_before_us = BEFORE_US
    host.view.refresh()


async def test_old_readings_are_left_out_on_a_connection_that_was_open(host):
    meter = await host.connect()
    await meter.publish(readings(3))
    meter.received()
    erase(host)
    unset = json.dumps({"time": "1970-01-01T00:00:20Z", "values": {ENERGY: 12}}).encode()
    await meter.publish([*readings(2, 12), reading(4), unset])
    assert meter.received() == acks(1, 12)
    assert host.values() == [0, 1, 2, 10, 11, 12]
    assert host.stats.erased.value == 9

    neighbour = await host.connect("m-00002")
    await neighbour.publish(readings(2))
    assert host.values("m-00002") == [0, 1]


async def test_so_is_what_a_reader_or_a_retry_has_stamped_before_it(host):
    erase(host)
    meter = await host.connect(version=5)
    await send(meter, untimed(1), BEFORE_US - 1)
    await send(meter, untimed(2), BEFORE_US - 2, clock="doubtful")
    await send(meter, untimed(3).replace(b"3*Wh", b"4*Wh"), BEFORE_US - 3)
    await send(meter, untimed(5), BEFORE_US)
    assert host.values() == [5]
    assert host.stats.refused.by_cause.total() == 0
    assert host.stats.erased.value == 3


async def test_a_meter_whose_clock_has_fallen_behind_it_is_named_until_it_recovers(host, clock):
    erase(host)
    meter = await host.connect()
    await meter.publish([reading(20)])
    await clock.advance(60)
    await meter.publish(readings(2))
    assert host.meters.meters_behind_erasure() == []
    await meter.publish([reading(2)])
    assert host.meters.meters_behind_erasure() == ["m-00001"]
    await clock.advance(60)
    await meter.publish([reading(21)])
    assert host.meters.meters_behind_erasure() == []
