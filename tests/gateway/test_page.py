"""From the administrator and the grid operator to the household's page, in Chromium."""

import base64
import hashlib
import json
import math
import subprocess
import time
from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import expect, sync_playwright

from meter_emulator.model import Household
from tests.api import call, configure, party
from tests.gateway.helpers import delivered, metrics, new_meter, run, send
from tests.gateway.profile_helpers import NIGHT, TODAY, ZONE
from tests.rig import eventually
from tests.support import VSMGW, need_program, vsmgw
from vsmgw.metering.times import format_time, now_us, parse_time


def pin(identity):
    key = x509.load_pem_x509_certificate(identity.read_bytes()).public_key()
    digest = hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo))
    return base64.b64encode(digest.digest()).decode()


@pytest.mark.parametrize(
    ("path", "content_type"),
    [
        ("/", "text/html"),
        ("/page.js", "text/javascript"),
        ("/charts.js", "text/javascript"),
        ("/page.css", "text/css"),
    ],
)
def test_the_pages_files_need_no_login_and_allow_no_other_origin(shared, path, content_type):
    answer = call(shared, "han", None, path)
    assert (answer.status, answer.headers.get_content_type()) == (200, content_type)
    assert "default-src 'self'" in answer.headers["Content-Security-Policy"]


@pytest.mark.slow
def test_wake_tariff_and_a_dimmed_wallbox(make_rig):
    chromium = need_program("chromium")
    rig = make_rig(1, gateway={"admin_poll_s": 3600}).start("concentrator", "gateway")
    party(rig, "wallbox", "device")
    party(rig, "grid", "controller", "--device", "wallbox")
    login = json.loads(run("gateways", "password", rig.root, "gw-00001", "--json"))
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

    flags = [f"--ignore-certificate-errors-spki-list={pin(rig.site.identity('h1'))}"]
    emulator = subprocess.Popen([*VSMGW, "emulate", rig.root, "--charge", "30"])
    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium, args=flags)
            page = browser.new_page(viewport={"width": 360, "height": 740}, is_mobile=True)
            requests = []
            errors = []
            page.on("request", lambda request: requests.append(request.url))
            page.on("pageerror", lambda error: errors.append(error))
            expect.set_options(timeout=30_000)

            def page_shows(wallbox_w):
                number, _, unit = page.inner_text("#power").partition(" ")
                shown_w = float(number) * (1000 if unit == "kW" else 1) if unit else math.inf
                lately = range(int(time.time()) - 10, int(time.time()) + 1)
                return any(abs(abs(home_w(s) + wallbox_w) - shown_w) <= 5 for s in lately)

            page.goto(login["url"])
            page.get_by_label("Gateway").fill(login["gateway"])
            for password in ("wrong", login["password"]):
                page.get_by_label("Password").fill(password)
                page.get_by_role("button", name="Log in").click()
                expect(page.get_by_role("alert")).to_have_count(int(password == "wrong"))
            expect(page.locator("#tariffs")).to_contain_text("Register 2")
            eventually(lambda: stored_wallbox_w() == 11_000 and page_shows(11_000))
            assert "wallbox confirmed" in run("control", rig.root, "wallbox", "limit", "4.2kW")
            eventually(lambda: stored_wallbox_w() == 4200 and page_shows(4200))
            expect(page.locator("#devices")).to_contain_text("wallbox is limited to 4.20 kW")

            for span, bars in (("Year", [12]), ("Month", range(28, 32)), ("Day", (92, 96, 100))):
                page.get_by_role("button", name=span).click()
                eventually(lambda bars=bars: page.locator("#bars .target").count() in bars)
            expect(page.locator("#recipients")).to_contain_text("every reading")
            with page.expect_download() as download:
                page.get_by_role("link", name="CSV").click()
            assert ",1-0:16.7.0," in download.value.path().read_text()
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert not errors and all(url.startswith(login["url"]) for url in requests)
    finally:
        emulator.kill()
        emulator.wait()


@pytest.mark.slow
def test_a_household_with_four_media_and_a_meter_that_has_just_begun(make_rig):
    chromium = need_program("chromium")
    rig = make_rig(1).start("gateway")
    for _ in range(3):
        new_meter(rig, "gw-00001")
    history = ("--duration", "2d", "--interval", "15m", "--speed", "max")
    vsmgw("emulate", rig.root, *history, "--format", "dlms", "--medium", "mixed")
    newcomer = new_meter(rig, "gw-00001")
    login = json.loads(run("gateways", "password", rig.root, "gw-00001", "--json"))

    flags = [f"--ignore-certificate-errors-spki-list={pin(rig.site.identity('h1'))}"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        page = browser.new_page(viewport={"width": 360, "height": 740}, is_mobile=True)
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        expect.set_options(timeout=30_000)
        page.goto(login["url"])
        page.get_by_label("Gateway").fill(login["gateway"])
        page.get_by_label("Password").fill(login["password"])
        page.get_by_role("button", name="Log in").click()
        expect(page.locator("#counters tr").filter(has_not_text="fed in")).to_have_count(1 + 4)
        page.get_by_role("button", name="Earlier").click()

        for number, name, unit in ((2, "Gas", "m³"), (3, "Water", "m³"), (4, "Heat", "kWh")):
            page.locator("#meter").select_option(label=f"{name}, m-0000{number}")
            expect(page.locator("#now-title")).to_have_text(f"{name} now")
            expect(page.locator("#use-title")).to_have_text(name)
            expect(page.locator("#power")).to_contain_text(unit)
            assert float(page.inner_text("#imported").removesuffix(unit)) > 0
            assert page.locator("#bars .target").count() in (23, 24, 25)
            assert page.locator("#bars .gap").count() == 0
            assert "Grey" not in page.text_content("#picked")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

        page.locator("#meter").select_option(newcomer["id"])
        page.get_by_role("button", name="Later").click()
        expect(page.locator("#imported")).to_have_text("–")
        litres = [
            {"time": format_time(now_us() - ago_s * 10**6), "values": {"9-0:1.0.0": value}}
            for ago_s, value in ((2, "7.000"), (1, "7.004"))
        ]
        send(rig, newcomer, [json.dumps(each).encode() for each in litres])
        expect(page.locator("#power")).to_have_text("7.004 m³")
        expect(page.locator("#curve polyline")).to_be_visible()
        expect(page.locator("#imported")).to_have_text("0.004 m³")

        solar = {"time": format_time(now_us()), "values": {"1-0:1.8.0": 9000, "1-0:2.8.0": 1500}}
        send(rig, newcomer, [json.dumps(solar).encode()])
        feed_in = page.locator("#counters tr", has_text=f"Electricity fed in, {newcomer['id']}")
        expect(feed_in).to_contain_text("1.500 kWh")
        assert page.locator("#meter option").count() == 4 + 2
        assert not errors
