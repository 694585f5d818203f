"""What tenant changes and swaps do to results and logs, in memory."""

import json
from datetime import UTC, timedelta
from decimal import Decimal

import pytest

from tests.api import conforms
from tests.gateway.fakes import DAY, GATEWAY, START_US
from tests.gateway.helpers import ENERGY
from tests.gateway.profile_helpers import (
    profile,
    quarters,
    reading,
    registers,
    sampling,
    steady,
    tariff,
)
from vsmgw.metering.periods import MINUTE_US
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import format_time
from vsmgw.site import meter_swaps, tenants
from vsmgw.site.provisioning import provision

EARLIER = DAY - timedelta(days=4)
TIMES = quarters(EARLIER, 2)


async def change_tenant(host, *times_us):
    with provision(host.site) as provisioner:
        for at_us in times_us:
            tenants.change(provisioner, GATEWAY, at_us, host.clock.now_us())
    host.view.refresh()
    await host.clock.advance(2)


async def enter_swap(host, at_us, closing, opening):
    values = [{ENERGY: Value(Decimal(wh), "Wh")} for wh in (closing, opening)]
    with provision(host.site) as provisioner:
        swap = Swap(at_us, *values, "A", "B")
        meter_swaps.enter(provisioner.registry, "m-00001", swap, host.clock.now_us(), UTC)
    host.view.refresh()
    await host.clock.advance(2)


def standing(host, taf):
    """The latest revision of each result, in the order of time."""
    by_id = {each["id"]: conforms("Result", each) for each in host.results() if each["taf"] == taf}
    return sorted(by_id.values(), key=lambda each: each["from"])


def totals(host):
    return [(each["from"], each["to"], registers(each)["0"]) for each in standing(host, 2)]


def bill(first, last, wh):
    return format_time(TIMES[first]), format_time(TIMES[last]), str(wh)


@pytest.mark.parametrize("is_late", [False, True])
async def test_each_tenant_gets_a_result_and_nothing_counts_twice(host, is_late):
    changes_us = [TIMES[40] - 7 * MINUTE_US, TIMES[60]]
    await host.take(steady(EARLIER, 2))
    if not is_late:
        await change_tenant(host, *changes_us)
    daily = 'period = "day"'
    others = profile("s", 7, EARLIER, 2, daily) + profile("b", 1, EARLIER, 2)
    await host.configure(tariff(EARLIER, 2) + others)
    if is_late:
        await change_tenant(host, *changes_us)
    expected = [bill(0, 40, 4000), bill(40, 60, 2000), bill(60, 96, 3600), bill(96, 192, 9600)]
    assert totals(host) == expected
    assert [each["revision"] for each in standing(host, 2)] == [2 if is_late else 1, 1, 1, 1]
    listed = [row["time"] for each in standing(host, 7) for row in each["meters"][0]["readings"]]
    assert listed == [format_time(at) for at in TIMES[1:]]
    ends = [each["meters"][0]["readings"][0]["values"][ENERGY] for each in standing(host, 1)]
    assert [each["value"] for each in ends] == ["9000", "11000", "24200"]
    assert "result revised" not in await host.events("consumer")


async def test_a_running_period_ends_at_the_next_quarter_hour(host):
    await host.take(steady(DAY)[:49])
    await host.configure(tariff(DAY))
    await change_tenant(host, host.clock.now_us())
    await host.take([reading(START_US + 15 * MINUTE_US, wh=9900)])
    await host.clock.advance(15 * 60 + 15)
    ((_, to, wh),) = totals(host)
    assert (to, wh) == (format_time(START_US + 15 * MINUTE_US), "4900")


@pytest.mark.parametrize(("cut", "before_wh", "after_wh"), [(40, 3800, 5400), (96, 9400, 9400)])
async def test_a_gap_across_the_change_is_billed_to_neither(host, cut, before_wh, after_wh):
    everything = steady(EARLIER, 2)
    await host.take(everything[: cut - 1] + everything[cut + 2 :])
    await host.configure(tariff(EARLIER, 2))
    await change_tenant(host, TIMES[cut])
    assert [wh for _, _, wh in totals(host)[:2]] == [str(before_wh), str(after_wh)]
    await host.take(everything)
    await host.clock.advance(2)
    assert sum(int(wh) for _, _, wh in totals(host)) == 19200


async def test_a_result_that_is_too_old_is_not_cut_and_says_so(host):
    await host.take(steady(EARLIER, 2))
    await host.configure(tariff(EARLIER, 2))
    await host.journal.records.drop_quarter_hour_values(TIMES[3], 2**62)
    await change_tenant(host, TIMES[40])
    assert totals(host) == [bill(0, 96, 9600), bill(96, 192, 9600)]
    assert "result not revised" in await host.events("calibration")


async def test_no_pseudonym_and_no_revision_links_two_tenants(host):
    def power(name, minute):
        more = 'recipient = "one"\npseudonym = true\nobis = ["1-0:16.7.0"]\nevery_s = 10'
        return sampling(name, 14, START_US + minute * MINUTE_US, more)

    await host.take([reading(START_US + minute * MINUTE_US, w=5) for minute in (-9, -3, 1)])
    await host.configure(power("old", -9) + power("between", -3) + power("new", 1))
    await change_tenant(host, START_US - 5 * MINUTE_US)
    await host.take([reading(START_US - 3 * MINUTE_US + 20 * 10**6, w=6)])
    await host.clock.advance(130)
    *earlier, new = host.results("one")
    assert sorted(each["revision"] for each in earlier) == [1, 1, 2]
    for name in (lambda each: each["pseudonym"], lambda each: each["meters"][0]["meter"]):
        (old_name,) = set(map(name, earlier))
        assert name(new) != old_name


@pytest.mark.parametrize("more", ["", "interpolate = true"])
async def test_a_bill_keeps_both_devices_if_only_one_sends_a_total(host, more):
    readings = []
    for n, at in enumerate(TIMES):
        values = {"1-0:1.8.1" if n <= 40 else ENERGY: 5000 + 100 * n}
        readings.append(json.dumps({"time": format_time(at), "values": values}).encode())
    await host.take(readings)
    await enter_swap(host, TIMES[40] + 5 * MINUTE_US, closing=9033, opening=9033)
    await host.configure(tariff(EARLIER, 2).replace("taf = 2", f"taf = 2\n{more}"))
    assert totals(host) == [bill(0, 96, 9600), bill(96, 192, 9600)]


async def test_a_late_swap_revises_the_bill_and_is_logged_once(host):
    new_device = [reading(at, "B", wh=70 + 100 * n) for n, at in enumerate(TIMES[41:])]
    await host.take(steady(EARLIER, 2)[:41] + new_device)
    await host.configure(tariff(EARLIER, 2))
    assert totals(host)[0] == bill(0, 96, 9500)
    await host.stop()
    await enter_swap(host, TIMES[40] + 5 * MINUTE_US, closing=9033, opening=3)
    for _ in range(2):
        await host.start()
        await host.clock.advance(2)
        await host.stop()
    await host.start()
    assert totals(host) == [bill(0, 96, 9600), bill(96, 192, 9600)]
    (meter,) = standing(host, 2)[0]["meters"]
    assert meter["counters"][ENERGY]["gaps"] == []
    assert meter["swaps"][0]["closing"] == {ENERGY: {"value": "9033", "unit": "Wh"}}
    assert (await host.events("calibration")).count("meter replaced") == 1

    await enter_swap(host, TIMES[40] + 5 * MINUTE_US, closing=9043, opening=3)
    assert totals(host)[0] == bill(0, 96, 9610)
    assert (await host.events("calibration")).count("swap corrected") == 1


async def test_a_bill_that_interpolates_lists_a_swap_too(host):
    new_device = [reading(at, "B", wh=70 + 100 * n) for n, at in enumerate(TIMES[41:])]
    await host.take(steady(EARLIER, 2)[:41] + new_device)
    await enter_swap(host, TIMES[40] + 5 * MINUTE_US, closing=9033, opening=3)
    await host.configure(profile("curve", 7, EARLIER, more="interpolate = true"))
    (meter,) = standing(host, 7)[0]["meters"]
    assert meter["swaps"][0]["opening"] == {ENERGY: {"value": "3", "unit": "Wh"}}
