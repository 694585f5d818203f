"""`vsmgw tenant` and `vsmgw meter replace` on a site that does not run."""

import json
import shutil
import stat

import pytest
from cryptography import x509

from tests.gateway.helpers import run
from tests.killing import each_kill
from tests.meter_keys import AES, files_with, invoke
from vsmgw.errors import InputError
from vsmgw.metering.times import parse_time
from vsmgw.site import Site, letters
from vsmgw.site.setup import create_site

GATEWAY = "gw-00001"


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site", 1, 2)


def change(site, at):
    return json.loads(run("tenant", "change", site.root, GATEWAY, "--at", at, "--json"))


def refusal(*words):
    with pytest.raises(InputError) as caught:
        invoke(*words)
    return str(caught.value)


def serial_on_file(site):
    cert, _ = site.client("consumer", GATEWAY)
    return f"{x509.load_pem_x509_certificate(cert.read_bytes()).serial_number:x}"


def test_a_change_is_in_local_time_and_can_be_repeated(site):
    old_serial = serial_on_file(site)
    first = change(site, "2024-07-01T10:07")
    assert (first["tenant"], first["from"]) == (2, "2024-07-01T08:07:00Z")
    assert first["billed_from"] == "2024-07-01T08:15:00Z"
    assert (
        site.registry().gateways[GATEWAY].consumer.serials == [serial_on_file(site)] != [old_serial]
    )
    assert stat.S_IMODE(site.letter(GATEWAY).stat().st_mode) == 0o600
    before = site.registry()
    assert change(site, "2024-07-01T08:07Z") == first
    assert site.registry() == before
    run("tenant", "login", site.root, GATEWAY, "--tenant", 1)
    rows = json.loads(run("tenant", "list", site.root, "--json"))
    assert [(row["from"], row["to"], row["has_password"]) for row in rows] == [
        (None, first["from"], True),
        (first["from"], None, True),
    ]
    run("tenant", "login", site.root, GATEWAY, "--tenant", 1, "--revoke")
    assert not any(path.exists() for path in site.former_tenant(GATEWAY, 1))
    assert " no " in run("tenant", "list", site.root, GATEWAY)


def test_people_are_answered_in_local_time(site):
    said = run("tenant", "change", site.root, GATEWAY, "--at", "1.7.2024 10:07")
    assert "from        2024-07-01T10:07:00+02:00" in said
    assert "billed_from 2024-07-01T10:15:00+02:00" in said
    assert "10:07:00+02:00" in run("tenant", "list", site.root, "--gateway", GATEWAY)
    assert "10:07:00+02:00" in run("tenant", "login", site.root, GATEWAY, "--tenant", 1)
    assert "10:07:00+02:00" in refusal("tenant", "change", site.root, GATEWAY, "--at", "1.1.2024")
    assert "contradict" in refusal("tenant", "list", site.root, GATEWAY, "--gateway", "other")
    values = ("--closing", "1.8.0=5kWh", "--opening", "1.8.0=0")
    said = run("meter", "replace", site.root, "m-00001", "--at", "2024-01-02T10:30", *values)
    assert "at 2024-01-02T10:30:00+01:00 is entered" in said


def test_bad_changes_change_nothing(site):
    change(site, "2024-07-01")
    before = site.registry()
    for at, words in (
        ("2024-06-30", "later than the one before"),
        ("2999-01-01", "days ahead"),
        ("1999-01-01", "before 2001"),
        ("2024-10-27T02:30", "the clocks change"),
        ("1/7/2025", "not a time"),
    ):
        assert words in refusal("tenant", "change", site.root, GATEWAY, "--at", at)
    assert "no gateway" in refusal("tenant", "change", site.root, "x", "--at", "now")
    for number, words in ((2, "not moved out"), (0, "no tenant 0"), (3, "no tenant 3")):
        assert words in refusal("tenant", "login", site.root, GATEWAY, "--tenant", number)
    assert "--tenant 2" in refusal("homeassistant", site.root, "--broker", "mqtt://127.0.0.1:1")
    assert site.registry() == before


def test_the_bsi_profile_has_no_password(tmp_path):
    site = create_site(tmp_path / "site", 1, 1, bsi=True)
    assert change(site, "now")["password"] is None
    former = json.loads(run("tenant", "login", site.root, GATEWAY, "--tenant", 1, "--json"))
    assert (former["password"], former["letter"]) == (None, None)
    assert site.registry().gateways[GATEWAY].passwords() == {}


@pytest.mark.slow
def test_no_kill_lets_the_old_certificate_into_the_new_tenancy(site, tmp_path):
    copy = tmp_path / "copy"
    old_serial = serial_on_file(site)

    def prepare():
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(site.root, copy)

    for _ in each_kill(prepare, "tenant", "change", copy, GATEWAY, "--at", "2024-07-01"):
        killed = Site(copy)
        gateway = killed.registry().gateways[GATEWAY]
        assert (old_serial in gateway.consumer.serials) == (not gateway.tenant_changes_us)
        login = change(killed, "2024-07-01")
        registry = killed.registry()
        assert registry.gateways[GATEWAY].consumer.serials == [serial_on_file(killed)]
        assert login["tenant"] == 2
        assert login["password"] == letters.password_on_file(killed, registry, GATEWAY) is not None
        assert killed.history_file.exists()


def test_an_unreadable_history_is_refused_only_where_it_is_needed(site):
    as_release_saves_it = json.loads(site.registry_file.read_bytes())
    del as_release_saves_it["has_history"]
    run("meter", "set", site.root, "m-00001", "--label", "Kitchen")
    site.history_file.write_bytes(b"{")
    change(site, "2024-07-01T00:00Z")
    site.registry_file.write_text(json.dumps(as_release_saves_it))
    assert site.registry().gateways[GATEWAY].tenant_changes_us == [parse_time("2024-07-01")]
    for content, words in ((b'{"version": 2}', "upgrade vsmgw"), (b"{", "damaged")):
        site.history_file.write_bytes(content)
        with pytest.raises(InputError, match=words):
            site.registry()


def test_a_former_tenants_letter_has_no_label(site):
    run("meter", "set", site.root, "m-00001", "--label", "Next tenant", "--serial", "ZZ-4711")
    change(site, "2024-07-01")
    run("tenant", "login", site.root, GATEWAY, "--tenant", 1)
    assert "Next tenant" in site.letter(GATEWAY).read_text()
    assert "Next tenant" not in site.former_tenant(GATEWAY, 1).letter.read_text()
    assert "ZZ-4711" not in site.former_tenant(GATEWAY, 1).letter.read_text()


def test_a_sub_meters_swap_does_not_pass_for_a_correction(site):
    swap = ("meter", "replace", site.root, "m-00001", "--at", "2024-07-01")
    own = ("--closing", "1.8.0=5kWh", "--opening", "1.8.0=0")
    gas = ("--closing", "0-1:24.2.1=412m3", "--opening", "0-1:24.2.1=0m3")
    run(*swap, *own)
    assert "has a swap of 1-0:1.8.0" in refusal(*swap, *gas)
    both = json.loads(run(*swap, *own, *gas, "--json"))
    assert set(both["closing"]) == {"1-0:1.8.0", "0-1:24.2.1"}
    assert "has a swap of 0-1:24.2.1" in refusal(*swap, *own)
    assert set(json.loads(run(*swap, *own, "--force", "--json"))["closing"]) == {"1-0:1.8.0"}


def test_a_swap_sets_what_the_new_device_needs(site, tmp_path):
    run("meter", "set", site.root, "m-00001", "--serial", "111", "--medium", "water")
    run("meter", "set", site.root, "m-00002", "--serial", "333")
    (tmp_path / "key").write_text(AES.hex())
    swap = ("meter", "replace", site.root, "m-00001", "--closing", "412,37", "--opening", "0")
    at = ("--at", "2024-07-01T10:00")
    assert "--serial" in refusal(*swap, *at)
    assert "m-00002" in refusal(*swap, *at, "--serial", "333")
    assert "future" in refusal(*swap, "--at", "2999-01-01", "--serial", "222")
    assert "no --opening" in refusal(*swap, *at, "--serial", "222", "--closing", "9-0:1.0.0=1")
    new = ("--serial", "222", "--radio-id", "00000222", "--key-file", tmp_path / "key", "--json")
    assert json.loads(run(*swap, *at, *new)) == {
        "id": "m-00001",
        "outcome": "entered",
        "time": "2024-07-01T08:00:00Z",
        "old_serial": "111",
        "new_serial": "222",
        "closing": {"8-0:1.0.0": {"value": "412.37", "unit": "m3"}},
        "opening": {"8-0:1.0.0": {"value": "0", "unit": "m3"}},
    }
    assert json.loads(run(*swap, *at, *new))["outcome"] == "unchanged"
    assert "entered before" in refusal(*swap, "--at", "now", *new)
    assert "cannot be earlier" in refusal(*swap, "--at", "2024-06-01", *new)
    meter = site.registry().meters["m-00001"]
    assert (meter.serial, meter.radio_id, len(meter.swaps)) == ("222", "00000222", 1)
    assert files_with(site.root, AES) == ["hosts/h1/keys/m-00001.1.meter-key"]
