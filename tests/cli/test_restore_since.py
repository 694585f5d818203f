"""What a restore into a new folder does about all that has happened since the backup."""

import shutil
import stat

import pytest
from click.testing import CliRunner

from tests.gateway.helpers import run
from vsmgw.cli import cli
from vsmgw.site import Site, letters
from vsmgw.site.provisioning import provision

GATEWAY = "gw-00001"


@pytest.fixture
def site(make_rig, tmp_path):
    site = make_rig().site
    run("gateways", "password", site.root, GATEWAY, "--letter")
    run("gateways", "password", site.root, "gw-00002")
    run("operator", "add", site.root, "desk")
    run("backup", site.root, tmp_path / "backup")
    return site


def restore(tmp_path):
    words = ["restore", str(tmp_path / "backup"), str(tmp_path / "new")]
    return CliRunner().invoke(cli, words, catch_exceptions=False).stderr


def test_tenant_changes_and_swaps_are_taken_over_with_their_logins(site, tmp_path):
    run("tenant", "change", site.root, GATEWAY, "--at", "2024-07-01")
    run("tenant", "login", site.root, GATEWAY, "--tenant", 1)
    values = ("--closing", "1.8.0=5kWh", "--opening", "1.8.0=0", "--serial", "222")
    run("meter", "replace", site.root, "m-00001", "--at", "2024-06-01", *values)
    said = restore(tmp_path)
    assert f"1 tenant change(s) of {GATEWAY}" in said
    assert "the swaps of m-00001" in said
    assert "Warning" not in said
    new = Site(tmp_path / "new")
    assert new.registry() == site.registry()
    assert new.history_file.read_bytes() == site.history_file.read_bytes()
    assert letters.password_on_file(new, new.registry(), GATEWAY) is not None
    for path in (*site.client("consumer", GATEWAY), *site.former_tenant(GATEWAY, 1)):
        copy = new.root / path.relative_to(site.root)
        assert copy.read_bytes() == path.read_bytes()
        assert stat.S_IMODE(copy.stat().st_mode) == stat.S_IMODE(path.stat().st_mode)


def test_what_is_valid_again_is_named(site, tmp_path):
    run("operator", "revoke", site.root, "desk")
    run("gateways", "password", site.root, "gw-00002")
    with provision(site) as provisioner:
        provisioner.revoke_meter("m-00002")
    assert (
        "are valid again: the operator desk, a certificate of the meter m-00002, "
        "the password of tenant 1 of gw-00002. "
    ) in restore(tmp_path)


def test_without_the_original_it_warns_of_all_that(site, tmp_path):
    shutil.rmtree(site.root)
    said = restore(tmp_path)
    for words in ("`vsmgw tenant change`", "`vsmgw meter replace`", "are valid again"):
        assert words in said
