"""Runs the commands of the pilot's guide as they stand, and looks at its pages in Chromium."""

import csv
import io
import re
import shlex
import subprocess
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from playwright.sync_api import expect

from tests.docs.manual import code_blocks
from tests.gateway.browser import DESKTOP, PHONE, chromium, logged_in, opened, submit
from tests.support import ROOT, VSMGW, need_program, vsmgw
from vsmgw.site import Site, letters

GUIDES = ROOT / "docs" / "guides"
ZONE = ZoneInfo("Europe/Berlin")
MAIN_COUNTERS = {
    "power": "1-0:1.8.0",
    "gas": "7-0:3.0.0",
    "water": "8-0:1.0.0",
    "heat": "6-0:1.0.0",
}
# The guide's month is moved to last month, whose costs the household's page shows.
NEXT_MONTH = datetime.now(UTC).date().replace(day=1)
MONTH = (NEXT_MONTH - timedelta(days=1)).replace(day=1)


def in_latest_month(text):
    dates = {
        "2026-11-30": str(MONTH - timedelta(days=1)),
        "2026-12-": f"{MONTH:%Y-%m-}",
        "2027-01-01": str(NEXT_MONTH),
        "32d": f"{(NEXT_MONTH - MONTH).days + 1}d",
    }
    return re.sub("|".join(dates), lambda match: dates[match[0]], text)


class Reader:
    """Types the guide's commands in their order."""

    def __init__(self, folder, base_port):
        self.folder = folder
        text = in_latest_month((GUIDES / "pilot.md").read_text())
        script = "".join(content for language, content in code_blocks(text) if language == "sh")
        self.commands = [shlex.split(line) for line in script.replace("\\\n", " ").splitlines()]
        # Other tests run beside this one.
        self._additions = {"init": ["--base-port", base_port], "up": ["--runtime", "process"]}

    def go_on_through(self, name):
        """Returns what that command prints. Each must exit with 0."""
        while True:
            program, command, *rest = self.commands.pop(0)
            assert program == "vsmgw"
            words = [*VSMGW, command, *rest, *map(str, self._additions.get(command, []))]
            done = subprocess.run(words, cwd=self.folder, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
            if command == name:
                return done.stdout


@pytest.fixture
def reader(tmp_path, make_rig):
    need_program("chromium")
    folder = tmp_path / "pilot"
    folder.mkdir()
    for sample in (GUIDES / "pilot").iterdir():
        (folder / sample.name).write_text(in_latest_month(sample.read_text()))
    # The rig is not started. It only claims the ports.
    yield Reader(folder, make_rig(0).site.config.network.base_port)
    vsmgw("down", folder / "site")


def login_of(site, flat):
    password = letters.password_on_file(site, site.registry(), flat)
    url = f"https://127.0.0.1:{site.config.network.base_port + 1}/"
    return {"url": url, "gateway": flat, "password": password}


def counters_at(site, day):
    """Each meter's main counter at that day's local midnight, in kWh or m³."""
    moment = datetime.combine(day, time(), ZONE).astimezone(UTC)
    limits = ("--from", moment.isoformat(), "--to", (moment + timedelta(seconds=1)).isoformat())
    exported = vsmgw("export", site.root, "--format", "csv", *limits).stdout
    return {
        row["meter"]: Decimal(row["value"]) / (1000 if row["unit"] == "Wh" else 1)
        for row in csv.DictReader(io.StringIO(exported))
        if row["obis"] in MAIN_COUNTERS.values()
    }


def sheet_rows(path):
    header, *rows = openpyxl.load_workbook(path).worksheets[0].values
    return [dict(zip(header, row, strict=True)) for row in rows]


def look_at_the_console(site, password, shots):
    words = [*VSMGW, "console", str(site.root)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as console:
        try:
            url = console.stdout.readline().strip()
            with chromium(site.identity("concentrator")) as browser:
                for name, size in (("desktop", DESKTOP), ("phone", PHONE)):
                    with opened(browser, url, **size) as page:
                        find_the_swapped_meter(page, password)
                        page.screenshot(path=shots / f"console-{name}.png", full_page=True)
        finally:
            console.terminate()


def find_the_swapped_meter(page, password):
    page.get_by_label("Operator").fill("control-room")
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Meters", exact=True).click()
    expect(page.get_by_role("heading", name="800 meters")).to_be_visible()
    page.get_by_label("Search").fill("flat-007")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", name="4 meters", exact=True)).to_be_visible()
    page.get_by_role("link", name="flat-007-power").click()
    expect(page.locator("#swaps")).to_contain_text("1 ESY11 6000 0907")


def look_at_a_flat(site, flat, shots):
    with chromium(site.identity("h1")) as browser:
        for locale, size, word in (("de-DE", PHONE, "Wärme"), ("en-GB", DESKTOP, "Heat")):
            with logged_in(browser, login_of(site, flat), locale, **size) as page:
                expect(page.locator("#overview article")).to_have_count(4)
                expect(page.locator("#overview")).to_contain_text(word)
                # For the last hours of a month in UTC, the page is already a month further.
                if datetime.now(ZONE).month == NEXT_MONTH.month:
                    expect(page.locator("#costs")).to_contain_text("€")
                page.screenshot(path=shots / f"{flat}-{locale}.png", full_page=True)


def look_after_the_change(site, old_login):
    with chromium(site.identity("h1")) as browser:
        with opened(browser, old_login["url"]) as page:
            submit(page, old_login)
            expect(page.locator("#problem")).to_contain_text("is wrong")
        with logged_in(browser, login_of(site, "flat-012")) as page:
            expect(page.locator("#tenancy")).to_contain_text(f"begins on 16 {MONTH:%b}")


@pytest.mark.slow
@pytest.mark.browser
@pytest.mark.timeout(1500)
def test_from_the_spreadsheet_to_the_months_xlsx(reader, tmp_path):
    assert reader.go_on_through("meter").count("never seen") == 4
    site = Site(reader.folder / "site")
    assert "800 meter(s): 800 ok" in reader.go_on_through("status")

    password = re.search(r"password +(\S+)", reader.go_on_through("operator"))[1]
    look_at_the_console(site, password, tmp_path)
    look_at_a_flat(site, "flat-007", tmp_path)

    old_login = login_of(site, "flat-012")
    reader.go_on_through("tenant")
    look_after_the_change(site, old_login)

    reader.go_on_through("consumption")
    rows = sheet_rows(reader.folder / "month.xlsx")
    assert {row["quality"] for row in rows} == {"measured"}
    totals = [row for row in rows if row["obis"] in MAIN_COUNTERS.values()]
    assert all(row["cost"] > 0 for row in totals)
    billed = {(row["meter"], row["tenant"]): Decimal(str(row["value"])) for row in totals}
    first = counters_at(site, MONTH)
    handover = counters_at(site, MONTH.replace(day=16))
    last = counters_at(site, NEXT_MONTH)
    assert len(first) == 800
    expected = {(meter, 1): last[meter] - first[meter] for meter in first}
    expected["flat-007-power", 1] += Decimal("18412.6") - Decimal("0.4")
    moved = [f"flat-012-{medium}" for medium in MAIN_COUNTERS]
    for meter in moved:
        expected[meter, 1] = handover[meter] - first[meter]
        expected[meter, 2] = last[meter] - handover[meter]
    assert billed == expected

    assert "flat-012" in reader.go_on_through("verify")
    assert counters_at(site, MONTH).keys() == first.keys() - set(moved)
    after = list(csv.DictReader(io.StringIO(reader.go_on_through("consumption"))))
    qualities = {(row["tenant"], row["quality"]) for row in after}
    assert qualities == {("1", "missing"), ("2", "measured")}
    (gas,) = [row for row in after if (row["meter"], row["tenant"]) == ("flat-012-gas", "2")]
    assert Decimal(gas["value"]) == expected["flat-012-gas", 2]

    reader.go_on_through("down")
    assert reader.commands == []
