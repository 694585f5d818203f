"""`vsmgw import`, on a site that does not run."""

import io
import json
import shutil
import stat
import subprocess
import sys
import zipfile
from datetime import datetime

import openpyxl
import pytest
from click.testing import CliRunner

from tests.gateway.helpers import run
from tests.killing import each_kill
from vsmgw.cli import cli
from vsmgw.errors import InputError
from vsmgw.metering.media import Medium
from vsmgw.metering.swaps import Swap
from vsmgw.site import Site, letters
from vsmgw.site.meter_keys import keys_of
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site

KEY = "0f1e2d3c4b5a69788796a5b4c3d2e1f0"
FLATS = f"""\
Zählerliste Haus 1;;;

Wohnung;Zähler;Sparte;Zählernummer;Bezeichnung;Zeitzone;Firmware;Mapping;AES-Schlüssel;Mieter
WE-01;WE-01-S;Strom;1 ESY11 6223 2997;"=1+1; <b>Süd</b>";;Tasmota;"In=1-0:1.8.0:kWh, Id=serial";;A
WE-01;WE-01-W;Warmwasser;00123456;;Europe/Vienna;;;{KEY};
WE-02;WE-02-G;Gaszähler;-;;;ESPHome;gas=7-0:3.0.0;;B
"""


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site", 0, hosts=2, settings={"network": {"passwords": True}})


def attempt(site, content, *options):
    path = site.root.with_name("list")
    path.write_bytes(content.encode("cp1252") if isinstance(content, str) else content)
    return CliRunner().invoke(cli, ["import", str(site.root), str(path), "--json", *options])


def imported(site, content, *options):
    result = attempt(site, content, *options)
    assert result.exit_code == 0, (result.output, result.exception)
    return json.loads(result.stdout)


def problems(site, content):
    before = contents(site)
    result = attempt(site, content)
    assert isinstance(result.exception, InputError), result.output
    assert contents(site) == before
    assert KEY[:24] not in result.output.lower()
    return [(each["row"], each["message"]) for each in json.loads(result.stdout)["problems"]]


def contents(site):
    paths = [path for path in site.root.rglob("*") if path.is_file() and path.name != ".lock"]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def bundle(site, meter):
    with zipfile.ZipFile(site.bundle(meter)) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def test_a_german_list_becomes_gateways_and_meters(site):
    summary = imported(site, FLATS)

    assert summary["gateways_added"] == ["WE-01", "WE-02"]
    assert "'Mieter'" in summary["notes"][0]
    registry = site.registry()
    assert [gateway.host for gateway in registry.gateways.values()] == ["h1", "h2"]
    assert [(m.gateway, m.medium, m.serial, m.timezone) for m in registry.meters.values()] == [
        ("WE-01", Medium.ELECTRICITY, "1 ESY11 6223 2997", None),
        ("WE-01", Medium.HOT_WATER, "00123456", "Europe/Vienna"),
        ("WE-02", Medium.GAS, None, None),
    ]
    assert list(registry.meters["WE-01-S"].reader.keys) == ["In", "Id"]
    assert keys_of(site, registry, "WE-01-W").aes_key.hex() == KEY


def test_bundles_and_letters_have_what_counts_and_are_private(site):
    imported(site, FLATS)

    cert, key = site.client("meter", "WE-01-W")
    water = bundle(site, "WE-01-W")
    assert water["ca.crt"] == site.ca_cert.read_text()
    assert water["meter-WE-01-W.crt"] == cert.read_text()
    assert water["meter-WE-01-W.key"] == key.read_text()
    assert "meters/WE-01-W/readings" in water["README.txt"]
    assert KEY not in water["README.txt"]
    assert str(site.root) not in water["README.txt"]
    assert "MqttPort 8888; MqttUser WE-01-S; MqttPassword" in bundle(site, "WE-01-S")["README.txt"]
    gas = bundle(site, "WE-02-G")
    assert "port: 8893" in gas["README.txt"]
    assert gas["meter-WE-02-G.key"].splitlines()[1] in gas["README.txt"]
    letter = site.letter("WE-01").read_text()
    assert "=1+1; &lt;b&gt;Süd&lt;/b&gt;" in letter
    assert "https://127.0.0.1:8884/" in letter
    for path in (key, site.bundle("WE-01-W"), site.letter("WE-01")):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_dry_run_and_a_second_run_change_nothing(site):
    before = contents(site)
    assert len(imported(site, FLATS, "--dry-run")["meters_added"]) == 3
    assert contents(site) == before
    imported(site, FLATS)
    before = contents(site)
    assert imported(site, FLATS)["meters_unchanged"] == 3
    respelt = "gateway,meter,serial,label\nWE-01,WE-01-S,1esy1162232997,\n"
    assert imported(site, respelt)["meters_unchanged"] == 1
    assert contents(site) == before


def test_changed_settings_and_addresses_keep_every_secret(site):
    imported(site, FLATS)
    before = site.registry()
    run(
        "configure", site.root, "--listen", "0.0.0.0", "--han-listen", "0.0.0.0", "--name", "a.test"
    )

    summary = imported(site, FLATS.replace("Süd", "Nord").replace(":kWh", ":Wh"))

    assert summary["meters_updated"] == {"WE-01-S": ["label", "mapping"]}
    after = site.registry()
    assert after.gateways == before.gateways
    assert after.meters["WE-01-S"].password == before.meters["WE-01-S"].password
    assert after.meters["WE-01-S"].baseline_resets == 1
    assert after.meters["WE-01-W"] == before.meters["WE-01-W"]
    assert "MqttHost a.test" in bundle(site, "WE-01-S")["README.txt"]
    assert "https://a.test:8894/" in site.letter("WE-02").read_text()
    assert letters.password_on_file(site, after, "WE-02")


def test_a_new_password_reaches_the_letter_and_the_bundle(site):
    imported(site, FLATS)
    login = json.loads(run("gateways", "password", site.root, "WE-01", "--json"))
    assert letters.password_on_file(site, site.registry(), "WE-01") == login["password"]
    device = json.loads(run("meter", "password", site.root, "WE-01-S", "--json"))
    assert device["password"] in bundle(site, "WE-01-S")["README.txt"]

    site.letter("WE-01").unlink()
    site.bundle("WE-01-S").unlink()
    before = contents(site)
    assert "no bundle is written" in imported(site, FLATS)["notes"][1]
    assert contents(site) == before


BAD_ROWS = [
    ("WE-02,WE-01-S,,,", "belongs to gateway WE-01"),
    ("WE-01,WE-01-W,,99,", "`vsmgw meter replace` for a new device"),
    ("WE-02,WE-02-G,,,", "meter WE-02-G is revoked"),
    ("we-01,a1,,,", "only in letter case"),
    ("a1,WE-02,,,", "WE-02 is a gateway"),
    ("admin,a2,,,", "admin is a party"),
    ("007,a3,,555,", None),
    ("7,a4,,,", "only in leading zeros"),
    ("g,a3,,,", "is also in row 8"),
    ("g,a5,,0555,", "also that of meter a3 in row 8"),
    ("g,a6,,62232997,", "also that of meter WE-01-S"),
    ("g,a7,steam,,", "is not a medium"),
    ("g,a8,,1.23E+11,", "lost digits"),
    ('g,"1,23457E+11",,,', "lost digits"),
    ("g,a9,,6970631401753980,", "ends in zeros"),
    ("g,b0,,12345678.0,", "decimals"),
    ("01. Feb,b1,,,", "made a date"),
    ("1-Feb,b2,,,", "made a date"),
    ("g,b3,,#N/A,", "error of a formula"),
    ("g,,,,", "meter is empty"),
    ("g,../x,,,", "is not an id"),
    ("Summe,21,,,", "row of totals"),
    ("g,b4,,,,more", "more cells than the header"),
    (f"g,b5,,,{KEY[:-1]}", "this one has 31"),
    ("g,b6,,,12345678901234500000000000000000", "taken the key for a number"),
    (f"g,b7,{KEY},,", "may be a key"),
    (f"g,b8,,{KEY},", "looks like a key"),
]


def test_every_bad_row_is_named_and_nothing_changes(site):
    imported(site, FLATS)
    run("meter", "revoke", site.root, "WE-02-G")
    text = "\n".join(["gateway,meter,medium,serial,aes_key", *(row for row, _ in BAD_ROWS)])

    found = problems(site, text)

    expected = [(number, cause) for number, (_, cause) in enumerate(BAD_ROWS, 2) if cause]
    assert [number for number, _ in found] == [number for number, _ in expected]
    for (_, message), (_, cause) in zip(found, expected, strict=True):
        assert cause in message


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in [("gateway", "meter", "serial", "radio id", "label"), *rows]:
        book.active.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def test_a_workbooks_numbers_are_taken_only_if_they_are_whole(site):
    bad = [(1.1, "a"), (datetime(2026, 2, 1), "b"), ("g", "c", 6970631401753985), ("g", "=A1")]
    assert [number for number, _ in problems(site, workbook(*bad))] == [2, 3, 4, 5]

    summary = imported(site, workbook((101, "m", 123456, 123456, "=SUM(A1)")))

    assert "leading zeros" in summary["notes"][0]
    meter = site.registry().meters["m"]
    assert (meter.gateway, meter.radio_id, meter.label) == ("101", "00123456", "=SUM(A1)")


def test_the_row_of_a_replaced_device_does_not_bring_its_key_back(site):
    imported(site, FLATS)
    with provision(site) as provisioner:
        meter = provisioner.meter("WE-01-W")
        meter.swaps = [Swap(1, {}, {}, meter.serial, "777")]
        meter.serial = "777"
        provisioner.meter_keys.remove("WE-01-W")
    assert imported(site, FLATS)["meters_unchanged"] == 3
    ((_, message),) = problems(site, FLATS.replace("00123456", ""))
    assert "may be the old device's" in message
    assert imported(site, FLATS.replace("00123456", "777"))["meters_updated"] == {
        "WE-01-W": ["key"]
    }


def test_one_serial_cannot_be_given_to_two_meters(site):
    imported(site, FLATS)
    with pytest.raises(InputError, match="is that of meter WE-01-W"):
        run("meter", "add", site.root, "--gateway", "WE-02", "--serial", "123456")
    with pytest.raises(InputError, match="is that of meter WE-01-W"):
        run("meter", "set", site.root, "WE-02-G", "--serial", "123456")
    run("meter", "add", site.root, "x", "--gateway", "WE-02", "--medium", "Wärme", "--serial", "5")
    shown = json.loads(run("meter", "set", site.root, "x", "--label", "a\nb", "--json"))
    assert (shown["medium"], shown["serial"], shown["label"]) == ("heat", "5", "a b")


def test_serials_outlast_a_change_by_release_0_1_0_but_not_their_clearing(site):
    imported(site, FLATS)
    whole = site.registry()
    stored = json.loads(site.registry_file.read_text())
    del stored["has_history"]
    for meter in stored["meters"].values():
        for key in ("medium", "serial", "label"):
            meter.pop(key, None)
    site.registry_file.write_text(json.dumps(stored))
    assert site.registry().meters == whole.meters

    earlier_copy = site.history_file.read_bytes()
    run("meter", "set", site.root, "WE-01-W", "--serial", "")
    site.history_file.write_bytes(earlier_copy)
    assert site.registry().meters["WE-01-W"].serial is None


def test_csv_needs_no_extra(site):
    path = site.root.with_name("list")
    path.write_text(FLATS)
    script = "import sys; sys.modules.update(numpy=None, openpyxl=None, jinja2=None)\n"
    script += "from vsmgw.cli import main; main()"
    subprocess.run([sys.executable, "-c", script, "import", site.root, path], check=True)
    assert len(site.registry().meters) == 3


@pytest.mark.slow
def test_a_killed_import_has_changed_all_or_nothing(site, tmp_path):
    root = tmp_path / "copy"
    path = tmp_path / "flats.csv"
    path.write_text(FLATS)

    def prepare():
        shutil.rmtree(root, ignore_errors=True)
        shutil.copytree(site.root, root)

    for _ in each_kill(prepare, "import", root, path):
        copy = Site(root)
        registry = copy.registry()
        assert len(registry.meters) in (0, 3)
        assert all(letters.password_on_file(copy, registry, name) for name in registry.gateways)

        imported(copy, FLATS.replace("WE-02", "WE-03"))

        registry = copy.registry()
        assert all(letters.password_on_file(copy, registry, name) for name in registry.gateways)
        assert {each.stem for each in copy.letters.glob("*")} == set(registry.gateways)
        assert {each.stem for each in copy.bundles.glob("*")} == set(registry.meters)
        assert keys_of(copy, registry, "WE-01-W").aes_key.hex() == KEY


def test_a_label_in_another_unicode_form_is_no_change(site):
    imported(site, "gateway,meter,label\ng,m,S\u00fcd\n".encode())
    imported(site, "gateway,meter,label\ng,m,Su\u0308d\n".encode())
    assert site.registry().meters["m"].label == "S\u00fcd"
