"""A tenant change and a swap on a running site, on both stores."""

import csv
import http.client
import json
import subprocess
from contextlib import closing
from datetime import timedelta
from urllib.parse import urlsplit

import pytest

from tests.api import ask, call, configure, log_in, results
from tests.gateway.helpers import ENERGY, delivered, first_meter, new_meter, run, send
from tests.gateway.profile_helpers import TODAY, quarters, reading, registers, steady, tariff
from tests.gateway.test_failover import start_pair
from tests.mqtt.client import tls
from tests.rig import eventually
from tests.support import VSMGW, vsmgw
from vsmgw.metering.periods import MINUTE_US
from vsmgw.metering.times import format_time, parse_time

pytestmark = pytest.mark.slow
GATEWAY = "gw-00001"
DAY = TODAY - timedelta(days=2)
TIMES = quarters(DAY)


@pytest.fixture(params=["sqlite", "replicas"])
def rigs(request, make_rig):
    """One that takes commands, and one that serves the household."""
    if request.param == "sqlite":
        rig = make_rig(1).start("concentrator", "gateway")
        return rig, rig
    store = {"url": request.getfixturevalue("postgres").url}
    return start_pair(make_rig(1, store=store).start("concentrator"))


def totals(rig):
    found = sorted(results(rig, GATEWAY), key=lambda each: each["from"])
    return [registers(each)["0"] for each in found]


def consumption(rig, *flags):
    day = ("--from", DAY, "--to", DAY + timedelta(days=1))
    rows = csv.DictReader(run("consumption", rig.root, *day, *flags).splitlines())
    return [
        (row["obis"], row["value"]) for row in rows if row["register"] in ("import", "sub-meter")
    ]


def calibration_log(rig):
    return run("admin", "log", rig.root, "--gateway", GATEWAY, "--calibration", "--json")


def test_a_change_ends_live_logins_and_cuts_the_bill(rigs):
    rig, serving = rigs
    send(rig, first_meter(rig), steady(DAY))
    configure(rig, GATEWAY, tariff(DAY))
    eventually(lambda: totals(rig) == [str(100 * (len(TIMES) - 1))])
    browser = log_in(rig, GATEWAY)
    context = tls(rig.info["ca"], rig.info["gateways"][0]["consumer"])
    address = urlsplit(serving.info["han_url"]).netloc
    with closing(http.client.HTTPSConnection(address, context=context, timeout=30)) as live:

        def status():
            live.request("GET", "/api/household")
            response = live.getresponse()
            response.read()
            return response.status

        assert status() == call(serving, "han", browser, "/api/household").status == 200
        at = format_time(TIMES[40] - 6 * MINUTE_US)
        new = json.loads(run("tenant", "change", rig.root, GATEWAY, "--at", at, "--json"))
        assert status() == 403
    assert call(serving, "han", browser, "/api/household").status == 401
    assert [(each["value"], each["quality"]) for each in new["counters"]] == [
        ("8960", "interpolated")
    ]
    assert ask(serving, new, "/api/readings")["readings"][0]["time"] == format_time(TIMES[40])

    old = json.loads(run("tenant", "login", rig.root, GATEWAY, "--tenant", 1, "--json"))
    cookie = call(rig, "han", None, "/api/login", old).headers["Set-Cookie"].partition(";")[0]
    assert len(ask(serving, {"cookie": cookie}, "/api/readings")["readings"]) == 40
    eventually(lambda: totals(rig) == ["4000", str(100 * (len(TIMES) - 41))])
    assert calibration_log(rig).count("tenant changed") == 1
    assert [value for _, value in consumption(rig)] == ["3960", str(100 * len(TIMES) - 4060)]


def test_a_swap_is_checked_and_loses_no_energy(rigs):
    rig, serving = rigs
    meter = first_meter(rig)
    send(rig, meter, [reading(at, None, wh=9_000_050 + 100 * n) for n, at in enumerate(TIMES[:41])])
    configure(rig, GATEWAY, tariff(DAY))
    swap = ("meter", "replace", rig.root, meter["id"], "--at", format_time(TIMES[40] + MINUTE_US))
    for closing_value, words in (("9003,9kWh", "is below"), ("9004,1MWh", "too far above")):
        refused = vsmgw(*swap, "--closing", closing_value, "--opening", "0", code=2)
        assert words in refused.stderr
    assert "9004050 Wh" in run(*swap, "--closing", "9004kWh", "--opening", "0")
    run(*swap, "--closing", "9004,08kWh", "--opening", "0,02kWh")
    send(serving, meter, [reading(at, None, wh=90 + 100 * n) for n, at in enumerate(TIMES[41:])])
    assert {each["status"] for each in delivered(rig)} == {"ok"}
    assert "is above" in vsmgw(*swap, "--closing=9004,08kWh", "--opening=1kWh", code=2).stderr

    true_wh = str(100 * (len(TIMES) - 1))
    eventually(lambda: totals(rig) == [true_wh])
    chart = ask(serving, rig.info["gateways"][0]["consumer"], f"/api/consumption?date={DAY}")
    assert (chart["imported_wh"], chart["bars"][40]["imported_wh"]) == (true_wh, "100")
    assert [value for _, value in consumption(rig)] == [true_wh]
    assert calibration_log(rig).count("closed with 1-0:1.8.0=9004080Wh") == 1


def test_a_late_swap_with_a_wrong_time_loses_no_energy(running):
    """The new device's first readings were flagged, and the fitter's time is 40 minutes off."""
    true_wh = str(100 * (len(TIMES) - 1))
    for off_us in (-40 * MINUTE_US, 0, 40 * MINUTE_US):
        meter = new_meter(running)
        counts = [9_000_000 + 100 * n if n <= 40 else 100 * (n - 40) for n in range(len(TIMES))]
        send(
            running, meter, [reading(at, None, wh=wh) for at, wh in zip(TIMES, counts, strict=True)]
        )
        assert "counter_dropped" in {each["status"] for each in delivered(running)}
        swap = (
            "meter",
            "replace",
            running.root,
            meter["id"],
            "--at",
            format_time(TIMES[40] + off_us),
        )
        for outcome in ("entered", "unchanged"):
            entered = json.loads(run(*swap, "--closing=9004kWh", "--opening=0", "--json"))
            assert entered["outcome"] == outcome
        assert TIMES[40] < parse_time(entered["time"]) <= TIMES[41]
        assert consumption(running, "--meter", meter["id"])[0][1] == true_wh
        assert ask(running, meter["consumer"], f"/api/consumption?date={DAY}")["used"] == true_wh


def test_a_sub_meter_is_swapped_by_itself(running):
    meter = first_meter(running)
    gas = "0-1:24.2.1"
    payloads = []
    for n, at in enumerate(TIMES):
        values = {ENERGY: 5000 + 100 * n, gas: 4000 + n if n <= 40 else n - 40}
        payloads.append(json.dumps({"time": format_time(at), "values": values}).encode())
    send(running, meter, payloads[:41])
    at = format_time(TIMES[40] + MINUTE_US)
    run(
        "meter",
        "replace",
        running.root,
        meter["id"],
        "--at",
        at,
        f"--closing={gas}=4040",
        f"--opening={gas}=0",
    )
    send(running, meter, payloads[41:])
    assert {each["status"] for each in delivered(running)} == {"ok"}
    steps = len(TIMES) - 1
    used = dict(consumption(running, "--meter", meter["id"]))
    assert used == {ENERGY: str(100 * steps), gas: str(steps)}
    consumer = running.info["gateways"][0]["consumer"]
    assert ask(running, consumer, f"/api/consumption?date={DAY}")["used"] == str(100 * steps)


def test_the_old_tenants_home_assistant_gets_nothing_of_the_new_one(running):
    # Nothing listens at the broker's address, which is one of the site's own unused ports.
    broker = f"mqtt://127.0.0.1:{running.site.config.network.base_port + 9}"
    command = [*VSMGW, "homeassistant", running.root, "--broker", broker, "--gateway", GATEWAY]
    with subprocess.Popen(
        [*command, "--every", "0.1"], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert "cannot publish" in process.stderr.readline()
            run("tenant", "change", running.root, GATEWAY, "--at", "now")
            assert process.wait(30) == 1
            assert "has a new tenant" in process.stderr.read()
        finally:
            process.kill()
