"""From the administrator and the grid operator to the household's page, in Chromium."""

import json
import math
import subprocess
import time
from datetime import timedelta

import pytest
from playwright.sync_api import expect

from meter_emulator.model import Household
from tests.api import call, configure, party
from tests.gateway.browser import chromium, logged_in, new_login, opened, submit
from tests.gateway.helpers import delivered, metrics, new_meter, run, send
from tests.gateway.profile_helpers import NIGHT, TODAY, ZONE
from tests.rig import eventually
from tests.support import VSMGW, vsmgw
from vsmgw.metering.times import format_time, now_us, parse_time


@pytest.mark.parametrize(
    ("path", "content_type"),
    [
        ("/", "text/html"),
        ("/page.js", "text/javascript"),
        ("/charts.js", "text/javascript"),
        ("/modules/de.js", "text/javascript"),
        ("/page.css", "text/css"),
    ],
)
def test_the_pages_files_need_no_login_and_allow_no_other_origin(shared, path, content_type):
    answer = call(shared, "han", None, path)
    assert (answer.status, answer.headers.get_content_type()) == (200, content_type)
    assert "default-src 'self'" in answer.headers["Content-Security-Policy"]


@pytest.mark.slow
@pytest.mark.browser
def test_wake_tariff_and_a_dimmed_wallbox(make_rig):
    rig = make_rig(1, gateway={"admin_poll_s": 3600}).start("concentrator", "gateway")
    party(rig, "wallbox", "device")
    party(rig, "grid", "controller", "--device", "wallbox")
    login = new_login(rig)
    subprocess.run(
        [*VSMGW, "emulate", rig.root, "--duration", "3d", "--interval", "15m", "--speed", "max"]
    )
    since = TODAY - timedelta(days=1)
    tariff = f'[[profile]]\nname = "night"\ntaf = 2\nperiod = "day"\nsince = {since}\n{NIGHT}'
    configure(rig, "gw-00001", tariff)
    eventually(lambda: metrics(rig)["wake_ups_total"] == 1)

    plan = Household(1, "m-00001", ZONE)

    def home_w(second):
        """What the rest of the home takes, which follows from the seed."""
        return plan.power_w(second) - plan.wallbox_w(second)

    def stored_wallbox_w():
        last = delivered(rig)[-1]
        second = parse_time(last["time"]) // 10**6
        return int(last["values"]["1-0:16.7.0"]["value"]) - home_w(second)

    emulator = subprocess.Popen([*VSMGW, "emulate", rig.root, "--charge", "30"])
    try:
        with chromium(rig.site.identity("h1")) as browser, logged_in(browser, login) as page:

            def page_shows(wallbox_w):
                number, _, unit = page.inner_text("#power").partition("\N{NO-BREAK SPACE}")
                shown_w = float(number) * (1000 if unit == "kW" else 1) if unit else math.inf
                lately = range(int(time.time()) - 10, int(time.time()) + 1)
                return any(abs(abs(home_w(s) + wallbox_w) - shown_w) <= 5 for s in lately)

            expect(page.locator("#costs")).to_contain_text("Rate 2")
            eventually(lambda: stored_wallbox_w() == 11_000 and page_shows(11_000))
            assert "wallbox confirmed" in run("control", rig.root, "wallbox", "limit", "4.2kW")
            eventually(lambda: stored_wallbox_w() == 4200 and page_shows(4200))
            expect(page.locator("#devices")).to_contain_text("wallbox is limited to 4.20 kW")

            for span, bars in (("Year", [12]), ("Month", range(28, 32)), ("Day", (92, 96, 100))):
                page.get_by_role("button", name=span).click()
                eventually(lambda bars=bars: page.locator("#bars .target").count() in bars)
            expect(page.locator("#recipients")).to_contain_text("Every reading")
            with page.expect_download() as download:
                page.get_by_role("link", name="Raw data").click()
            assert ",1-0:16.7.0," in download.value.path().read_text()
    finally:
        emulator.kill()
        emulator.wait()


@pytest.mark.slow
@pytest.mark.browser
def test_a_household_with_four_media_and_a_meter_that_has_just_begun(make_rig):
    rig = make_rig(1).start("gateway")
    for _ in range(3):
        new_meter(rig, "gw-00001")
    history = ("--duration", "2d", "--interval", "15m", "--speed", "max")
    vsmgw("emulate", rig.root, *history, "--format", "dlms", "--medium", "mixed")
    newcomer = new_meter(rig, "gw-00001")
    login = new_login(rig)

    with chromium(rig.site.identity("h1")) as browser, logged_in(browser, login) as page:
        expect(page.locator("#overview .reading").first).to_be_visible()
        expect(page.locator("#overview article")).to_have_count(5)
        page.get_by_role("button", name="Earlier").click()

        for name, unit in (("Gas", "m³"), ("Water", "m³"), ("Heat", "kWh")):
            page.locator("#meter").select_option(label=name)
            expect(page.locator("#usage")).to_have_attribute("data-medium", name.lower())
            assert float(page.inner_text("#used").removesuffix(unit)) > 0
            assert page.locator("#bars .target").count() in (23, 24, 25)
            assert page.locator("#bars .gap").count() == 0

        page.locator("#meter").select_option(label="Meter")
        page.get_by_role("button", name="Later").click()
        expect(page.locator("#used-note")).to_contain_text("not known")
        expect(page.locator("#used")).to_be_empty()
        litres = [
            {"time": format_time(now_us() - ago_s * 10**6), "values": {"9-0:1.0.0": value}}
            for ago_s, value in ((2, "7.000"), (1, "7.004"))
        ]
        send(rig, newcomer, [json.dumps(each).encode() for each in litres])
        expect(page.locator("#overview")).to_contain_text("7.004 m³")
        expect(page.locator("#power")).to_have_text("0.004 m³")
        expect(page.locator("#curve polyline")).to_be_visible()
        expect(page.locator("#used")).to_have_text("about 0.004 m³")

        solar = {"time": format_time(now_us()), "values": {"1-0:1.8.0": 9000, "1-0:2.8.0": 1500}}
        send(rig, newcomer, [json.dumps(solar).encode()])
        expect(page.locator("#overview")).to_contain_text("Feed-in reading1.500 kWh")
        assert page.locator("#meter option").count() == 4 + 2


@pytest.mark.slow
@pytest.mark.browser
def test_a_first_load_that_fails_four_cards_and_a_mean_price(make_rig):
    rig = make_rig(1).start("gateway")
    for _ in range(3):
        new_meter(rig, "gw-00001")
    login = new_login(rig)
    window = {"viewport": {"width": 1200, "height": 800}}
    with (
        chromium(rig.site.identity("h1")) as browser,
        opened(browser, login["url"], "de-DE", **window) as page,
    ):
        expect(page.locator("#login")).to_be_visible()
        page.route("**/modules/api.js", lambda route: route.abort(), times=1)
        page.reload()
        unanswered = []
        page.route("**/api/**", lambda route: unanswered.append(route), times=1)
        page.locator("#loading a").click()
        expect(page.locator("#login")).to_be_visible(timeout=20_000)
        assert unanswered
        expect(page.locator("#loading")).to_be_hidden()
        expect(page.locator("#problem")).to_be_hidden()

        submit(page, login)
        cards = page.locator("#overview article")
        expect(cards).to_have_count(4)
        lefts = cards.evaluate_all("cards => cards.map((card) => card.offsetLeft)")
        assert lefts[:2] == lefts[2:]
        prices = page.evaluate("""async () => {
            const { price } = await import("./modules/format.js");
            return [["0.3180275", "kWh"], ["0.31805", "kWh"], ["2.5", "m3"]]
                .map(([value, per]) => price(value, "EUR", per).replace("\\u00a0", " "));
        }""")
        assert prices == ["31,80 ct/kWh", "31,8050 ct/kWh", "2,50 €/m³"]
