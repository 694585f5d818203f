"""Readings that share a time are all kept, and none is billed for the wrong quarter-hour."""

import json

import pytest

from meter_emulator.encoders.p1 import telegram
from tests.gateway.lmn.host import METER
from vsmgw.formats.firmware import Reader, parse_mapping
from vsmgw.metering import body
from vsmgw.metering.periods import QUARTER_US, SECOND_US, quarter_of
from vsmgw.metering.times import MAX_US, format_time, parse_time
from vsmgw.mqtt.session import RECEIVE_MAXIMUM
from vsmgw.site.provisioning import provision

ENERGY = "1-0:1.8.0"
POWER = "1-0:16.7.0"
FACTORY_US = parse_time("2000-01-01T00:00:00Z")


def reading(time_us, value, code=ENERGY):
    return json.dumps({"time": format_time(time_us), "values": {code: value}}).encode()


async def stored(host):
    """The readings that the household sees. None may have lost its time to another."""
    entries = await host.journal.history("gw-00001", (-1, ""), MAX_US + 1, 10_000)
    kept = {time_us: data for _, _, time_us, data in entries}
    for _, _, time_us, data in host.journal.entries:
        assert body.same_values(kept[time_us], data), "a conflict"
    return [body.unpack(time_us, data) for time_us, data in kept.items()]


async def numbers(host):
    return [int(item.value) for each in await stored(host) for item in each.values.values()]


def candidates(host):
    """By quarter-hour, the energies that were offered to stand for it."""
    found = {}
    for commit in host.journal.commits:
        for _, _, time_us, data in commit.quarter_hour_entries:
            if energy := body.unpack(time_us, data).values.get(ENERGY):
                found.setdefault(quarter_of(time_us), []).append(int(energy.value))
    return found


@pytest.fixture
async def quarter_us(clock):
    """The present quarter-hour, at which the clock stands."""
    await clock.advance((QUARTER_US - clock.now_us() % QUARTER_US) / 1e6)
    return quarter_of(clock.now_us())


async def test_a_p1_clock_at_its_factory_value_loses_nothing(host):
    lines = [["0-0:1.0.0(000101010000W)", f"1-0:1.8.0({wh}*Wh)"] for wh in (300, 307, 314)]
    meter = await host.connect()
    await meter.publish([telegram(each) for each in lines] * 2, "p1")
    assert await numbers(host) == [300, 307, 314]
    assert candidates(host) == {}


async def test_tasmotas_counter_follows_its_power_in_one_second(host, quarter_us):
    mapping = parse_mapping([f"Total_in={ENERGY}:Wh", f"Power_curr={POWER}"])
    with provision(host.site) as provisioner:
        provisioner.meter(METER).reader = Reader("tasmota", mapping)
    parts = [{"Power_curr": 400}, {"Power_curr": 401}, {"Total_in": 7000, "Power_curr": 401}]
    messages = [{"Time": format_time(quarter_us), "SML": part} for part in parts]
    meter = await host.connect()
    await meter.publish([json.dumps(each).encode() for each in messages], "x/SENSOR", qos=0)
    assert await numbers(host) == [400, 401, 7000, 401]
    assert candidates(host) == {quarter_us: [7000]}


async def test_a_meter_that_is_faster_than_its_clock_keeps_its_order(host, clock, quarter_us):
    meter = await host.connect(keep_alive_s=0)
    for step in range(18):
        minute_us = quarter_us + step // 6 * 60 * SECOND_US
        await meter.publish([reading(minute_us, 100 + step)])
        await clock.advance(10)
    found = await stored(host)
    assert await numbers(host) == list(range(100, 118))
    assert {each.status for each in found} == {"ok"}
    assert [each.time_us - quarter_us for each in found[4:8]] == [4, 5, 60_000_000, 60_000_001]


@pytest.mark.parametrize("frozen_at", ["just before a quarter-hour", "its factory value"])
async def test_a_frozen_clock_gives_way_to_arrival(make_host, host, clock, quarter_us, frozen_at):
    frozen_us = FACTORY_US if "factory" in frozen_at else quarter_us - 5 * SECOND_US
    for step in range(5):
        host = await make_host(host)
        meter = await host.connect()
        await meter.publish([reading(frozen_us, 1000 + 100 * step)] * 2)
        await clock.advance(900)
    assert await numbers(host) == [1000, 1100, 1200, 1300, 1400]
    assert [each.status for each in await stored(host)][1:] == ["clock_frozen", "ok", "ok", "ok"]
    right = {quarter_us + step * QUARTER_US: [1000 + 100 * step] for step in (0, 2, 3, 4)}
    if "factory" in frozen_at:
        del right[quarter_us]
    assert {key: sorted(set(each)) for key, each in candidates(host).items()} == right


async def test_a_backlog_under_a_frozen_clock_is_not_billed_for_its_time(host, quarter_us):
    meter = await host.connect()
    await meter.publish([reading(quarter_us - 5 * SECOND_US, wh) for wh in (1000, 1100, 1200)])
    assert await numbers(host) == [1000, 1100, 1200]
    assert candidates(host) == {quarter_us: [1000]}


async def test_a_counter_that_comes_long_after_its_time_is_not_billed(host, clock, quarter_us):
    meter = await host.connect(keep_alive_s=0)
    await meter.publish([reading(quarter_us, 400, POWER)])
    await clock.advance(900)
    await meter.publish([reading(quarter_us, 1100)])
    assert await numbers(host) == [400, 1100]
    assert candidates(host) == {}


async def test_an_outage_within_one_second_is_no_frozen_clock(host, clock, quarter_us):
    meter = await host.connect(keep_alive_s=0)
    await meter.publish([reading(quarter_us, wh) for wh in (1, 2)])
    await clock.advance(3 * 3600)
    await meter.publish([reading(quarter_us, 3), reading(quarter_us + SECOND_US, 4)])
    assert [each.time_us - quarter_us for each in await stored(host)] == [0, 1, 2, SECOND_US]


@pytest.mark.parametrize("stored_first", range(3, 10))
async def test_a_resend_from_any_place_is_stored_once(make_host, host, quarter_us, stored_first):
    seconds = (0, 1, 1, 1, 2, 2, 3, 4, 4, 4)
    sent = [reading(quarter_us + each * SECOND_US, wh) for wh, each in enumerate(seconds, 1)]
    meter = await host.connect()
    await meter.publish(sent[:stored_first])
    for first in (0, 2, 5):
        host = await make_host(host)
        meter = await host.connect()
        await meter.publish(sent[first:])
        assert await numbers(host) == list(range(1, 11))


async def test_another_spelling_is_the_same_reading(host, quarter_us):
    meter = await host.connect()
    await meter.publish([reading(quarter_us, wh) for wh in (1, "1.0", 20, "20.00", "1.00")])
    assert await numbers(host) == [1, 20]


async def test_a_clock_that_repeats_an_hour_loses_nothing(make_host, host, clock, quarter_us):
    quarters = (0, 1, 2, 3, 0, 1, 2, 3, 4)
    sent = [
        reading(quarter_us + (each - 4) * QUARTER_US, 1000 + step)
        for step, each in enumerate(quarters)
    ]
    meter = await host.connect()
    await meter.publish(sent[:6])
    host = await make_host(host)
    meter = await host.connect()
    await meter.publish(sent)
    assert sorted(await numbers(host)) == list(range(1000, 1009))
    assert [min(each) for each in candidates(host).values()] == [1000, 1001, 1002, 1003, 1008]
    assert not {1004, 1005, 1006} & {wh for each in candidates(host).values() for wh in each}


@pytest.mark.parametrize("glitch_wh", [0, 123, 12_345_100, 12_350_000])
async def test_a_resend_after_a_glitch_is_no_clock_set_back(host, quarter_us, glitch_wh):
    energies = [12_345_600, glitch_wh, 12_345_601]
    sent = [reading(quarter_us + step * SECOND_US, wh) for step, wh in enumerate(energies)]
    meter = await host.connect()
    await meter.publish(sent[:2] + sent + sent[1:])
    assert await numbers(host) == energies


async def test_an_unset_clock_that_starts_anew_at_each_boot_loses_nothing(make_host, host):
    for boot in range(3):
        sent = [reading(minute * 60 * SECOND_US, 10 * boot + minute) for minute in (1, 2)]
        for _ in range(2):
            host = await make_host(host)
            meter = await host.connect()
            await meter.publish(sent)
    assert await numbers(host) == [1, 11, 21, 2, 12, 22]


async def test_the_last_possible_time_is_not_passed(host):
    meter = await host.connect()
    await meter.publish([reading(MAX_US, 1), reading(MAX_US, 2)])
    assert [time_us for _, _, time_us, _ in host.journal.entries] == [MAX_US, MAX_US]


async def test_a_meter_that_has_mended_its_ways_costs_no_state_again(host, quarter_us):
    start_us = quarter_us - 2 * RECEIVE_MAXIMUM * SECOND_US
    meter = await host.connect()
    await meter.publish([reading(start_us, 1)])
    for first in range(0, RECEIVE_MAXIMUM + 1, 512):
        assert host.journal.commits[-1].states
        await meter.publish([reading(start_us + (first + n) * SECOND_US, 2) for n in range(512)])
    assert not host.journal.commits[-1].states


async def test_a_clock_that_was_an_hour_ahead_makes_no_conflict_when_it_is_set(host, clock):
    start_us = clock.now_us()
    for minute in range(65):
        lead_us = 3600 * SECOND_US if minute < 4 else 0
        meter = await host.connect()
        await meter.publish([reading(start_us + 60 * minute * SECOND_US + lead_us, 5000 + minute)])
        await clock.advance(60)
    assert sorted(await numbers(host)) == list(range(5000, 5065))
