"""Erased data does not come back unnoticed: not by a restore, a move, or an older release."""

import json
import shutil

import pytest

from tests.cli.test_store import run_tool
from tests.compat.versions import unpack
from tests.erasure.households import OTHER, OWN, TIME, TIME_US, Households, quarter
from tests.erasure.test_erasing import ALL, KEPT
from tests.gateway.helpers import run
from tests.killing import each_kill
from vsmgw.maintenance.erasure import erasing, review
from vsmgw.maintenance.resharding import reshard_by_count
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend


def is_erased(homes):
    host = homes.site.registry().gateways[OWN].host
    in_journal = {at for at in homes.journal_times(OWN, host) if at < quarter(100)}
    is_gone = homes.times(OWN) == sorted(in_journal) == KEPT
    return is_gone and homes.times(OTHER) == ALL and homes.is_sound()


def status_alarms(homes):
    return [each for each in json.loads(homes.run("status", "--json"))["alarms"] if "eras" in each]


@pytest.mark.parametrize("service", [CONCENTRATOR, "h1"])
def test_a_restore_of_one_service_erases_again(on_sqlite, tmp_path, service):
    homes = on_sqlite
    homes.run("backup", tmp_path / "backup")
    homes.erase()
    run("restore", tmp_path / "backup", homes.site.root, "--service", service)
    assert is_erased(homes)
    assert homes.files_with_planted_values() == []


def test_a_restore_of_the_whole_site_erases_again_or_warns(on_sqlite, tmp_path):
    homes = on_sqlite
    homes.run("backup", tmp_path / "backup")
    homes.erase()
    backup = Households(Site(tmp_path / "backup"))
    said = backup.run("restore", tmp_path / "a")
    assert f"Erased again: the data of {OWN} before 2026-01-01T01:00:00+01:00" in said
    restored = Households(Site(tmp_path / "a"))
    assert is_erased(restored)
    assert restored.site.registry().gateways[OWN].erased_before_us == TIME_US
    assert backup.times(OWN) == ALL

    shutil.rmtree(homes.site.root)
    assert "repeat any `vsmgw erase` made since" in backup.run("restore", tmp_path / "b")


@pytest.mark.parametrize("service", [CONCENTRATOR, "h1"])
def test_a_file_that_is_put_back_by_hand_is_noticed(on_sqlite, service):
    homes = on_sqlite
    path = homes.site.data_file(service)
    old = path.read_bytes()
    homes.erase()
    path.write_bytes(old)
    assert len(status_alarms(homes)) == 1
    assert not homes.is_sound()
    assert "readings: 4" in homes.attempt("check")[1]
    erasing.erase_again(homes.site, print)
    assert is_erased(homes)


def test_a_copy_that_a_restore_has_left_is_named(on_sqlite, tmp_path):
    on_sqlite.run("backup", tmp_path / "backup")
    run("restore", tmp_path / "backup", on_sqlite.site.root)
    (copy,) = on_sqlite.site.data(CONCENTRATOR).glob("set-aside-*")
    assert f"{copy} is a copy that was not erased" in on_sqlite.erase()


def test_a_migration_that_copied_before_the_erasure_copies_again(on_sqlite):
    homes = on_sqlite
    mover = open_backend(homes.site).journal_mover()
    homes.site.data("h1-2").mkdir(parents=True)
    mover.copy("h1", "h1-2")
    homes.erase()
    mover.catch_up("h1", "h1-2")
    assert homes.journal_times(OWN, "h1-2") == KEPT


@pytest.mark.slow
def test_it_goes_with_its_gateway_to_another_host(homes):
    homes.erase(gateway=OTHER)
    reshard_by_count(homes.site, 2)
    host = homes.site.registry().gateways[OTHER].host
    assert host != "h1"
    assert homes.journal_times(OTHER, host) == KEPT
    assert homes.is_sound()


def test_all_that_goes_is_counted_for_the_gateways_own_host(homes):
    reshard_by_count(homes.site, 2)
    assert homes.site.registry().gateways[OTHER].host == "h2"
    lines = homes.erase(gateway=OTHER).splitlines()
    (of_host,) = [line for line in lines if line.startswith("  h")]
    assert of_host.startswith("  h2: ")
    assert "quarter-hour values: 4, meters' states: 1, results: 1" in of_host


@pytest.mark.slow
def test_it_outlasts_the_move_to_postgresql_and_an_old_dump(on_sqlite, postgres, tmp_path):
    on_sqlite.erase(before="2025-12-31T23:20Z")
    run("store", "move", on_sqlite.site.root, postgres.url)
    homes = Households(Site(on_sqlite.site.root))
    assert [each["state"] for each in homes.verified()["erasures"]] == ["proven"]
    assert homes.is_sound()

    schema = homes.site.config.store.schema
    run_tool(postgres, homes.site.root, "pg_dump", "-Fc", "-n", schema, "-f", tmp_path / "dump")
    homes.erase()
    postgres.sql(f"DROP SCHEMA {schema} CASCADE")
    run_tool(postgres, homes.site.root, "pg_restore", "--single-transaction", tmp_path / "dump")
    assert len(status_alarms(homes)) == 1
    assert not homes.is_sound()
    erasing.erase_again(homes.site, print)
    assert is_erased(homes)


@pytest.mark.slow
@pytest.mark.xdist_group("compat")
def test_the_previous_release_verifies_it_and_cannot_drop_it_unnoticed(homes, tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    homes.erase()
    assert "Proven: 12 readings, 6 results." in release.run("verify", homes.site.root)
    release.run("gateways", "add", homes.site.root)
    assert b"erased_before_us" not in homes.site.registry_file.read_bytes()
    assert homes.site.registry().gateways[OWN].erased_before_us == TIME_US
    assert homes.is_sound()
    homes.site.history_file.unlink()
    assert homes.site.registry().erasures() == {}
    (alarm,) = status_alarms(homes)
    assert "the registry lacks it" in alarm
    assert not homes.is_sound()
    erasing.erase_again(homes.site, print)
    assert homes.site.registry().gateways[OWN].erased_before_us == TIME_US
    assert is_erased(homes)


@pytest.mark.slow
def test_a_kill_at_any_file_operation_loses_nothing_else_and_shows(on_sqlite, tmp_path):
    homes = on_sqlite
    root = homes.site.root
    original = shutil.copytree(root, tmp_path / "original")

    def prepare():
        shutil.rmtree(root)
        shutil.copytree(original, root)

    for _ in each_kill(prepare, "erase", root, "--gateway", OWN, "--before", TIME, "--yes"):
        is_untouched = homes.times(OWN) == homes.journal_times(OWN) == ALL
        assert is_untouched or review.alarms(homes.site)
        homes.erase()
        assert is_erased(homes)
