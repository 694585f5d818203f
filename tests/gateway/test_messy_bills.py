"""Glitching meters on a running site, on both stores. True use is 9,600 Wh a day."""

import json
from datetime import timedelta

import pytest

from meter_emulator.encoders import p1
from tests.api import configure, results
from tests.gateway.helpers import ENERGY, new_meter, run, send, stored
from tests.gateway.profile_helpers import TODAY, ZONE, profile, quarters, tariff
from tests.rig import Rig, eventually
from vsmgw.metering.periods import DAY_US, MINUTE_US
from vsmgw.metering.times import format_time, to_datetime

DAY = TODAY - timedelta(days=40)
TIMES = quarters(DAY, 2)
FIRST_WH = 12_345_600
FEED_IN = "1-0:2.8.0"
GAS = "0-1:24.2.1"


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def rig(request, tmp_path_factory):
    settings = {}
    if request.param == "postgres":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    made = Rig(tmp_path_factory.mktemp("bills") / "site", **settings)
    try:
        yield made.start("concentrator", "gateway")
    finally:
        made.close()


def message(time_us, wh, **others):
    return json.dumps({"time": format_time(time_us), "values": {ENERGY: wh, **others}}).encode()


def true_wh(quarter):
    return FIRST_WH + 100 * quarter


def messages(wh_of):
    return [message(at, wh_of(quarter)) for quarter, at in enumerate(TIMES)]


def latest_results(rig, meter, taf):
    found = [each for each in results(rig, meter["gateway"]) if each["taf"] == taf]
    return [each["meters"][0] for each in sorted(found, key=lambda each: each["from"])]


def bills(rig, meter):
    """Each day's total, and the causes of its gaps."""
    counters = [part["counters"][ENERGY] for part in latest_results(rig, meter, 2)]
    return [(each["registers"]["0"], [gap["cause"] for gap in each["gaps"]]) for each in counters]


def billed(rig, payloads, kind="readings"):
    meter = new_meter(rig)
    send(rig, meter, payloads, kind)
    configure(rig, meter["gateway"], tariff(DAY, 2))
    eventually(lambda: len(bills(rig, meter)) == 2)
    return meter


WHOLE = ("9600", [])
CASES = {
    "a bad first reading": (lambda n: true_wh(n) if n else 123, ("9300", ["missing"])),
    "kWh sent as Wh": (
        lambda n: true_wh(n) / 1000 if 40 <= n < 43 else true_wh(n),
        ("9600", ["missing"]),
    ),
    "the same on a young meter": (
        lambda n: (1 + 100 * n) / 1000 if 40 <= n < 43 else 1 + 100 * n,
        ("9600", ["missing"]),
    ),
    "hours of Wh sent as kWh": (
        lambda n: true_wh(n) * 1000 if 40 <= n < 60 else true_wh(n),
        ("9600", ["missing"]),
    ),
    "two jumps in a row": (
        lambda n: true_wh(n) + 50_000 * min(max(n - 39, 0), 2),
        ("9400", ["meter_changed"]),
    ),
    "a dip of three hours": (
        lambda n: true_wh(n) - (16_000 if 40 <= n < 52 else 0),
        ("9200", ["meter_changed"] * 2),
    ),
    "a used meter": (
        lambda n: true_wh(n) + (30_000_000 if n >= 40 else 0),
        ("9300", ["meter_changed"]),
    ),
    "a meter with a little more": (
        lambda n: true_wh(n) + (90_000 if n >= 40 else 0),
        ("9500", ["meter_changed"]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_step_that_no_household_could_have_used_is_not_billed(rig, case):
    wh_of, first_day = CASES[case]
    assert bills(rig, billed(rig, messages(wh_of))) == [first_day, WHOLE]


def test_a_jump_that_only_frequent_readings_show_is_not_billed(rig):
    minutes = range(TIMES[0], TIMES[-1] + 1, 60 * 10**6)
    payloads = [
        message(at, FIRST_WH + 10 * n + (12_000 if n > 600 else 0)) for n, at in enumerate(minutes)
    ]
    first_day, second_day = bills(rig, billed(rig, payloads))
    assert (first_day, second_day) == (("14100", ["meter_changed"]), ("14400", []))


def test_a_glitch_at_midnight_is_taken_back_when_the_next_readings_show_it(rig):
    payloads = messages(lambda n: true_wh(n) + (8000 if n == 96 else 0))
    meter = billed(rig, payloads[:97])
    assert bills(rig, meter)[0] == ("17600", [])
    send(rig, meter, payloads[97:])
    eventually(lambda: bills(rig, meter) == [("9500", ["missing"]), ("9700", ["missing"])])


def test_lists_of_counters_say_where_a_difference_is_no_energy(rig):
    meter = new_meter(rig)
    send(rig, meter, messages(CASES["a used meter"][0]))
    configure(rig, meter["gateway"], profile("s", 7, DAY) + profile("b", 1, DAY))
    for taf in (1, 7):
        (part,) = eventually(lambda taf=taf: latest_results(rig, meter, taf))
        spans = [(gap["from"], gap["to"], gap["obis"]) for gap in part["gaps"]]
        assert spans == [(format_time(TIMES[39]), format_time(TIMES[42]), ENERGY)]


def test_feed_in_that_falls_to_zero_spoils_no_other_counter(rig):
    payloads = [
        message(at, true_wh(n), **{FEED_IN: 3 if n < 40 else 0}) for n, at in enumerate(TIMES)
    ]
    meter = billed(rig, payloads)
    assert bills(rig, meter) == [WHOLE, WHOLE]
    flagged = [each for each in stored(rig, meter) if each["status"] != "ok"]
    assert [each["implausible"] for each in flagged] == [[FEED_IN]] * 2


def gas_telegram(quarter, gas_id, gas_m3):
    local = to_datetime(TIMES[quarter]).astimezone(ZONE)
    stamp = f"{local:%y%m%d%H%M%S}{'S' if local.dst() else 'W'}"
    lines = [
        f"0-0:1.0.0({stamp})",
        f"{ENERGY}({true_wh(quarter) / 1000:010.3f}*kWh)",
        f"0-1:96.1.0({gas_id.encode().hex()})",
        f"{GAS}({stamp})({gas_m3:09.3f}*m3)",
    ]
    return p1.telegram(lines)


@pytest.mark.parametrize(
    ("new_id", "flags"), [("G1", ["counter_dropped"] * 2), ("G2", ["serial_changed"])]
)
def test_a_new_gas_meter_at_zero_spoils_no_other_counter(rig, new_id, flags):
    before = [gas_telegram(n, "G1", 812.5) for n in range(40)]
    after = [gas_telegram(n, new_id, 0) for n in range(40, len(TIMES))]
    meter = billed(rig, before + after, "p1")
    assert bills(rig, meter) == [WHOLE, WHOLE]
    exported = stored(rig, meter)
    assert [each["status"] for each in exported if each["status"] != "ok"] == flags
    assert exported[-1]["sub_serials"] == {GAS: new_id}


def test_a_meter_that_never_sent_has_unknown_registers(rig):
    assert bills(rig, billed(rig, [])) == [(None, ["missing"])] * 2


def test_a_frame_stamped_30_days_ahead_spoils_none_that_follow(rig):
    payloads = messages(true_wh)
    payloads[40] = message(TIMES[40] + 30 * DAY_US, true_wh(40))
    meter = billed(rig, payloads)
    assert bills(rig, meter) == [("9600", ["missing"]), WHOLE]
    assert {each["status"] for each in stored(rig, meter)} == {"ok"}


def test_a_register_that_is_no_longer_sent_does_not_halve_the_total(rig):
    both = [{"1-0:1.8.1": 5000 + n, "1-0:1.8.2": 7000 + n} for n in range(96)]
    payloads = [
        json.dumps({"time": format_time(at - 5 * DAY_US), "values": values}).encode()
        for at, values in zip(TIMES, both, strict=False)
    ]
    payloads += [each.replace(b"1.8.0", b"1.8.1") for each in messages(lambda n: 6000 + 50 * n)]
    assert bills(rig, billed(rig, payloads)) == [(None, ["missing"])] * 2


def test_the_step_at_an_operators_reset_is_not_billed(rig):
    payloads = messages(lambda n: true_wh(n) + (15_000 if n >= 40 else 0))
    meter = billed(rig, payloads[:40])
    run("meter", "reset-baseline", rig.root, meter["id"])
    send(rig, meter, payloads[40:])
    eventually(lambda: bills(rig, meter) == [("9500", ["meter_changed"]), WHOLE])


def test_an_operator_resets_a_baseline(rig):
    meter = new_meter(rig)
    send(rig, meter, [message(TIMES[n], true_wh(n) / 1000) for n in range(40)])
    send(rig, meter, [message(TIMES[n], true_wh(n)) for n in range(40, 50)])
    run("meter", "reset-baseline", rig.root, meter["id"])
    send(rig, meter, [message(TIMES[50] + n * MINUTE_US, true_wh(50) + n) for n in range(2)])
    statuses = [each["status"] for each in stored(rig, meter)]
    assert statuses[40:] == ["counter_jumped"] * 10 + ["ok"] * 2
    log = run("admin", "log", rig.root, "--gateway", meter["gateway"], "--calibration")
    assert "baseline reset" in log
