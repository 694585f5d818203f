"""A meter's settings, and the `vsmgw read` commands that `add` prints."""

import json
import os
import subprocess

import pytest

from tests.gateway.helpers import run
from vsmgw.cli import read
from vsmgw.errors import InputError
from vsmgw.site.meter_keys import context_of
from vsmgw.site.setup import create_site


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "it's a site", 1, 3, settings={"network": {"passwords": True}})


def as_json(*words):
    return json.loads(run(*words, "--json"))


def words_of(command):
    """What a shell gives to `vsmgw`, once `vsmgw read` has accepted the options."""
    script = f"""rtl_sdr() {{ :; }}; rtl_wmbus() {{ :; }}; vsmgw() {{ printf '%s\\n' "$@"; }}
        {command}"""
    env = {"HOME": "/home/a user", "PATH": os.defpath}
    words = subprocess.check_output(["sh", "-c", script], text=True, env=env).splitlines()
    read.command.make_context("read", words[1:])
    return words


def test_settings_are_added_changed_and_cleared(site):
    options = ["--radio-id", "0123 4567", "--energy-unit", "kwh", "--clock", "arrival"]
    run("meter", "add", site.root, "water", "--tz", "Europe/Oslo", *options)
    assert as_json("meter", "set", site.root, "water") == {
        "id": "water",
        "timezone": "Europe/Oslo",
        "radio_id": "01234567",
        "energy_unit": "kWh",
        "clock": "arrival",
        "medium": None,
        "serial": None,
        "label": None,
    }
    context = context_of(site, site.registry(), "water")
    assert (context.zone.key, context.radio_id) == ("Europe/Oslo", "01234567")
    assert (context.energy_unit, context.keys) == ("kWh", None)
    assert " no 01234567 " in " ".join(run("meter", "list", site.root).split())

    assert as_json("meter", "set", site.root, "water", "--tz", "")["radio_id"] == "01234567"
    cleared = ["--radio-id", "", "--energy-unit", "", "--clock", "meter"]
    assert run("meter", "set", site.root, "water", *cleared).splitlines() == [
        "id          water",
        "timezone    Europe/Berlin (the site's)",
        "radio_id    none",
        "energy_unit none",
        "clock       meter",
        "medium      none",
        "serial      none",
        "label       none",
    ]


def test_only_a_changed_unit_resets_the_baseline(site):
    resets = []
    for option in ("--energy-unit=Wh", "--energy-unit=wh", "--tz=UTC", "--energy-unit="):
        run("meter", "set", site.root, "m-00001", option)
        resets.append(site.registry().meters["m-00001"].baseline_resets)
    assert resets == [1, 1, 1, 2]


@pytest.mark.parametrize("words", [("add", "new"), ("set", "m-00001")])
@pytest.mark.parametrize(
    ("option", "cause"),
    [("--radio-id=123", "8 digits"), ("--energy-unit=kW", "not a unit"), ("--tz=Mars", "zone")],
)
def test_a_bad_setting_changes_nothing(site, words, option, cause):
    before = site.registry()
    with pytest.raises(InputError, match=cause):
        run("meter", words[0], site.root, words[1], "--clock=arrival", option)
    assert site.registry() == before


def test_active_meters_of_one_relay_cannot_share_a_radio_id(site):
    for name in ("m-00001", "m-00002"):
        run("meter", "set", site.root, name, "--radio-id=11111111")
    run("relay", "add", site.root, "roof", "--meter=m-00001", "--meter=m-00003")
    with pytest.raises(InputError, match="m-00001 and m-00002 cannot both"):
        run("relay", "add", site.root, "roof", "--meter=m-00002")
    with pytest.raises(InputError, match="m-00001 and m-00003 cannot both"):
        run("meter", "set", site.root, "m-00003", "--radio-id=11111111")
    run("meter", "revoke", site.root, "m-00001")
    relay = as_json("relay", "add", site.root, "roof", "--meter=m-00002")
    assert relay["read_command"].endswith("-roof --meter m-00002=11111111")


@pytest.mark.parametrize(
    ("network", "address"),
    [({"listen": "::1"}, "[::1]:8883"), ({"names": ["gw.example"]}, "gw.example:8883")],
)
def test_a_shell_takes_the_printed_command(tmp_path, network, address):
    site = create_site(tmp_path / "it's a $site", settings={"network": network})
    added = as_json("meter", "add", site.root, "kitchen")
    assert words_of(added["read_command"]) == [
        *("read", "/dev/ttyUSB0", "--connect", address, "--ca", added["ca"]),
        *("--cert", added["cert"], "--key", added["key"]),
        *("--spool", "/home/a user/vsmgw-spool-kitchen"),
    ]
    last_line = run("meter", "add", site.root, "cellar").splitlines()[-1]
    assert last_line == "read     " + added["read_command"].replace("kitchen", "cellar")


@pytest.mark.parametrize("options", ["--password", "--firmware=esphome --map=in=1-0:1.8.0:kWh"])
def test_a_meter_that_connects_by_itself_gets_no_command(site, options):
    assert "read_command" not in as_json("meter", "add", site.root, *options.split())


def test_a_relay_gets_a_command_for_its_radio_meters(site):
    meters = [f"--meter=m-0000{number}" for number in (1, 2, 3)]
    assert "read_command" not in as_json("relay", "add", site.root, "roof", *meters)
    run("meter", "set", site.root, "m-00001", "--radio-id=00000001")
    run("meter", "set", site.root, "m-00003", "--radio-id=00000003")
    (listed,) = as_json("relay", "list", site.root)
    words = words_of(listed["read_command"])
    assert words[:2] == ["read", "-"]
    assert site.credentials("relay", "roof")["cert"] in words
    assert words[-4:] == ["--meter", "m-00001=00000001", "--meter", "m-00003=00000003"]
    assert listed["read_command"] in run("relay", "add", site.root, "roof", meters[0])
