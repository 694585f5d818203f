"""Radio repeats, replayed counters, and meters whose key is missing."""

from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from meter_emulator.encoders.dlms import encode_dlms
from meter_emulator.encoders.mbus import encode_mbus
from tests.gateway.lmn.host import METER
from tests.mqtt.client import user_properties
from vsmgw.formats.format import MeterKeys
from vsmgw.metering.periods import HOUR_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import format_time
from vsmgw.site.provisioning import provision

ZONE = ZoneInfo("Europe/Berlin")
KEYS = MeterKeys(bytes(range(16)), bytes(range(16, 32)))
OTHER_KEYS = MeterKeys(bytes(range(1, 17)), KEYS.auth_key)


def reading(energy_wh, serial="12345678", time_us=None):
    return Reading(time_us, {"1-0:1.8.0": Value(Decimal(energy_wh), "Wh")}, serial)


def radio(energy_wh, number=1, serial="12345678", **options):
    options = {"access_number": number % 256, "counter": number} | options
    return encode_mbus(reading(energy_wh, serial), ZONE, **options)


def set_keys(host, keys):
    with provision(host.site) as provisioner:
        provisioner.meter_keys.set(METER, keys)


def causes(host):
    return [each.cause for each in host.journal.rejected]


@pytest.fixture(params=["mode 7", "mode 10", "dlms"])
def counted(request, host):
    """The topic, and an encoder of telegrams with a counter."""
    set_keys(host, KEYS)

    def encode(energy_wh, number, keys=KEYS):
        if request.param == "dlms":
            return encode_dlms(reading(energy_wh), ZONE, keys=keys, counter=number)
        return radio(energy_wh, number, keys=keys, mode=int(request.param.split()[1]))

    return "dlms" if request.param == "dlms" else "mbus", encode


async def test_a_repeat_is_stored_once_in_any_form_also_after_a_crash(make_host, host):
    meter = await host.connect()
    await meter.publish([radio(5), radio(5, crcs=False)], "mbus", qos=0)
    host = await make_host(host)
    meter = await host.connect()
    await meter.publish([radio(6, 2), radio(5, link="B")], "mbus")
    assert host.values() == [5, 6]
    assert causes(host) == []


async def test_a_meter_that_stands_still_is_not_taken_for_a_repeater(host, clock):
    meter = await host.connect()
    await meter.publish([radio(5, 1), radio(5, 2)], "mbus")
    await clock.advance(16 * 60)
    await meter.publish([radio(5, 1)], "mbus")
    await meter.publish([radio(5, link="wired")] * 2, "mbus")
    assert host.values() == [5] * 5


async def test_a_used_counter_is_refused_also_after_a_crash(make_host, host, counted):
    topic, encode = counted
    meter = await host.connect()
    await meter.publish([encode(5, 10), encode(6, 11)], topic, qos=0)
    host = await make_host(host)
    meter = await host.connect()
    await meter.publish([encode(6, 11), encode(5, 10), encode(9, 11), encode(7, 12)], topic)
    assert host.values() == [5, 6, 7]
    assert causes(host) == ["replayed", "replayed"]


async def test_what_mqtt_sends_again_is_no_replay(host, counted):
    topic, encode = counted
    payloads = [encode(5, 10), encode(6, 11)]
    await (await host.connect()).publish(payloads, topic)
    await (await host.connect()).publish(payloads, topic, dup=True)
    assert host.values() == [5, 6]
    assert causes(host) == []


async def test_a_forged_counter_does_not_shut_the_meter_out(host, counted):
    topic, encode = counted
    meter = await host.connect()
    await meter.publish([encode(5, 10), encode(9, 2**31, OTHER_KEYS), encode(6, 11)], topic)
    assert host.values() == [5, 6]


async def test_a_new_key_begins_a_new_count(host, counted):
    topic, encode = counted
    meter = await host.connect()
    await meter.publish([encode(5, 10)], topic)
    set_keys(host, OTHER_KEYS)
    await meter.publish([encode(6, 1, OTHER_KEYS)], topic, first=2)
    assert host.values() == [5, 6]


async def test_an_old_counter_passes_only_if_it_was_read_earlier(host, clock, counted):
    topic, encode = counted
    meter = await host.connect(version=5)
    for energy_wh, number, hours_ago in [(7, 12, 2), (5, 10, 3), (6, 11, 1)]:
        stamp = user_properties({"read-at": format_time(clock.now_us() - hours_ago * HOUR_US)})
        await meter.publish([encode(energy_wh, number)], topic, properties=stamp)
    assert host.values() == [7, 5]
    assert causes(host) == ["replayed"]


async def test_a_meter_that_replaces_another_has_a_count_of_its_own(host):
    set_keys(host, KEYS)
    old = radio(900, 10, keys=KEYS)
    new = radio(1, 1, "87654321", keys=KEYS)
    await (await host.connect()).publish([old, new, radio(899, 9, keys=KEYS)], "mbus")
    assert host.values() == [900, 1]


async def test_a_meter_without_its_key_is_named_until_it_has_one(make_host, host):
    await (await host.connect()).publish([radio(5, keys=KEYS)], "mbus")
    host = await make_host(host)
    assert host.meters.locked_out_meters() == {METER: "no_key"}
    set_keys(host, KEYS)
    meter = await host.connect()
    await meter.publish([radio(6, 2, keys=KEYS)], "mbus")
    assert host.meters.locked_out_meters() == {}

    # It has been heard now, so one bad frame is no alarm.
    await meter.publish([radio(7, 3, keys=OTHER_KEYS)], "mbus")
    assert host.meters.locked_out_meters() == {}
    await meter.publish([radio(7, number, keys=OTHER_KEYS) for number in (4, 5)], "mbus")
    assert list(host.meters.locked_out_meters()) == [METER]


async def test_a_neighbours_frames_are_counted_and_not_kept(host):
    with provision(host.site) as provisioner:
        provisioner.meter(METER).radio_id = "12345678"
    await (await host.connect()).publish([radio(5), radio(9, serial="87654321")], "mbus")
    assert host.values() == [5]
    assert causes(host) == []
    assert host.stats.refused.by_cause["foreign_meter"] == 1


async def test_a_mistyped_radio_id_is_named_with_the_one_that_is_heard(host):
    with provision(host.site) as provisioner:
        provisioner.meter(METER).radio_id = "12345679"
    await (await host.connect()).publish([radio(5, number) for number in range(9)], "mbus")
    assert host.meters.locked_out_meters() == {METER: "foreign_meter"}
    assert [each.payload for each in host.journal.rejected] == [b""] * 3
    assert "12345678" in host.journal.rejected[0].detail


async def test_a_second_receivers_late_copy_is_a_repeat(host, clock, counted):
    topic, encode = counted
    meter = await host.connect(version=5)
    for energy_wh, number, seconds in [(5, 1, 0), (6, 2, 60), (5, 1, 2)]:
        read_at = format_time(clock.now_us() - HOUR_US + seconds * 10**6)
        stamp = user_properties({"read-at": read_at})
        await meter.publish([encode(energy_wh, number)], topic, properties=stamp)
    assert host.values() == [5, 6]


async def test_a_clock_that_is_ignored_gives_way_to_the_arrival(host, clock):
    with provision(host.site) as provisioner:
        provisioner.meter(METER).ignores_clock = True
    ahead = encode_mbus(reading(5, time_us=clock.now_us() + 5 * HOUR_US), ZONE)
    await (await host.connect()).publish([ahead], "mbus")
    ((_, _, time_us, _),) = host.journal.entries
    assert time_us == clock.now_us()
