"""The head end, and proofs."""

import json
import signal
import sqlite3
import threading
from contextlib import closing

import pytest

from loadtests.ports import free_ports
from tests.api import Recipient, lines_of, server
from tests.gateway.helpers import delivered, first_meter, metrics, readings, run, send
from tests.rig import eventually
from vsmgw.errors import VsmgwError
from vsmgw.site.setup import reconfigure


def test_a_batch_comes_again_unchanged_until_it_is_confirmed(make_rig):
    rig = make_rig()
    head_end = Recipient(rig, "billing")
    url = f"https://localhost:{head_end.port}/in"
    reconfigure(rig.site, {"headend": {"url": url, "every_s": 0.2}})
    with head_end.serving() as inbox:
        inbox.plan = [500] * 1000
        send(rig.start("concentrator", "gateway"), first_meter(rig), readings(1, 2))
        eventually(lambda: "head end" in str(rig.status("concentrator")["alarms"]))
        assert metrics(rig, "concentrator")["headend_failing"] == 1
        send(rig, first_meter(rig), readings(1, 6))
        export = delivered(rig)
        rig.stop("concentrator", signal.SIGKILL)
        refused = len(inbox.received)
        inbox.plan = []
        rig.start("concentrator")
        eventually(lambda: metrics(rig, "concentrator")["readings_forwarded_total"] == 5)
        assert metrics(rig, "concentrator")["headend_failing"] == 0
    assert len({(e.headers["Idempotency-Key"], e.body) for e in inbox.received[: refused + 1]}) == 1
    batches = {each.headers["Idempotency-Key"]: lines_of(each) for each in inbox.received}
    assert [line for batch in batches.values() for line in batch] == export


def test_nothing_goes_before_its_time(make_rig):
    with server(port := free_ports(1)) as inbox:
        rig = make_rig(headend={"url": f"http://127.0.0.1:{port}/"}).start(
            "concentrator", "gateway"
        )
        send(rig, first_meter(rig), readings(1, 3))
        delivered(rig)
        rig.stop("concentrator")
        assert not rig.start("concentrator").status("concentrator")["alarms"] and not inbox.received
        rig.stop("concentrator")
        reconfigure(rig.site, {"headend": {"every_s": 0.1}})
        rig.start("concentrator")
        assert len(lines_of(eventually(lambda: inbox.received)[0])) == 2


def test_a_restore_in_mid_batch_hides_nothing_from_the_head_end(make_rig, tmp_path):
    with server(port := free_ports(1)) as inbox:
        rig = make_rig(headend={"url": f"http://127.0.0.1:{port}/", "every_s": 0.1})
        run("backup", rig.start("concentrator", "gateway").root, tmp_path / "backup")
        held = threading.Event()
        inbox.before_answering = held.wait
        send(rig, first_meter(rig), readings(1, 2))
        eventually(lambda: inbox.received)
        rig.stop("gateway")
        run("restore", tmp_path / "backup", rig.root)
        held.set()
        eventually(lambda: metrics(rig, "concentrator")["readings_forwarded_total"])
        rig.start("gateway")
        eventually(lambda: len(inbox.received) == 2)


def test_verify_proves_senders_and_catches_each_kind_of_tampering(running):
    send(running, first_meter(running), readings(1, 4))
    run("renew", running.root, "gw-00001")
    send(running, first_meter(running), readings(2, 6))
    send(running, first_meter(running, 1), readings(1, 3))
    delivered(running)
    running.close()
    found = json.loads(run("verify", running.root, "--json"))["meters"]
    assert [(e["gateway"], e["proven"]) for e in found] == [("gw-00001", 5), ("gw-00002", 2)]
    store = running.site.data("concentrator") / "readings.db"
    with closing(sqlite3.connect(store)) as db, closing(sqlite3.connect(":memory:")) as clean:
        db.backup(clean)
        for statement in (
            "UPDATE readings SET numbers = x'39' WHERE meter = 2",
            "DELETE FROM readings WHERE meter = 2",
            "INSERT INTO readings SELECT meter, 5, delivery, layout, numbers FROM readings "
            "WHERE meter = 2 LIMIT 1",
            "UPDATE keys SET point = (SELECT point FROM keys LIMIT 1) WHERE gateway = 'gw-00002'",
        ):
            clean.backup(db)
            with db:
                db.execute(statement)
            with pytest.raises(VsmgwError, match="not proven"):
                run("verify", running.root)
            assert "Proven: 5 readings" in run("verify", running.root, "--gateway", "gw-00001")
