"""The console in Chromium, by keyboard, at a desktop's size and a phone's."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.analysis.fleets import history, write_log
from tests.console.pilot import MARKUP, THAT_DAY, make_pilot
from tests.gateway.browser import pin
from tests.gateway.helpers import run
from tests.support import need_program

PAGES = ("", "meters", f"meters/m-00001?{THAT_DAY}", "meters/m-00002", "rollout", "outages")


def tab_to(page, target):
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    raise AssertionError("the keyboard does not reach it")


@pytest.mark.slow
@pytest.mark.browser
def test_an_operator_finds_a_meter_and_is_then_revoked(make_rig):
    chromium = need_program("chromium")
    pilot = make_pilot(make_rig(14, 4))
    site = pilot.rig.site
    write_log(site.failure_log, history("h1", [10, 50], end=100))
    flags = [f"--ignore-certificate-errors-spki-list={pin(site.identity('concentrator'))}"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        expect.set_options(timeout=30_000)
        requests = []
        messages = []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))

        page.goto(pilot.url + "meters")
        page.get_by_label("Operator").fill(pilot.login["operator"])
        page.get_by_label("Password").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_text("The name or password is wrong.")
        page.get_by_label("Password").fill(pilot.login["password"])
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", name="56 meters")).to_be_visible()

        tab_to(page, page.get_by_label("Search"))
        page.keyboard.type("onerror\n")
        expect(page.get_by_role("heading", name="1 meter", exact=True)).to_be_visible()
        with page.expect_download() as download:
            page.get_by_role("link", name="CSV").click()
        assert len(download.value.path().read_text().splitlines()) == 2
        tab_to(page, page.get_by_role("link", name="m-00001"))
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", level=1)).to_contain_text(MARKUP)
        page.get_by_label("From", exact=True).fill("2025-10-26")
        page.get_by_label("To", exact=True).fill("2025-10-26")
        page.get_by_role("button", name="Show").click()
        expect(page.locator("#gaps summary")).to_have_text("1 gap")
        gap = page.locator("#read .plot .gap").bounding_box()
        plot = page.locator("#read .plot").bounding_box()
        assert gap["width"] / plot["width"] == pytest.approx(4 / 25, abs=0.005)

        backgrounds = set()
        for width, scheme in ((1280, "light"), (360, "dark")):
            page.set_viewport_size({"width": width, "height": 740})
            page.emulate_media(color_scheme=scheme)
            for path in PAGES:
                assert page.goto(pilot.url + path).status == 200
                assert page.evaluate("document.documentElement.scrollWidth") <= width, path
            backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
        assert len(backgrounds) == 2

        run("operator", "revoke", site.root, pilot.login["operator"])
        page.get_by_role("link", name="Meters", exact=True).click()
        expect(page.get_by_role("button", name="Log in")).to_be_visible()
        assert [each for each in messages if "status of 401" not in each] == []
        # The date fields have the browser's own icon.
        assert [url for url in requests if not url.startswith((pilot.url, "data:"))] == []
