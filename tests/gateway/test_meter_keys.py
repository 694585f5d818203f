"""A meter's key in running hosts, with real encrypted frames."""

import json
import os
import subprocess

import pytest

from tests.cli.test_store import run_tool
from tests.gateway.helpers import events, first_meter, quarantine, run, send, stored, values
from tests.meter_keys import (
    AES,
    AUTH,
    METER,
    OTHER,
    files_with,
    frame,
    invoke,
    keys,
    set_key,
    shows,
)
from tests.mqtt.client import Client
from tests.rig import eventually
from tests.support import VSMGW
from vsmgw.formats.format import MeterKeys
from vsmgw.maintenance.resharding import reshard_by_count
from vsmgw.site import Site, store
from vsmgw.site.backend import open_backend
from vsmgw.site.provisioning import newest_registry

slow = pytest.mark.slow


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=slow)])
def rig(request, make_rig):
    if request.param == "sqlite":
        return make_rig()
    return make_rig(store={"url": request.getfixturevalue("postgres").url})


@pytest.fixture
def on_postgres(make_rig, postgres):
    return make_rig(store={"url": postgres.url})


def causes(rig, meter):
    return [entry["cause"] for entry in quarantine(rig, meter)]


def complaints(rig):
    return [event for event in events(rig) if event["event"] == "cannot use a meter's key"]


def test_a_change_holds_from_the_next_message_on(rig, tmp_path):
    rig.start("concentrator", "gateway")
    meter = first_meter(rig)
    with Client(rig.info, meter) as client:
        client.deliver([frame(1)], "mbus")
        set_key(rig.site)
        client.deliver([frame(2)], "mbus")
        before = values(stored(rig, meter))
        set_key(rig.site, OTHER)
        client.deliver([frame(3), frame(4, OTHER)], "mbus")
        run("meter", "key", rig.root, METER, "--remove")
        client.deliver([frame(5, OTHER)], "mbus")
    assert before[-1] == 2
    assert values(stored(rig, meter)) == [*before, 4]
    *_, with_old_key, without_key = causes(rig, meter)
    assert with_old_key in ("wrong_key", "bad_mac")
    assert without_key == "no_key"
    assert complaints(rig) == []
    # The logs lie there too.
    assert files_with(tmp_path, AES) == files_with(tmp_path, OTHER) == []


def test_a_bad_file_costs_only_its_meter_and_is_logged_once(make_rig):
    rig = make_rig()
    set_key(rig.site)
    set_key(rig.site, OTHER, meter="m-00002")
    path = rig.site.meter_key("h1", METER, 1)
    whole = path.read_bytes()
    path.write_bytes(whole[:-3])
    rig.start("concentrator", "gateway")
    meter = first_meter(rig)
    neighbour = first_meter(rig, 1)
    send(rig, meter, [frame(1), frame(2)], "mbus")
    run("gateways", "add", rig.root)
    send(rig, meter, [frame(3)], "mbus")
    send(rig, neighbour, [frame(1, OTHER)], "mbus")
    assert causes(rig, meter) == ["no_key"] * 3
    assert values(stored(rig, neighbour)) == [1]
    (complaint,) = complaints(rig)
    assert (complaint["meter"], complaint["detail"]) == (METER, f"{path} is damaged")

    path.write_bytes(whole)
    send(rig, meter, [frame(4)], "mbus")
    assert values(stored(rig, meter)) == [4]


@slow
def test_a_damaged_row_costs_only_its_meter(on_postgres, postgres):
    rig = on_postgres
    set_key(rig.site)
    set_key(rig.site, OTHER, meter="m-00002")
    table = f"{rig.site.config.store.schema}.files"
    postgres.sql(f"UPDATE {table} SET sealed = sealed || 'x' WHERE name LIKE '%/{METER}.%'")
    rig.start("concentrator", "gateway")
    meter = first_meter(rig)
    send(rig, meter, [frame(1)], "mbus")
    send(rig, first_meter(rig, 1), [frame(1, OTHER)], "mbus")
    assert values(stored(rig, first_meter(rig, 1))) == [1]
    assert causes(rig, meter) == ["no_key"]
    assert len(complaints(rig)) == 1
    assert "the key of m-00001: the database's copy" in invoke("check", rig.root).stdout

    set_key(rig.site)
    send(rig, meter, [frame(2)], "mbus")
    assert values(stored(rig, meter))[-1] == 2
    run("check", rig.root)


@slow
def test_a_key_moves_into_postgres_and_to_a_replica_without_a_folder(make_rig, postgres, tmp_path):
    rig = make_rig()
    set_key(rig.site, AES, AUTH)
    run("store", "move", rig.root, postgres.url)
    site = Site(rig.root)
    secret = tmp_path / "secret"
    secret.write_bytes(store.secret(site))
    rig.start("concentrator")
    with (tmp_path / "replica.log").open("wb") as log:
        rig.processes["gateway"] = subprocess.Popen(
            [*VSMGW, "replica", "h1", "--secret", secret],
            env={**os.environ, "TMPDIR": str(tmp_path)},
            stderr=log,
        )
    eventually(rig.status)
    send(rig, first_meter(rig), [frame(1)], "mbus")
    set_key(site, OTHER, meter="m-00002")
    send(rig, first_meter(rig, 1), [frame(2, OTHER)], "mbus")
    assert values(stored(rig, first_meter(rig))) == [1]
    assert values(stored(rig, first_meter(rig, 1))) == [2]

    run_tool(postgres, rig.root, "pg_dump", "-n", site.config.store.schema, "-f", tmp_path / "dump")
    assert "m-00001.1.meter-key" in (tmp_path / "dump").read_text()
    assert list(tmp_path.glob("vsmgw-*/hosts/h1/keys/tls.pem"))
    for key, meter in ((AES, METER), (AUTH, METER), (OTHER, "m-00002")):
        assert files_with(tmp_path, key) == [f"site0/hosts/h1/keys/{meter}.1.meter-key"]
        assert not shows(json.dumps(rig.status()).encode(), key)
        assert not shows((postgres.folder / "server.log").read_bytes(), key)


@slow
def test_copies_of_the_folder_follow_each_other(on_postgres):
    here = on_postgres.site
    there = on_postgres.copy("there").site
    set_key(here, AES, AUTH)
    set_key(there, OTHER)
    assert keys(there) == MeterKeys(OTHER, AUTH)
    run("check", here.root)
    assert keys(here) == MeterKeys(OTHER, AUTH)
    assert files_with(here.root, AES) == []
    run("meter", "revoke", here.root, METER)
    newest_registry(there)
    assert files_with(there.root, AUTH) == []
    assert open_backend(here).meter_keys("h1") == {}


@slow
def test_a_move_takes_the_databases_copy_if_the_folder_has_lost_its_own(on_postgres):
    site = on_postgres.site
    set_key(site, meter="m-00002")
    site.meter_key("h1", "m-00002", 1).unlink()
    reshard_by_count(site, 2)
    assert keys(site, "m-00002") == MeterKeys(AES)
    assert open_backend(site).meter_keys("h1") == {}
    run("check", site.root)


@slow
def test_after_an_old_dump_the_next_change_puts_the_keys_right(on_postgres, postgres, tmp_path):
    site = on_postgres.site
    schema = site.config.store.schema
    set_key(site)
    run_tool(postgres, site.root, "pg_dump", "-Fc", "-n", schema, "-f", tmp_path / "dump")
    set_key(site, OTHER)
    postgres.sql(f"DROP SCHEMA {schema} CASCADE")
    run_tool(postgres, site.root, "pg_restore", "--single-transaction", tmp_path / "dump")
    assert invoke("check", site.root).exit_code == 1
    run("gateways", "add", site.root)
    path = site.meter_key("h1", METER, 2)
    assert open_backend(site).meter_keys("h1") == {path: path.read_bytes()}
