"""An acknowledged reading is on disk, and reaches the store once, whatever fails."""

import copy
import json
import shutil
import signal
import sqlite3
import threading
from contextlib import closing

import pytest

from tests.gateway.helpers import (
    delivered,
    events,
    figures,
    first_meter,
    metrics,
    moment,
    new_meter,
    reading,
    readings,
    run,
    send,
    values,
)
from tests.mqtt.client import Client, puback, pubrel, tls
from tests.rig import eventually, get
from tests.support import vsmgw
from vsmgw import files
from vsmgw.storage.sqlite import reading_tables, schema
from vsmgw.storage.sqlite.database import read_only


def test_acks_wait_for_the_commit_and_keep_their_order(make_rig):
    rig = make_rig().start("gateway")
    journal = sqlite3.connect(rig.site.data("h1") / "journal.db", timeout=30)
    with closing(journal), Client(rig.info, first_meter(rig)) as client:
        # While this lock is held, the host cannot commit.
        journal.execute("BEGIN IMMEDIATE")
        client.send(client.packets([reading(1), b"bad"], first=8))
        client.send(client.packets([reading(2)], first=3, qos=2) + pubrel(3))
        client.send(client.packets([reading(3)], first=1))
        assert client.is_alive()
        assert client.is_silent(0.5)
        journal.rollback()
        acks = [puback(8), puback(9), b"\x50\2\0\3", b"\x70\2\0\3", puback(1)]
        assert [client.read() for _ in acks] == acks
        assert journal.execute("SELECT sum(count) FROM log").fetchone() == (3,)


def test_a_kill_under_load_without_a_concentrator_loses_nothing(make_rig):
    rig = make_rig().start("gateway")
    acknowledged = {first_meter(rig, n)["id"]: 0 for n in range(2)}

    def load(meter):
        with Client(rig.info, meter) as client:
            client.send(client.packets(readings(20)))
            done = 0
            while client.read() == puback(done % 50_000 + 1):
                acknowledged[meter["id"]] += 1
                client.send(client.packets([reading(done + 20)], first=(done + 20) % 50_000 + 1))
                done += 1

    threads = [threading.Thread(target=load, args=[first_meter(rig, n)]) for n in range(2)]
    for thread in threads:
        thread.start()
    eventually(lambda: min(acknowledged.values()) >= 500)
    rig.stop("gateway", signal.SIGKILL)
    for thread in threads:
        thread.join()
    # Nor does revoking undo what was accepted.
    run("gateways", "revoke", rig.root, "gw-00001")
    lines = delivered(rig.start("concentrator", "gateway"))
    for meter, count in acknowledged.items():
        found = values(line for line in lines if line["meter"] == meter)
        assert count <= len(found) <= count + 20
        assert found == list(range(len(found)))


def test_a_full_quota_pushes_back_until_there_is_room(make_rig):
    rig = make_rig(gateway={"quota_mb": 1}).start("gateway")
    wide = {f"1-0:1.8.{tariff}": 10**29 for tariff in range(1, 100)}
    payloads = [
        json.dumps({"time": moment(n), "values": {"1-0:1.8.0": n, **wide}}).encode()
        for n in range(600)
    ]
    with Client(rig.info, first_meter(rig)) as client:
        for number, payload in enumerate(payloads, 1):
            client.send(client.packets([payload], first=number))
            eventually(lambda: not client.is_silent(0.05) or rig.status()["unready"])
            if client.is_silent(0):
                break
            assert client.read() == puback(number)
        assert "quota of 1 MB" in rig.status()["unready"]
        assert figures(rig)["backlog"] == number - 1 > 100
        ops = rig.info["gateway_ops_url"]
        assert (get(ops + "/readyz"), get(ops + "/healthz")) == (None, "ok\n")
        rig.start("concentrator")
        assert client.read() == puback(number)
        client.deliver(payloads[number:], first=number + 1)
    assert values(delivered(rig)) == list(range(600))
    assert get(ops + "/readyz") == "ok\n"
    assert (rig.site.data("h1") / "journal.db").stat().st_size < 1.5 * 2**20


def test_a_refused_batch_is_parked_blocks_nothing_and_is_retried(make_rig):
    rig = make_rig()
    # The concentrator runs from a copy of the site, which does not learn of the new gateway.
    remote = copy.copy(rig)
    remote.root = shutil.copytree(rig.root, rig.root.with_name("copy"))
    remote.start("concentrator")
    stranger = new_meter(rig.start("gateway"))
    send(rig, stranger, readings(3))
    send(rig, first_meter(rig), [reading(7)])
    assert values(delivered(remote)) == [7]
    assert {"batch parked"} == {
        e["event"] for e in events(rig) if e.get("cause") == "unknown_gateway"
    }
    assert metrics(remote, "concentrator")["readings_refused_total", "unknown_gateway"] >= 3
    rig.stop("gateway", signal.SIGKILL)
    rig.start("gateway")
    assert "3 acknowledged readings are parked" in rig.status()["alarms"]
    assert metrics(rig)["parked_readings"] == 3
    files.replace(remote.root / "public" / "registry.json", rig.site.registry_file.read_bytes())
    eventually(lambda: not rig.status()["alarms"])
    assert values(delivered(remote)) == [7, 0, 1, 2]


@pytest.mark.slow
def test_an_older_or_lost_store_is_refilled(running):
    meter = first_meter(running)
    data = running.site.data("concentrator")
    send(running, meter, readings(5))
    delivered(running)
    assert running.stop("concentrator") == 0
    backup = shutil.copytree(data, running.root.with_name("backup"))
    send(running, meter, readings(5, 9))
    eventually(lambda: "cannot forward" in "".join(running.status()["alarms"]))
    assert values(delivered(running.start("concentrator"))) == list(range(9))
    for older, missing in ((backup, 4), (None, 9)):
        running.stop("concentrator", signal.SIGKILL)
        shutil.rmtree(data)
        if older:
            shutil.copytree(older, data)
        running.start("concentrator")
        eventually(lambda n=missing: figures(running, "concentrator")["accepted"] == n)
        assert values(delivered(running)) == list(range(9))


def test_renewal_while_running_and_running_without_the_ca_key(make_rig):
    rig = make_rig()
    meter = first_meter(rig)
    safe = rig.root.with_name("ca.key")
    rig.site.ca_key.rename(safe)
    rig.start("concentrator", "gateway")
    old = {"context": tls(rig.info["ca"], meter), "client_id": "old"}
    with Client(rig.info, meter, **old) as client:
        client.deliver([reading(0)])
        assert values(delivered(rig)) == [0]
        assert (
            "ca.key: put it back"
            in vsmgw("renew", rig.root, "--all", "--revoke-old", code=2).stderr
        )
        shutil.copy(safe, rig.site.ca_key)
        run("renew", rig.root, "--all")
        send(rig, meter, [reading(1)])
        client.deliver([reading(2)])
        assert values(delivered(rig)) == [0, 1, 2]
        run("renew", rig.root, "--all", "--revoke-old")
        rig.site.ca_key.unlink()
        assert client.read() == b""
    send(rig, meter, [reading(3)])
    assert values(delivered(rig)) == [0, 1, 2, 3]
    with read_only(rig.site.data("concentrator") / "readings.db", schema.READINGS) as db:
        points = list(dict.fromkeys(batch.point for batch in reading_tables.signed_batches(db)))
    assert points == rig.site.registry().gateways["gw-00001"].keys
    assert len(points) == 3
