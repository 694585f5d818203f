"""From MQTT to the command and the head end's API, with tariffs, on both stores."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest

from tests.api import ask, call, configure, results
from tests.consumption.helpers import IMPORT, use_of
from tests.gateway.helpers import new_meter, run, send, stored
from tests.gateway.profile_helpers import NIGHT, TODAY, profile, quarters, reading, steady
from tests.rig import Rig, eventually
from tests.support import vsmgw
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import format_time, now_us
from vsmgw.site.prices import Addition, add
from vsmgw.site.provisioning import provision

# A Wednesday, on which the clocks never change.
DAY = TODAY - timedelta(days=TODAY.weekday() + 12)
NEXT_DAY = DAY + timedelta(days=1)
TIMES = quarters(DAY)
PRICED = f"""{NIGHT}
currency = "EUR"
standing_charge = {{ amount = 0.4, per = "day" }}
registers = [
  {{ number = 1, name = "=Day", price = 0.32 }},
  {{ number = 2, name = "Night", price = 0.205 }},
]"""


@pytest.fixture(scope="module", params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def rig(request, tmp_path_factory):
    settings = {}
    if request.param == "postgres":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    made = Rig(tmp_path_factory.mktemp("consumption") / "site", **settings)
    try:
        yield made.start("concentrator", "gateway")
    finally:
        made.close()


def rows(rig, meter, *flags):
    span = ("--from", DAY, "--to", NEXT_DAY, "--format", "json")
    return json.loads(run("consumption", rig.root, "--meter", meter["id"], *span, *flags))


def billed(rig, payloads, terms=PRICED, since=DAY):
    """The day's rows by code, once the concentrator has the profile."""
    meter = new_meter(rig)
    send(rig, meter, payloads)
    stored(rig, meter)
    configure(
        rig,
        meter["gateway"],
        profile("tariff", 2, DAY, 2, terms).replace(f"since = {DAY}", f"since = {since}"),
    )
    eventually(lambda: rows(rig, meter)[0]["currency"])
    found = rows(rig, meter)
    assert len({row["obis"] for row in found}) == len(found)
    return {row["obis"]: row for row in found}


def summary(by_code):
    return {code[-2:]: (*use_of(row), row["cost"]) for code, row in by_code.items()}


def test_a_profiles_registers_have_names_and_prices_and_sum_to_the_total(rig):
    by_code = billed(rig, steady(DAY))
    assert summary(by_code) == {
        ".0": (9600, "measured", "2.704"),
        ".1": (6400, "measured", "2.048"),
        ".2": (3200, "measured", "0.656"),
    }
    night = by_code["1-0:1.8.2"]
    shown = [night[key] for key in ("register", "price", "price_per", "currency")]
    assert shown == ["Night", "0.205", "kWh", "EUR"]
    assert [row["standing_charge"] for row in by_code.values()] == ["0.4", None, None]


def test_a_gap_across_a_switch_goes_to_63_and_has_no_price(rig):
    payloads = steady(DAY)
    del payloads[81:92]
    del payloads[41:60]
    by_code = billed(rig, payloads)
    assert summary(by_code) == {
        ".0": (9600, "measured", None),
        ".1": (5600, "incomplete", "1.792"),
        ".2": (2800, "incomplete", "0.574"),
        "63": (1200, "measured", None),
    }
    assert by_code[IMPORT]["note"] == "no price for 1200 Wh"


def test_time_before_a_profile_goes_to_63(rig):
    by_code = billed(rig, steady(DAY), since=f"{DAY}T12:00:00")
    assert [use_of(row)[0] for row in by_code.values()] == [9600, 4000, 800, 4800]


def test_what_is_left_between_interpolated_switches_is_not_called_measured(rig):
    payloads = steady(DAY)
    del payloads[48]
    by_code = billed(rig, payloads, since=f"{DAY}T12:00:00")
    assert use_of(by_code[IMPORT]) == (9600, "measured")
    assert use_of(by_code["1-0:1.8.63"]) == (4800, "interpolated")


def test_a_profiles_registers_take_the_place_of_the_meters_own(rig):
    payloads = [
        json.dumps(
            {
                "time": format_time(at + 400 * SECOND_US),
                "values": {"1-0:1.8.1": 500 + 33 * n, "1-0:1.8.2": 700 + 4 * n, "1-0:1.8.3": 9},
            }
        ).encode()
        for n, at in enumerate(quarters(DAY - timedelta(days=1), 2))
    ]
    assert {code: use_of(row) for code, row in billed(rig, payloads).items()} == {
        IMPORT: (37 * 96, "interpolated"),
        "1-0:1.8.1": (37 * 64, "interpolated"),
        "1-0:1.8.2": (37 * 32, "interpolated"),
    }


def test_a_price_series_prices_each_quarter_hour(rig):
    prices = [Decimal(n - 8).scaleb(-2) for n in range(96)]
    addition = Addition("EUR", dict(zip(TIMES, prices, strict=False)))
    add(rig.site, "spot", addition, now_us())
    payloads = [reading(at, wh=5000 + n * n) for n, at in enumerate(TIMES)]
    (row,) = billed(rig, payloads, 'currency = "EUR"\nprice = { series = "spot" }').values()
    expected = sum(price * (2 * n + 1) for n, price in enumerate(prices)) / 1000
    assert (Decimal(row["cost"]), row["price"]) == (expected, None)


def test_a_gap_across_prices_leaves_its_energy_without_a_cost(rig):
    prices = {at: Decimal(n).scaleb(-2) for n, at in enumerate(TIMES[:96])}
    add(rig.site, "rising", Addition("EUR", prices), now_us())
    payloads = steady(DAY)
    del payloads[41:50]
    (row,) = billed(rig, payloads, 'currency = "EUR"\nprice = { series = "rising" }').values()
    assert (*use_of(row), row["cost"]) == (9600, "measured", None)
    assert row["note"] == "no price for 1000 Wh"


def test_a_change_of_currency_says_why_there_is_no_cost(rig):
    meter = new_meter(rig)
    send(rig, meter, steady(DAY))
    stored(rig, meter)
    old = profile("old", 2, DAY, 1, 'currency = "BGN"\nprice = 0.2')
    old = old.replace(f"until = {NEXT_DAY}", f"until = {DAY}T12:00:00")
    new = profile("new", 2, DAY, 1, 'currency = "EUR"\nprice = 0.1')
    new = new.replace(f"since = {DAY}", f"since = {DAY}T12:00:00")
    configure(rig, meter["gateway"], old + new)
    eventually(lambda: rows(rig, meter, "--by", "hour")[0]["currency"])
    (row,) = rows(rig, meter)
    assert (row["cost"], row["note"]) == (None, "no cost, since the currency changes")


def test_a_gateway_that_withholds_its_readings_is_named(rig):
    meter = new_meter(rig)
    configure(rig, meter["gateway"], "forward_all = false")
    span = ("--from", TODAY + timedelta(days=1), "--to", TODAY + timedelta(days=2))
    done = vsmgw("consumption", rig.root, "--meter", meter["id"], *map(str, span))
    assert "missing" in done.stdout
    assert "the gateway sends no readings (forward_all = false)" in done.stdout
    assert f"no readings come from {meter['gateway']}" in done.stderr
    assert rows(rig, meter)[0]["note"] == "no usable reading"


def test_the_head_ends_pages_are_the_commands_rows(rig):
    meters = [new_meter(rig), new_meter(rig)]
    send(rig, meters[0], steady(DAY))
    stored(rig, meters[0])
    filters = "&".join(f"meter={meter['id']}" for meter in meters)
    target = f"/api/consumption?from={DAY}&to={format_time(TIMES[-1]).replace('Z', '+00:00')}"
    target += f"&by=hour&kwh=true&limit=20&{filters}"
    pages = []
    while target:
        page = ask(rig, rig.site.credentials("headend", "headend"), target, listener="wan")
        pages.append(page["rows"])
        target = page["next"]
    assert [len(page) for page in pages] == [20, 20, 8]
    expected = [row for meter in meters for row in rows(rig, meter, "--by", "hour", "--kwh")]
    assert [row for page in pages for row in page] == expected
    assert (expected[0]["value"], expected[0]["unit"]) == ("0.400", "kWh")


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("to=2026-01-02", "from: give a date"),
        ("from=2026-01-02&to=2026-01-02", "must be later"),
        ("from=1970-01-01&to=1970-01-02", "must lie in the years"),
        ("from=2002-01-01&to=2026-01-02", "at most 3,700 days"),
        *(
            (f"from=2026-01-01&to=2026-01-02&{more}", cause)
            for more, cause in {
                "by=week": "by: not one of",
                "meter=nobody": "no meter 'nobody'",
                "gateway=%00": "no gateway",
                "medium=oil": "medium:",
                "obis=x": "obis:",
                "limit=0": "limit:",
                "after=x": "after:",
                "max_error=nan": "max_error:",
                "max_gap_s=999999999": "at most 35 days",
                "to=2026-01-03": "only once",
                "span=day": "unknown parameter",
            }.items()
        ),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(rig, query, cause):
    identity = rig.site.credentials("headend", "headend")
    answer = call(rig, "wan", identity, f"/api/consumption?{query}")
    assert answer.status == 400
    assert cause in answer.body["error"]


def test_a_page_that_fails_is_a_503_with_its_cause_in_the_log(running):
    (running.site.public / "spot.prices").write_text("{")
    identity = running.site.credentials("headend", "headend")
    answer = call(running, "wan", identity, "/api/consumption?from=2026-01-01&to=2026-01-02")
    assert answer.status == 503
    assert "spot.prices is damaged" in running.log("concentrator")


def priced(rig, payloads, *settings):
    meter = new_meter(rig)
    if settings:
        run("meter", "set", rig.root, meter["id"], *settings)
    send(rig, meter, payloads)
    stored(rig, meter)
    configure(rig, meter["gateway"], profile("tariff", 2, DAY, 2, PRICED))
    eventually(lambda: rows(rig, meter)[0]["currency"])
    return meter


def test_a_flat_that_is_added_after_the_prices_is_told_so(rig, tmp_path):
    priced(rig, steady(DAY))
    file = tmp_path / "flats.csv"
    file.write_text("gateway,meter\nlate-1,late-1-power\n")
    assert "FILE --gateway late-1" in vsmgw("import", rig.root, file).stderr
    assert "no profiles" not in vsmgw("import", rig.root, file).stderr
    assert "FILE --gateway late-2" in vsmgw("gateways", "add", rig.root, "late-2").stderr
    meter = new_meter(rig)
    send(rig, meter, steady(DAY))
    stored(rig, meter)
    (row,) = rows(rig, meter)
    assert (row["quality"], row["cost"]) == ("measured", None)
    assert row["note"].startswith("no profile gives it a price, though other gateways have one")


def test_crossed_heads_are_named_where_they_cost_a_price(rig):
    payloads = steady(DAY)
    payloads[81:92] = [reading(at, "B", wh=77) for at in TIMES[81:92]]
    meter = priced(rig, payloads, "--serial", "A")
    total, *registers = rows(rig, meter, "--kwh")
    assert total["note"] == "no price for 1.200 kWh, readings flagged wrong_serial"
    assert [row["note"].count("wrong_serial") for row in registers] == [1, 1, 1]


def test_no_standing_charge_runs_in_erased_time_or_after_a_revoked_meter(rig):
    meter = priced(rig, steady(DAY)[:73])

    def charges():
        span = ("--from", DAY, "--to", DAY + timedelta(days=2), "--obis", IMPORT)
        found = json.loads(
            run("consumption", rig.root, "--meter", meter["id"], *span, "--format=json")
        )
        return [row["standing_charge"] and Decimal(row["standing_charge"]) for row in found]

    assert charges() == [Decimal("0.4"), Decimal("0.4")]
    run("meter", "revoke", rig.root, meter["id"])
    assert charges() == [Decimal("0.3"), None]
    with provision(rig.site) as provisioner:
        provisioner.gateway(meter["gateway"]).erased_before_us = TIMES[24]
    assert charges() == [Decimal("0.2"), None]


def test_a_mistyped_price_keeps_its_past_and_a_second_profile_gives_the_right_results(rig):
    meter = new_meter(rig)
    gateway = meter["gateway"]
    send(rig, meter, steady(DAY))
    stored(rig, meter)
    head = f'[[profile]]\nname = "power"\ntaf = 2\nsince = {DAY}\nperiod = "day"\n'
    wrong = head + 'currency = "EUR"\nprice = 3\n'
    assert configure(rig, gateway, wrong).strip().endswith("revision 1 is in force")
    right = wrong.replace("price = 3", "price = 0.3")
    said = configure(rig, gateway, right)
    assert f"the change holds for power from {TODAY}" in said
    past = right.replace('"power"', '"power-corrected"') + f"until = {TODAY}\n"
    assert configure(rig, gateway, right + past).strip().endswith("revision 3 is in force")

    def costs():
        first = [each for each in results(rig, gateway) if each["from"] == format_time(TIMES[0])]
        return {
            each["profile"]: each["meters"][0]["counters"][IMPORT]["cost"]["total"]
            for each in first
        }

    eventually(lambda: costs() == {"power": "28.80", "power-corrected": "2.88"})
    assert Decimal(rows(rig, meter)[0]["cost"]) == Decimal("28.8")
