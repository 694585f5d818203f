"""Gas, water, heat and Norwegian electricity meters on a running gateway."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest

from tests.api import ask, call, configure, results
from tests.gateway.helpers import ENERGY, new_meter, send
from tests.gateway.profile_helpers import NIGHT, TODAY, ZONE, profile, quarters, tariff
from tests.rig import eventually
from vsmgw.metering.periods import HOUR_US, QUARTER_US, SECOND_US, local_date, quarter_of
from vsmgw.metering.times import format_time, now_us

DAY = TODAY - timedelta(days=2)
WATER = "8-0:1.0.0"
HOURS = quarters(DAY)[::4]


def reading(time_us, values):
    return json.dumps({"time": format_time(time_us), "values": values}).encode()


def kamstrup(late_s):
    """Power all the time, and 1 kWh more in the list that follows each hour."""
    found = []
    for number, hour_us in enumerate(HOURS):
        power = {"1-1:1.7.0": 1000, "1-1:2.7.0": 0}
        found.append(reading(hour_us - 2 * SECOND_US, power))
        energy = {"1-1:1.8.0": 5000 + 1000 * number}
        found.append(reading(hour_us + late_s * SECOND_US, power | energy))
    return found


def test_a_kamstrup_has_power_and_a_chart_by_the_hour(shared):
    meter = new_meter(shared)
    send(shared, meter, [*kamstrup(25), reading(now_us(), {"1-1:1.7.0": 0, "1-1:2.7.0": 300})])
    assert ask(shared, meter["consumer"], "/api/power")["power_w"] == "-300"
    chart = ask(shared, meter["consumer"], f"/api/consumption?date={DAY}&bars=fitted")
    assert [bar["imported_wh"] for bar in chart["bars"]] == ["1000"] * (len(HOURS) - 1)


def bills(rig, late_s):
    meter = new_meter(rig)
    send(rig, meter, kamstrup(late_s))
    configure(rig, meter["gateway"], tariff(DAY) + profile("curve", 7, DAY))
    found = eventually(lambda: len(each := results(rig, meter["gateway"])) == 2 and each)
    return [each["meters"][0] for each in sorted(found, key=lambda each: each["taf"])]


def test_a_punctual_value_on_channel_1_is_billed(shared):
    by_register, curve = bills(shared, 9)
    assert by_register["counters"][ENERGY]["registers"]["1"] == "16000"
    assert [row["status"] for row in curve["readings"][:4]] == ["missing"] * 3 + ["ok"]
    assert "late" not in by_register and "late" not in curve


def test_a_late_value_is_billed_only_as_late(shared):
    by_register, curve = bills(shared, 10)
    assert by_register["counters"][ENERGY]["registers"]["0"] is None
    assert by_register["late"]["counters"][ENERGY]["registers"]["1"] == "16000"
    assert {row["status"] for row in curve["readings"]} == {"missing"}
    assert curve["late"]["readings"][3] == {
        "time": format_time(HOURS[1]),
        "status": "late",
        "values": {ENERGY: {"value": "6000", "unit": "Wh", "time": format_time(HOURS[1] + 10**7)}},
    }


def test_each_meter_of_a_household_has_its_latest_counter(shared):
    gas = new_meter(shared)
    water, heat, _silent = (new_meter(shared, gas["gateway"]) for _ in range(3))
    now = now_us()
    send(shared, gas, [reading(now - n * SECOND_US, {"7-0:3.0.0": 99 - n}) for n in (2, 1, 0)])
    send(shared, water, [reading(now - 9 * HOUR_US, {"8-0:1.0.0": 81.5, "8-0:1.2.0": 70})])
    joules = {"value": 12, "unit": "GJ"}
    send(shared, heat, [reading(now, {"6-0:1.0.0": joules, "6-0:2.0.0": 400})])
    counters = ask(shared, gas["consumer"], "/api/counters")["counters"]
    assert [
        (each["medium"], each["value"], each["unit"], len(each["curve"])) for each in counters
    ] == [
        ("gas", "99", "m3", 3),
        ("water", "81.5", "m3", 0),
        ("heat", "12000000000", "J", 1),
    ]
    # One reading tells nothing of what was used.
    chart = ask(shared, gas["consumer"], f"/api/consumption?meter={heat['id']}")
    assert (chart["obis"], chart["used"], chart["imported_wh"]) == ("6-0:1.0.0", None, None)


@pytest.mark.parametrize("query", ["obis=8-0:1.2.0", "obis=water", "bars=many"])
def test_a_chart_of_no_counter_is_refused(shared, query):
    meter = new_meter(shared)
    assert call(shared, "han", meter["consumer"], f"/api/consumption?{query}").status == 400


def counters(rig, meter):
    found = ask(rig, meter["consumer"], "/api/counters")["counters"]
    return {each["obis"]: each["value"] for each in found}


def test_a_solar_household_has_a_counter_of_its_feed_in(shared):
    meter = new_meter(shared)
    send(shared, meter, [reading(now_us(), {ENERGY: 7, "1-0:2.8.1": 3, "1-0:2.8.2": 2})])
    assert counters(shared, meter) == {ENERGY: "7", "1-0:2.8.0": "5"}


def test_the_latest_counter_outlasts_a_silence_and_a_restart(running):
    meter = new_meter(running)
    first_us = quarter_of(now_us()) - 8 * QUARTER_US + 20 * SECOND_US
    numbers = (81, 82, 83, 84, 85, 3)
    payloads = [reading(first_us + n * SECOND_US, {WATER: each}) for n, each in enumerate(numbers)]
    send(running, meter, payloads)
    running.stop("gateway")
    running.start("gateway")
    assert counters(running, meter) == {WATER: "85"}
    day = local_date(first_us, ZONE)
    assert ask(running, meter["consumer"], f"/api/consumption?date={day}")["used"] == "4"


def test_the_latest_counter_may_be_much_older_than_its_arrival(shared):
    meter = new_meter(shared)
    send(shared, meter, [reading(now_us() - 40 * 96 * QUARTER_US, {WATER: 81})])
    assert counters(shared, meter) == {WATER: "81"}


def test_a_young_water_meter_is_billed_without_its_dip(shared):
    meter = new_meter(shared)
    times = quarters(DAY)
    # 10 litres in each quarter-hour, and zero from 10:00 to 15:00.
    litres = [0 if 40 <= n < 60 else 5000 + 10 * n for n in range(len(times))]
    pairs = zip(times, litres, strict=True)
    send(shared, meter, [reading(at, {WATER: each / 1000}) for at, each in pairs])
    codes = f'obis = ["{WATER}"]\n'
    rules = {1: 'period = "month"', 2: f'period = "day"\n{NIGHT}', 7: 'period = "day"'}
    profiles = [profile(f"p{taf}", taf, DAY, more=codes + rule) for taf, rule in rules.items()]
    configure(shared, meter["gateway"], "".join(profiles))
    found = eventually(lambda: len(each := results(shared, meter["gateway"])) == 3 and each)
    by_taf = {each["taf"]: each["meters"][0] for each in found}

    # The 21 steps from 09:45 to 15:00 are unknown.
    known = Decimal("0.01") * (len(times) - 1 - 21)
    by_register = by_taf[2]["counters"][WATER]
    assert (Decimal(by_register["registers"]["0"]), by_register["unit"]) == (known, "m3")
    breaks = [(format_time(times[a]), format_time(times[b])) for a, b in ((39, 42), (42, 60))]
    for part in (by_taf[1], by_register, by_taf[7]):
        assert [(gap["from"], gap["to"]) for gap in part["gaps"]] == breaks
    assert Decimal(by_taf[1]["readings"][-1]["values"][WATER]["value"]) * 1000 == litres[-1]
    assert Decimal(ask(shared, meter["consumer"], f"/api/consumption?date={DAY}")["used"]) == known
