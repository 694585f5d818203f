"""A page with every section filled, as tenants in several places read it in Chromium."""

import io
import json
import re
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal
from types import SimpleNamespace

import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.api import ask, configure, party
from tests.gateway import flat
from tests.gateway.browser import DESKTOP, PHONE, chromium, logged_in, new_login, opened, submit
from tests.gateway.flat import GATEWAY, HOURS, LAST_MONTH
from tests.gateway.helpers import ENERGY, new_meter, run, send
from tests.gateway.profile_helpers import reading
from tests.gateway.test_page_texts import JARGON, texts
from tests.public_ca import PublicCa
from tests.rig import Rig, eventually
from vsmgw.metering.periods import HOUR_US
from vsmgw.metering.times import format_time, now_us

pytestmark = [pytest.mark.slow, pytest.mark.browser, pytest.mark.xdist_group("page")]
# Chromium takes every name under localhost for this machine.
NAME = "portal.localhost"
ALL_TEXT = """() => document.title + [...document.querySelectorAll("body *")].map((each) =>
    each.closest("noscript") ? "" : [each.ariaLabel ?? "", ...[...each.childNodes].map((node) =>
        node.nodeValue ?? "")].join(" ")).join("\\n")"""


def limit_the_wallbox(rig):
    wallbox = party(rig, "wallbox", "device")
    party(rig, "netz", "controller", "--device", "wallbox")
    for applied in (False, True):
        flags = ("limit", "4.2kW", "--wait", 0, "--json")
        (command,) = json.loads(run("control", rig.root, "wallbox", *flags))
        eventually(lambda id_=command["id"]: id_ in str(ask(rig, wallbox, "/api/device")))
        ask(rig, wallbox, "/api/device", {"id": command["id"], "applied": applied})


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The browser knows only the public certificate, and not the site's."""
    folder = tmp_path_factory.mktemp("flat")
    ca = PublicCa(folder / "ca")
    ca.issue(NAME)
    rig = Rig(folder / "site", 1, 0, gateway=flat.SETTINGS)
    try:
        run("configure", rig.root, *ca.flags)
        rig.start("concentrator", "gateway")
        power = flat.furnish(rig)
        send(rig, power, [reading(now_us() - ago * 10**6, None, w=1743) for ago in (2, 1)])
        limit_the_wallbox(rig)
        configure(rig, GATEWAY, flat.TARIFFS.replace("TAF7", "TAF7-b"))
        run("admin", "day-starts", rig.root, "--gateway", GATEWAY)
        with chromium(ca.chain) as browser:
            yield SimpleNamespace(rig=rig, browser=browser, login=new_login(rig))
    finally:
        rig.close()


def card(page, name):
    return page.locator("#overview article").filter(has=page.get_by_role("button", name=name))


def cents(amount, mark):
    return str(amount.quantize(Decimal("0.01"), ROUND_HALF_UP)).replace(".", mark)


@pytest.mark.parametrize(
    ("locale", "options"),
    [("de-DE", PHONE | {"color_scheme": "dark"}), ("en-GB", DESKTOP)],
)
def test_every_section_is_filled_in_plain_words(home, locale, options):
    said = texts(locale[:2])
    mark = "," if locale == "de-DE" else "."
    assert home.login["url"].startswith(f"https://{NAME}:")
    with opened(home.browser, home.login["url"], locale, **options) as page:
        submit(page, home.login | {"password": "wrong"})
        expect(page.get_by_role("alert")).to_have_text(said["problem.password"])
        submit(page, home.login)
        about = said["about"]
        expect(card(page, "Flur")).to_contain_text(
            f"{about} {cents(HOURS * Decimal('0.4'), mark)} kWh"
        )
        expect(card(page, "Flur")).to_contain_text(cents(flat.POWER_EUR, mark))
        expect(card(page, "Wärmepumpe")).to_contain_text(cents(flat.PUMP_EUR, mark))
        expect(card(page, "Bad")).to_contain_text(f"{cents(HOURS * Decimal('0.004'), mark)} m³")
        expect(card(page, "Bad")).not_to_contain_text(re.compile(f"€|{re.escape(about)}"))
        expect(card(page, said["medium.hot_water"])).to_contain_text(said["overview.noReading"])
        for section, text in {
            "#overview": f"Gas · {flat.MARKUP}",
            "#costs": f"Tag <b>HT</b>32{mark}15 ct/kWh",
            "#prices": f"13{mark}00 ct/kWh",
            "#power": f"1{mark}74 kW",
            "#devices": f"4{mark}20 kW",
            "#recipients": said["data.taf2"],
            "#log": said["data.dayStarts"],
        }.items():
            expect(page.locator(section)).to_contain_text(text)
        assert page.locator("#prices svg").count() == 2
        assert page.locator("#prices rect.current").count() == 1
        assert page.locator("#log tbody tr").count() >= 7
        assert said["log.other"] not in page.text_content("#log")
        assert page.locator("main img, main b").count() == 0
        assert page.get_attribute("html", "lang") == locale[:2]
        assert page.get_by_role("alert").count() == 0
        assert not JARGON.search(page.evaluate(ALL_TEXT))

        page.locator("#earlier").click()
        for name, used in (("Gas", "m³"), (f"{said['medium.heat']}", "kWh"), ("Bad", "m³")):
            page.locator("#overview button").get_by_text(name, exact=name != "Bad").click()
            expect(page.locator("#meter option:checked")).to_contain_text(name)
            expect(page.locator("#used")).to_have_text(re.compile(rf"^\d+\{mark}\d+.{used}$"))
            assert page.locator("#bars .drawn").count() in (23, 24, 25)
        assert not JARGON.search(page.evaluate(ALL_TEXT))

        page.context.set_offline(True)
        expect(page.get_by_role("alert")).to_have_text(said["problem.offline"])


def gateway_with_gas(rig):
    meter = new_meter(rig)
    send(rig, meter, flat.steady(HOUR_US, volume=("7-0:3.0.0", 4000, "0.25", "m3")))
    return meter["gateway"]


@pytest.fixture(scope="module")
def gas_login(home):
    return new_login(home.rig, gateway_with_gas(home.rig))


def download_last_month(page):
    page.locator("#spans [value=month]").click()
    expect(page.locator("#spans [value=month]")).to_have_attribute("aria-pressed", "true")
    page.locator("#earlier").click()
    expect(page.locator("#later")).to_be_enabled()
    with page.expect_download() as download:
        page.locator("#csv").click()
    assert download.value.suggested_filename.endswith(f"-{LAST_MONTH:%Y-%m}.csv")
    return download.value.path().read_text("utf-8-sig")


@pytest.mark.parametrize(
    ("locale", "language", "number", "separator", "day"),
    [
        ("de-DE", "de", "12.345,60", ";", "%d.%m.%Y"),
        ("de-CH", "de", "12'345.60", ";", "%d.%m.%Y"),
        ("en-DE", "en", "12.345,60", ";", "%d/%m/%Y"),
        ("en-US", "en", "12,345.60", ",", "%m/%d/%Y"),
        ("tr-TR", "en", "12.345,60", ";", "%d.%m.%Y"),
    ],
)
def test_numbers_and_the_download_are_the_readers(
    home, gas_login, locale, language, number, separator, day
):
    mark = number[-3]
    with logged_in(home.browser, gas_login, locale) as page:
        assert page.get_attribute("html", "lang") == language
        shown = page.evaluate("""import("./modules/format.js").then((format) => [
            format.amount("12345600", "Wh"), format.money("12345.595", "EUR"),
            format.amount("1743", "Wh"), format.money("-0.005", "EUR")])""")
        assert number in shown[0].replace("’", "'") and number in shown[1].replace("’", "'")
        assert shown[2] == f"1{mark}74\N{NO-BREAK SPACE}kWh"
        assert "-" in shown[3] and f"0{mark}01" in shown[3]
        text = download_last_month(page)
    said = texts(language)
    table = pd.read_csv(
        io.StringIO(text), sep=separator, decimal=mark, parse_dates=[said["csv.utc"]]
    )
    assert table[f"{said['legend.drawn']} (m³)"].sum() == HOURS / 4
    assert table[said["csv.from"]][1] == f"{LAST_MONTH + timedelta(days=1):{day}} 00:00"
    assert table[said["csv.utc"]][0].value == flat.START_US * 1000
    assert set(table[said["csv.quality"]]) == {said["csv.measured"]}


def test_the_chosen_language_is_remembered_and_a_reading_keeps_every_digit(home):
    meter = new_meter(home.rig)
    values = {ENERGY: "9007199254740.9931"}
    send(home.rig, meter, [json.dumps({"time": format_time(now_us()), "values": values}).encode()])
    with logged_in(home.browser, new_login(home.rig, meter["gateway"]), "de-DE") as page:
        expect(page.locator(".reading")).to_have_text("9.007.199.254,7409931 kWh")
        page.get_by_role("button", name="English").click()
        expect(page.locator("#overview")).to_contain_text("Meter reading")
        page.reload()
        expect(page.locator("#overview")).to_contain_text("Meter reading9.007.199.254,7409931 kWh")
        assert page.locator("#costs-card").is_hidden()
        page.get_by_role("button", name="Log out").click()
        expect(page.get_by_role("button", name="Log in")).to_be_visible()
        assert "9.007" not in page.content()


def test_each_tenant_is_told_their_time_and_offered_no_other(home):
    gateway = gateway_with_gas(home.rig)
    (meter,) = home.rig.site.registry().meters_of(gateway)
    run("meter", "set", home.rig.root, meter, "--label", "Family Newcomer")
    change = LAST_MONTH.replace(day=15)
    run("tenant", "change", home.rig.root, gateway, "--at", change)
    former = json.loads(run("tenant", "login", home.rig.root, gateway, "--tenant", 1, "--json"))
    month = rf"{change:%b}t? {change.year}"
    with logged_in(home.browser, home.login | former) as page:
        expect(page.locator("#tenancy")).to_contain_text(re.compile(f"ends on 14 {month}$"))
        expect(page.locator("#period")).to_contain_text(re.compile(f"14 {month}"))
        expect(page.locator("#later")).to_be_disabled()
        expect(page.locator("#overview .figure")).to_have_text("84.00 m³")
        expect(page.locator("#overview .warning")).to_have_count(0)
        assert "Newcomer" not in page.content()
    with logged_in(home.browser, new_login(home.rig, gateway)) as page:
        expect(page.locator("#tenancy")).to_contain_text(re.compile(f"begins on 15 {month}$"))
        page.get_by_role("button", name="Month").click()
        expect(page.locator("#spans [value=month]")).to_have_attribute("aria-pressed", "true")
        page.get_by_role("button", name="Earlier").click()
        expect(page.locator("#earlier")).to_be_disabled()
        expect(page.locator("#used")).to_have_text(f"{(HOURS - 14 * 24) / 4:.2f} m³")
        assert page.locator("#bars .gap").count() == 0
        page.get_by_role("button", name="Day").click()
        expect(page.locator("#period")).to_contain_text(re.compile(f"15 {month}"))
        expect(page.locator("#earlier")).to_be_disabled()


def test_a_swap_and_an_erasure_are_told_and_the_month_stays_whole(home):
    meter = new_meter(home.rig)
    swap_us = flat.START_US + 240 * HOUR_US + HOUR_US // 2
    old = flat.steady(HOUR_US, volume=("7-0:3.0.0", 4000, "0.25", "m3"))
    new = flat.steady(HOUR_US, volume=("7-0:3.0.0", "-60.125", "0.25", "m3"))
    # These begin an hour before the month.
    send(home.rig, meter, old[:242])
    values = ("--closing", "7-0:3.0.0=4060.125m3", "--opening", "7-0:3.0.0=0m3")
    run("meter", "replace", home.rig.root, meter["id"], "--at", format_time(swap_us), *values)
    send(home.rig, meter, new[242:])
    second = LAST_MONTH.replace(day=2)
    run("erase", home.rig.root, "--gateway", meter["gateway"], "--before", second, "--yes")
    eventually(lambda: "meter replaced" in str(ask(home.rig, meter["consumer"], "/api/log")))
    with logged_in(home.browser, new_login(home.rig, meter["gateway"]), "de-DE") as page:
        expect(page.locator("#tenancy")).to_contain_text("Ihre Daten beginnen am 2. ")
        expect(page.locator("#log")).to_contain_text("Der Zähler „Gas“ wurde am 11. ")
        expect(page.locator("#log")).to_contain_text("wurden gelöscht")
        used = cents(Decimal(HOURS - 24) / 4, ",")
        expect(page.locator("#overview dd").first).to_have_text(f"{used} m³")
        assert not JARGON.search(page.evaluate(ALL_TEXT))
