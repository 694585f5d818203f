"""Prices from the operator's files to results, the household, its devices and the concentrator."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest

from tests.api import ask, call, configure, conforms, log_in, party, results
from tests.gateway.fakes import DAY, GATEWAY, OTHER_GATEWAY
from tests.gateway.helpers import ENERGY, first_meter, metrics, new_meter, run, send
from tests.gateway.profile_helpers import TODAY, profile, quarters, reading, steady
from tests.rig import eventually
from vsmgw.errors import InputError
from vsmgw.metering.periods import MINUTE_US, SECOND_US
from vsmgw.metering.times import format_time
from vsmgw.protocol import tariffs
from vsmgw.site import Site, price_files, prices
from vsmgw.site.backend import open_backend

EARLIER = DAY - timedelta(days=2)
DYNAMIC = 'period = "day"\ncurrency = "EUR"\nprice = { series = "spot", surcharge = 0.2 }\n'


def cost(result):
    return conforms("Result", result)["meters"][0]["counters"][ENERGY]["cost"]


def add_prices(host, day, price, days=1, *, corrects=False):
    by_quarter = dict.fromkeys(quarters(day, days)[:-1], Decimal(price))
    prices.add(host.site, "spot", prices.Addition("EUR", by_quarter, corrects), host.clock.now_us())


async def test_late_prices_revise_results_also_across_a_restart(host):
    def totals():
        return [(each["revision"], cost(each)["total"]) for each in host.results()]

    await host.take(steady(EARLIER, 2))
    await host.configure(profile("p", 2, EARLIER, 9, DYNAMIC))
    assert totals() == [(1, None), (1, None)]
    assert "no such series" in host.wan.alarms()[0]
    add_prices(host, EARLIER + timedelta(days=1), "0.1", days=2)
    await host.clock.advance(2)
    assert totals()[2:] == [(2, "2.88")]
    assert "96 quarter-hour(s) have no price" in host.wan.alarms()[0]
    await host.stop()
    add_prices(host, EARLIER, "-0.3")
    await host.start()
    await host.clock.advance(2)
    assert totals()[3:] == [(2, "-0.96")]
    assert host.wan.alarms() == []

    # A damaged file takes no cost away.
    price_files.path_of(host.site, "spot").write_text('{"version": 2}')
    await host.clock.advance(2)
    assert len(totals()) == 4
    assert "version 2" in host.wan.alarms()[0]


async def test_gateways_with_one_file_share_its_terms(host):
    for gateway in (GATEWAY, OTHER_GATEWAY):
        await host.configure(profile("p", 2, DAY, 9, DYNAMIC), gateway)
    one, other = (config.profiles[0] for config in host.wan.configs.by_gateway.values())
    assert one.terms is other.terms


async def test_a_concentrator_that_has_lost_the_tariffs_gets_them_again(host):
    await host.configure(profile("p", 2, DAY, 9, DYNAMIC) + profile("curve", 7, DAY))
    host.uplink.lose_store()
    await host.clock.advance(61)
    (stored,) = tariffs.profiles_in(host.uplink.stored_tariffs[GATEWAY])
    assert stored == host.wan.configs.of(GATEWAY).profiles[0]


@pytest.mark.slow
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_a_dynamic_tariff_for_a_meter_that_misses_quarter_hours(make_rig, store, request, tmp_path):
    if store == "sqlite":
        rig = make_rig()
    else:
        rig = make_rig(store={"url": request.getfixturevalue("postgres").url})
    rig.start("concentrator", "gateway")
    meter = first_meter(rig)
    gateway = rig.info["gateways"][0]["id"]
    day = TODAY - timedelta(days=2)
    times = quarters(day)
    minutes = range(times[0] - 30 * SECOND_US, times[-1] + MINUTE_US, MINUTE_US)
    payloads = [reading(at, wh=5000 + 10 * index) for index, at in enumerate(minutes)]
    strict = profile("strict", 7, day, 9)
    configure(rig, gateway, strict)
    send(rig, meter, payloads[:100])
    eventually(lambda: metrics(rig)["unpunctual_meters"] == 1)
    assert "interpolate = true" in rig.status("gateway")["alarms"][0]
    assert "keeps missing the quarter-hours that strict" in run("meter", "list", rig.root, "--json")

    configure(rig, gateway, profile("p", 2, day, 9, DYNAMIC + "interpolate = true"))
    send(rig, meter, payloads[100:])
    file = tmp_path / "prices.csv"
    rows = [f"{format_time(at)};{index % 2 * 100},0" for index, at in enumerate(quarters(day, 4))]
    file.write_text("\n".join(["time;EUR/MWh", *rows]))
    assert json.loads(run("prices", "add", rig.root, "spot", file, "--json"))["new"] == len(rows)

    def first_cost():
        found = [each for each in results(rig, gateway) if each["taf"] == 2]
        return found and cost(min(found, key=lambda each: each["from"]))

    eventually(lambda: first_cost() and first_cost()["complete"])
    # 150 Wh in each quarter-hour, at 0.2 and 0.3 by turns.
    assert Decimal(first_cost()["registers"]["1"]) == (len(times) - 1) * Decimal("0.0375")
    assert rig.status("gateway")["alarms"] == []

    device = party(rig, "box", "device", "--gateway", gateway)
    for identity in (rig.info["gateways"][0]["consumer"], log_in(rig, gateway), device):
        (tariff,) = ask(rig, identity, "/api/prices")["tariffs"]
        assert tariff["prices"][0]["from"] == format_time(quarters(TODAY)[0])
        assert [each["price"] for each in tariff["prices"][:2]] == ["0.2", "0.3"]
    with open_backend(rig.site).reader() as reader:
        (stored,) = reader.tariffs([gateway, "gw-00002"])
    assert [each.name for each in tariffs.profiles_in(stored)] == ["p"]

    file.write_text(run("prices", "show", rig.root, "spot").replace(",0.1\n", ",0\n"))
    with pytest.raises(InputError, match="add --correct"):
        run("prices", "add", rig.root, "spot", file)
    run("prices", "add", rig.root, "spot", file, "--correct")
    eventually(
        lambda: Decimal(first_cost()["registers"]["1"]) == (len(times) - 1) * Decimal("0.03")
    )
    assert json.loads(run("prices", "list", rig.root, "--json"))[0]["missing"] == 0


@pytest.mark.slow
def test_one_file_prices_each_medium_of_a_household(running):
    power = new_meter(running)
    gas = new_meter(running, power["gateway"])
    day = TODAY - timedelta(days=1)
    send(running, power, steady(day))
    times = quarters(day)
    volumes = [(times[0], "100.5"), (times[-1], "102.5")]
    readings = [{"time": format_time(at), "values": {"7-0:3.1.0": m3}} for at, m3 in volumes]
    send(running, gas, [json.dumps(each).encode() for each in readings])
    text = "".join(
        profile(
            name, 2, day, 9, f'period = "day"\ncurrency = "EUR"\nmedium = "{name}"\nprice = {n}'
        )
        for name, n in (("electricity", "0.25"), ("gas", "1.1"), ("water", "4"))
    )
    configure(running, power["gateway"], text)
    eventually(lambda: len(results(running, power["gateway"])) == 3)
    totals = {
        (part["meter"], code): counter["cost"]["total"]
        for result in results(running, power["gateway"])
        for part in result["meters"]
        for code, counter in part["counters"].items()
    }
    kwh = Decimal(len(times) - 1) / 10
    assert totals == {(power["id"], ENERGY): f"{kwh / 4:.2f}", (gas["id"], "7-0:3.1.0"): "2.20"}
    shown = ask(running, power["consumer"], "/api/prices")["tariffs"]
    own = {each["meter"]: each["prices"] for each in shown}
    assert [(each["price"], each["per"]) for each in own[gas["id"]]] == [("1.1", "m3")]
    assert len(shown) == 2
    for query in ("from=0001-01-01", "from=2026-01-01&to=2026-03-01", "to=2020-01-01", "meter=x"):
        assert call(running, "han", power["consumer"], f"/api/prices?{query}").status == 400


@pytest.mark.slow
def test_prices_and_tariffs_move_to_postgres(running, postgres, tmp_path):
    file = tmp_path / "prices.csv"
    file.write_text(f"time,ct/kWh\n{TODAY} 00:00,8\n{TODAY} 01:00,9")
    run("prices", "add", running.root, "spot", file)
    configure(running, GATEWAY, profile("p", 2, TODAY, 9, DYNAMIC))

    def stored():
        site = Site(running.root)
        with open_backend(site).reader() as reader:
            return reader.tariffs([GATEWAY]), prices.load(site)

    eventually(lambda: stored()[0])
    running.stop("gateway")
    running.stop("concentrator")
    before = stored()
    run("store", "move", running.root, postgres.url)
    price_files.path_of(running.site, "spot").unlink()
    assert stored() == before
