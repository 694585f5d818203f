"""Gas, water, heat and Norwegian electricity meters on a running gateway."""

import json
from datetime import timedelta

import pytest

from tests.api import ask, call, configure, results
from tests.gateway.helpers import ENERGY, new_meter, send
from tests.gateway.profile_helpers import TODAY, profile, quarters, tariff
from tests.rig import eventually
from vsmgw.metering.periods import HOUR_US, SECOND_US
from vsmgw.metering.times import format_time, now_us

DAY = TODAY - timedelta(days=2)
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
