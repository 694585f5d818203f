"""Copied sites, emptied data and lost readings, with real services on both stores."""

import json
import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from tests.api import ask, call
from tests.gateway.helpers import (
    delivered,
    events,
    figures,
    first_meter,
    metrics,
    moment,
    readings,
    run,
    send,
    values,
)
from tests.rig import eventually

pytestmark = pytest.mark.slow


@pytest.fixture(params=["sqlite", "postgres"])
def rig(request, make_rig):
    if request.param == "sqlite":
        return make_rig()
    return make_rig(store={"url": request.getfixturevalue("postgres").url})


def alarms(rig, service="concentrator"):
    return "\n".join(rig.status(service)["alarms"])


def deliver(rig, *bounds):
    send(rig, first_meter(rig), readings(*bounds))
    eventually(lambda: figures(rig)["backlog"] == 0)


def sql(rig, request, statement):
    schema = rig.site.config.store.schema
    request.getfixturevalue("postgres").sql(f"SET search_path = {schema}; {statement}")


def is_on_postgres(rig):
    return rig.site.config.store.url is not None


def test_a_copy_causes_no_loop_and_both_refill_a_restored_concentrator(running, tmp_path):
    deliver(running, 1, 4)
    run("backup", running.root, tmp_path / "early")
    running.stop("gateway")
    copy = running.copy("copy", concentrator_url=running.info["concentrator_url"])
    deliver(running.start("gateway"), 4, 10)
    deliver(copy.start("gateway"), 100, 102)
    for site, service in [(running, "concentrator"), (running, "gateway"), (copy, "gateway")]:
        eventually(lambda: "two hosts forward as h1" in alarms(site, service))  # noqa: B023
    assert "a copy of the site has forwarded too" in alarms(running)
    assert figures(running, "concentrator")["duplicated"] == 0
    assert "sending again" not in running.log("gateway") + copy.log("gateway")

    run("restore", tmp_path / "early", running.root)
    eventually(lambda: values(running.export()) == [*range(1, 10), 100, 101])
    assert "a copy of the site has forwarded too" in alarms(running)

    run("acknowledge", running.root)
    eventually(lambda: "two hosts forward as h1" in alarms(running))
    copy.stop("gateway")
    deliver(running, 10, 11)
    run("acknowledge", running.root)
    deliver(running, 11, 12)
    assert alarms(running) == ""


def test_an_emptied_journal_is_an_alarm_until_it_is_acknowledged(rig, request):
    deliver(rig.start("concentrator", "gateway"), 1, 4)
    assert alarms(rig) == alarms(rig, "gateway") == ""
    rig.close()
    if is_on_postgres(rig):
        sql(rig, request, "TRUNCATE shards, log, cursors, meter_states, documents")
    shutil.rmtree(rig.site.data("h1"))
    # As in a container, which cannot write it.
    rig.site.started_marker("h1").unlink()
    # The new journal is no longer blank when the concentrator first hears of it.
    send(rig.start("gateway"), first_meter(rig), readings(8, 9))
    rig.stop("gateway", signal.SIGKILL)
    rig.start("concentrator", "gateway")
    assert values(delivered(rig)) == [1, 2, 3, 8]
    assert "h1 has begun a new journal" in alarms(rig)
    assert f"the newest that had arrived is from {moment(3)}" in alarms(rig)

    rig.close()
    rig.start("concentrator", "gateway")
    assert metrics(rig, "concentrator")["unacknowledged_alarms"] == 1
    eventually(lambda: "h1 has begun a new journal" in alarms(rig, "gateway"))
    assert metrics(rig)["alarms"] == metrics(rig, "concentrator")["alarms"] == 1
    assert "alarm raised" in [each["event"] for each in events(rig)]
    assert call(rig, "wan", rig.info["headend"], "/api/acknowledge", {}).status == 403
    assert "h1 has begun a new journal" in run("acknowledge", rig.root)
    assert alarms(rig) == ""
    eventually(lambda: alarms(rig, "gateway") == "")
    assert ask(rig, rig.info["admin"], "/api/acknowledge", {}, "wan") == {"acknowledged": []}


def test_an_emptied_host_says_so_though_nothing_had_been_forwarded(make_rig):
    rig = make_rig().start("gateway")
    send(rig, first_meter(rig), readings(1, 4))
    rig.stop("gateway")
    assert "began a new journal" not in rig.log("gateway")
    shutil.rmtree(rig.site.data("h1"))
    rig.start("concentrator", "gateway")
    eventually(lambda: "(none had arrived)" in alarms(rig))
    assert "began a new journal" in rig.log("gateway")


def test_the_alarm_for_missed_readings_outlasts_a_restart_and_a_move(make_rig, postgres):
    rig = make_rig(gateway={"retention_days": 0}).start("concentrator", "gateway")
    deliver(rig, 1, 4)
    with closing(sqlite3.connect(rig.site.data_file("h1"))) as journal:
        eventually(lambda: not journal.execute("SELECT seq FROM log").fetchall())
    rig.stop("concentrator")
    shutil.rmtree(rig.site.data("concentrator"))
    rig.start("concentrator")
    eventually(lambda: "lacks up to 3 readings" in alarms(rig))
    rig.stop("concentrator", signal.SIGKILL)
    assert "lacks up to 3 readings" in alarms(rig.start("concentrator"))

    rig.close()
    run("store", "move", rig.root, postgres.url)
    other = rig.copy("replica")
    assert "lacks up to 3 readings" in alarms(rig.start("concentrator"))
    assert "lacks up to 3 readings" in alarms(other.start("concentrator"))
    (text,) = json.loads(run("acknowledge", rig.root, "--json"))["acknowledged"]
    assert "lacks up to 3 readings" in text
    eventually(lambda: alarms(other) == "")


def test_a_database_that_goes_back_under_a_running_host_is_an_alarm(make_rig, postgres, request):
    rig = make_rig(store={"url": postgres.url}).start("concentrator", "gateway")
    deliver(rig, 1, 3)
    deliver(rig, 3, 6)
    assert alarms(rig) == ""
    undo = """DELETE FROM log WHERE seq > 2; UPDATE shards SET tail = 2;
        UPDATE positions SET upto = 2; UPDATE cursors SET seq = 2"""
    sql(rig, request, undo)
    eventually(lambda: "lost at least 3 readings that h1 had acknowledged" in alarms(rig))
