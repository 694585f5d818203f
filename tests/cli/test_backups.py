import json
import sqlite3
from contextlib import closing

import pytest

from tests.fleet.helpers import Deployed, attempt, deployed, under_load
from tests.gateway.helpers import run
from tests.support import vsmgw
from vsmgw.maintenance import backups
from vsmgw.site import Site


@pytest.fixture
def site(tmp_path):
    with deployed(tmp_path / "site") as found:
        yield found.up("--no-supervisor")


def test_a_running_concentrator_is_restored_and_refilled(site, tmp_path):
    with under_load(site):
        run("backup", site.root, tmp_path / "monday")
        site.send(20, gateway=1)
        site.holds(20, gateway=1)
        run("restore", tmp_path / "monday", site.root)
    assert site.holds(20, gateway=1)
    assert not run("export", tmp_path / "monday", "--meter", "m-00002")
    for root in (site.root, tmp_path / "monday"):
        assert {each["state"] for each in json.loads(run("check", root, "--json"))} == {"ok"}

    assert "not an empty" in vsmgw("backup", site.root, tmp_path / "monday", code=2).stderr
    refusal = vsmgw("restore", tmp_path / "monday", site.root, "--service", "h1", code=2)
    assert f"run `vsmgw down {site.root}` first" in refusal.stderr
    other = Deployed(tmp_path / "other")
    assert "not a backup" in vsmgw("restore", tmp_path / "monday", other.root, code=2).stderr


def test_a_site_made_from_a_backup_can_be_restored_from_it_again(site, tmp_path):
    def meanwhile(step):
        if "concentrator" in step:
            site.send(10)
            site.holds(10)

    backups.copy_site(site.site, tmp_path / "monday", meanwhile)
    run("down", site.root)
    run("restore", tmp_path / "monday", tmp_path / "new")
    site.root = tmp_path / "new"
    site.site = Site(site.root)
    # These take the places in the journal that the first ten had.
    site.up("--no-supervisor").send(10, 30)
    site.holds(30)
    run("restore", tmp_path / "monday", site.root)
    assert site.holds(30)


def test_a_lost_journal_is_restored_from_wherever_its_gateways_were(site, tmp_path):
    site.send(5, gateway=1)
    run("backup", site.root, tmp_path / "monday")
    site.up("--no-supervisor", "--gateways-per-container", 1)
    run("down", site.root)
    for service in ("h2", "concentrator"):
        site.site.data_file(service).unlink()
    assert "missing" in attempt("check", site.root).stdout
    assert "5 readings" in run("restore", tmp_path / "monday", site.root, "--service", "h2")
    assert site.up("--no-supervisor").holds(5, gateway=1)


def test_check_finds_a_change_at_the_concentrator_and_a_restore_undoes_it(site, tmp_path):
    run("backup", site.root, tmp_path / "monday")
    site.send(5)
    site.holds(5)
    run("down", site.root)
    with closing(sqlite3.connect(site.site.data_file("concentrator"))) as db, db:
        db.execute("UPDATE readings SET numbers = ? WHERE numbers = ?", (b"9", b"3"))
    found = attempt("check", site.root)
    assert found.exit_code == 1 and "of m-00001 match no signature" in found.stdout
    run("restore", tmp_path / "monday", site.root)
    assert site.up("--no-supervisor").holds(5)
    assert "concentrator: ok, 5 readings" in run("check", site.root)
