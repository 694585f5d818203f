"""`tenant change` prints the counters that `consumption` bills from."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest

from tests.consumption.helpers import IMPORT, Flat, at, reading
from tests.gateway.helpers import first_meter, run, send
from tests.gateway.profile_helpers import TODAY, quarters, steady
from vsmgw.metering.periods import HOUR_US, MINUTE_US
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import format_time

GAS = "7-0:3.0.0"


def handover(site, gateway, time="2026-01-10T12:00"):
    printed = run("tenant", "change", site.root, gateway, "--at", time, "--json")
    return [(Decimal(each["value"]), each["quality"]) for each in json.loads(printed)["counters"]]


def test_a_daily_gas_meter_is_handed_over_where_its_bills_are_cut(site):
    days = {"2026-01-10": "100.00", "2026-01-11": "104.50"}
    values = {at(day): Value(Decimal(m3), "m3") for day, m3 in days.items()}
    flat = Flat(site, [reading(time_us, {GAS: value}) for time_us, value in values.items()])
    assert handover(site, flat.gateway) == [(Decimal("102.25"), "interpolated")]
    assert flat.uses(*days, code=GAS) == [(Decimal("2.25"), "interpolated")] * 2


@pytest.mark.parametrize(
    ("time", "wh", "expected"),
    [
        ("12:45", 5750, (5300, "interpolated")),
        ("12:46", 5760, (5000, "earlier")),
        ("12:00:09", 5310, (5310, "measured")),
        # No household uses so much, so it is a break.
        ("12:15", 205_000, (5000, "earlier")),
    ],
)
def test_a_handover_has_the_limits_and_breaks_of_a_report(site, time, wh, expected):
    counters = {"11:30": 5000, time: wh}
    flat = Flat(site, [reading(at(f"2026-01-10T{t}"), {IMPORT: n}) for t, n in counters.items()])
    assert handover(site, flat.gateway) == [expected]


def test_a_handover_just_after_a_swap_has_the_new_devices_value(site):
    closing, opening = ({IMPORT: Value(Decimal(wh), "Wh")} for wh in (5100, 20))
    readings = [
        reading(at("2026-01-10T11:30"), {IMPORT: 5000}),
        reading(at("2026-01-10T12:10"), {IMPORT: 220}),
    ]
    flat = Flat(site, readings[:1], swaps=[Swap(at("2026-01-10T11:50"), closing, opening)])
    assert handover(site, flat.gateway) == [(20, "earlier")]
    flat.store(readings[1:])
    assert handover(site, flat.gateway) == [(120, "interpolated")]


def test_a_meter_that_has_long_been_silent_is_handed_over_with_its_last_value(site):
    flat = Flat(site, [reading(at("2025-10-01"), {IMPORT: 5000})])
    assert handover(site, flat.gateway) == [(5000, "earlier")]


def test_readings_that_have_not_reached_the_concentrator_count(make_rig):
    rig = make_rig(1).start("gateway")
    times_us = quarters(TODAY - timedelta(days=2))
    send(rig, first_meter(rig), steady(TODAY - timedelta(days=2))[:3])
    time = format_time(times_us[1] + 9 * MINUTE_US)
    assert handover(rig.site, "gw-00001", time) == [(5160, "interpolated")]


def test_gas_that_a_p1_port_shows_an_hour_late_is_handed_over_at_its_own_time(site):
    readings = []
    for hour in range(24):
        read_us = at("2026-01-10") + hour * HOUR_US
        values = {IMPORT: 5000, "0-1:24.2.1": Value(Decimal(f"{100 + hour}.00"), "m3", read_us)}
        readings.append(reading(read_us + 65 * MINUTE_US, values))
    flat = Flat(site, readings)
    assert handover(site, flat.gateway, "2026-01-10T12:06")[1] == (Decimal("112.1"), "interpolated")
    uses = flat.uses("2026-01-10", "2026-01-10T20:00", code="0-1:24.2.1")
    assert uses == [(Decimal("12.1"), "interpolated"), (Decimal("7.9"), "interpolated")]
