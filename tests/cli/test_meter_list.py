"""`vsmgw meter list`, and what `vsmgw status` says of meters."""

import csv
import io
import json

import pytest
from click.testing import CliRunner

from tests.gateway.helpers import first_meter, metrics, moment, reading, run, send
from tests.rig import Rig, eventually
from tests.support import vsmgw
from vsmgw.cli import cli
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import HOUR_US
from vsmgw.metering.times import now_us
from vsmgw.site.provisioning import provision

LABEL = '=HYPERLINK("x") Straße 4\x1b[2J'


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """Of 25 meters, one is ok, one flagged and one revoked. The others have never sent."""
    rig = Rig(tmp_path_factory.mktemp("list") / "site", gateways=5, meters_per_gateway=5)
    with provision(rig.site) as provisioner:
        provisioner.meter("m-00002").label = LABEL
        provisioner.meter("m-00002").medium = Medium.HOT_WATER
        provisioner.revoke_meter("m-00003")
    try:
        rig.start("concentrator", "gateway")
        send(rig, first_meter(rig), [reading(1, "512250.50")])
        send(rig, first_meter(rig, 1), [reading(1, 50_000), reading(2, 7)])
        yield rig
    finally:
        rig.close()


def listed(rig, *flags):
    return json.loads(run("meter", "list", rig.root, "--json", *flags))


def test_json_keeps_the_released_state_and_adds_health(rig):
    ok, waiting, revoked, *_ = listed(rig)
    assert [each["state"] for each in (ok, waiting, revoked)] == ["active", "active", "revoked"]
    assert [each["health"] for each in (ok, waiting, revoked)] == ["ok", "never_seen", "revoked"]
    assert ok["last_reading"] == {
        "time": moment(1),
        "status": "ok",
        "obis": "1-0:1.8.0",
        "value": "512250.50",
        "unit": "Wh",
    }
    assert (waiting["label"], waiting["last_reading"], waiting["last_heard"]) == (LABEL, None, None)


@pytest.mark.parametrize(
    ("flags", "numbers"),
    [
        (["--state", "ok", "--state", "flagged"], [1, 6]),
        (["--state", "Never seen", "--gateway", "gw-00001"], [2, 4, 5]),
        (["--state", "active", "--gateway", "gw-00001"], [1, 2, 4, 5]),
        (["--medium", "hot-water"], [2]),
        (["--medium", "electricity"], [1, 6]),
        (["--search", "4 STRASSE"], [2]),
        (["--search", "%"], []),
    ],
)
def test_filters(rig, flags, numbers):
    assert [each["id"] for each in listed(rig, *flags)] == [f"m-{number:05}" for number in numbers]


def test_a_label_stays_text(rig):
    table = run("meter", "list", rig.root)
    assert "Straße 4?[2J" in table
    assert "512250.50 Wh" in table
    text = run("meter", "list", rig.root, "--format", "csv", "--decimal-comma")
    assert text.startswith("\ufeffid;")
    ok, waiting, *_ = csv.DictReader(io.StringIO(text), delimiter=";")
    assert (ok["state"], ok["value"], ok["reading_time"]) == ("ok", "512250,50", moment(1))
    assert (waiting["state"], waiting["value"]) == ("never_seen", "")
    assert waiting["label"] == f"'{LABEL}"


@pytest.mark.parametrize(
    "flags",
    [["--state", "asleep"], ["--gateway", "x"], ["--json", "--format=csv"], ["--decimal-comma"]],
)
def test_bad_options_are_refused(rig, flags):
    assert not vsmgw("meter", "list", rig.root, *flags, code=2).stdout


def test_status_counts_all_meters_and_a_new_site_has_no_alarm(rig):
    assert "25 meter(s): 1 ok, 22 never seen, 1 flagged, 1 revoked; see" in run("status", rig.root)
    status = json.loads(run("status", rig.root, "--json", "--check"))
    assert status["meter_counts"]["never_seen"] == len(status["meter_ids"]["never_seen"]) == 22
    assert status["meter_ids"]["flagged"] == ["m-00006"]
    assert (metrics(rig)["never_seen_meters"], metrics(rig)["overdue_meters"]) == (22, 0)


def test_check_fails_once_a_meter_has_been_flagged_for_an_hour(rig, monkeypatch):
    monkeypatch.setattr("vsmgw.cli.status.now_us", lambda: now_us() + HOUR_US)
    checked = CliRunner().invoke(cli, ["status", str(rig.root), "--check"])
    assert checked.exit_code == 1
    assert "ALARM site: 1 meter(s) have been flagged for an hour: m-00006;" in checked.stdout


def test_a_meter_that_has_had_time_to_send_is_an_alarm(make_rig):
    rig = make_rig(1, 23, gateway={"silent_after_s": 0.3}).start("gateway")
    eventually(lambda: metrics(rig)["overdue_meters"] == 23)
    (alarm,) = [alarm for alarm in rig.status()["alarms"] if "never" in alarm]
    assert alarm.startswith("23 meter(s) have never sent a reading: m-00001, ")
    assert alarm.endswith("m-00020 and 3 more; see `vsmgw meter list`")


def test_only_the_table_cuts_a_long_label(make_rig):
    rig = make_rig()
    run("meter", "set", rig.root, "m-00001", "--label", "x" * 200)
    assert f" {'x' * 39}… " in run("meter", "list", rig.root)
    assert listed(rig)[0]["label"] == "x" * 200
