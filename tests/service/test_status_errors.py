"""The ops listener answers, and says what is wrong, when a service cannot tell how it is."""

import asyncio
import json
import socket
import sqlite3
from contextlib import closing

import pytest

from tests.gateway.helpers import metrics
from tests.memory import FakeClock
from tests.rig import eventually, get
from vsmgw.service import ops
from vsmgw.service.metrics import Counter
from vsmgw.storage.errors import DamagedError, UnavailableError
from vsmgw.storage.sqlite import shedding


class Failing:
    """A service whose status raises `error`, or never comes if there is none."""

    site_id = "here"

    def __init__(self, error=None):
        self._error = error

    async def status(self):
        if self._error is None:
            await asyncio.Future()
        raise self._error

    def instruments(self):
        return [Counter("vsmgw_things", "Things")]

    def gauges(self, status):
        return {"vsmgw_backlog": ("What waits", status.figures["backlog"])}


@pytest.mark.parametrize(
    "error",
    [
        UnavailableError("disk I/O error"),
        DamagedError("readings.db", "disk I/O error"),
        sqlite3.DatabaseError("disk I/O error"),
        OSError("disk I/O error"),
    ],
)
async def test_every_path_answers_whatever_the_status_raises(error):
    listener = socket.create_server(("127.0.0.1", 0))

    async def ask(path):
        reader, writer = await asyncio.open_connection(*listener.getsockname())
        with closing(writer):
            writer.write(f"GET {path} HTTP/1.1\r\n\r\n".encode())
            head, _, content = (await reader.read()).decode().partition("\r\n\r\n")
        return head[9:12], content

    async with ops.serve(Failing(error), [listener]):
        assert await ask("/healthz") == ("200", "ok\n")
        code, problem = await ask("/readyz")
        assert code == "503" and "disk I/O error" in problem
        status = json.loads((await ask("/status"))[1])
        assert (status["site"], status["alarms"]) == ("here", [problem.strip()])
        _, page = await ask("/metrics")
        assert "vsmgw_things_total 0" in page and "vsmgw_status_gap 1" in page


async def test_a_status_that_never_comes_is_given_up():
    with FakeClock():
        status = await asyncio.wait_for(ops.full_status(Failing()), 60)
    assert status.alarms == ["cannot tell the status: no answer in 8 s"]


def journal_of(rig):
    return closing(sqlite3.connect(rig.site.data("h1") / "journal.db", isolation_level=None))


@pytest.mark.slow
def test_a_host_that_cannot_read_its_journal_says_so_and_tells_the_rest(make_rig):
    rig = make_rig().start("gateway")
    url = rig.info["gateway_ops_url"]
    with journal_of(rig) as db:
        db.execute("ALTER TABLE results RENAME TO hidden")
        assert get(url + "/healthz") == get(url + "/readyz") == "ok\n"
        status = rig.status()
        assert "cannot read the journal: journal.db: no such table: results" in status["alarms"]
        assert (status["figures"]["backlog"], status["figures"]["accepted"]) == (None, 0)
        assert "vsmgw_status_gap 1" in get(url + "/metrics")
        assert metrics(rig).keys() & {"ready", "backlog_oldest_timestamp_seconds"} == {"ready"}

        db.execute("ALTER TABLE hidden RENAME TO results")
    assert "vsmgw_status_gap 0" in get(url + "/metrics")


@pytest.mark.slow
def test_what_the_quota_took_is_an_alarm_also_after_a_restart(make_rig):
    rig = make_rig(gateway={"quota_mb": 1}).start("concentrator", "gateway")
    assert metrics(rig)["quota_alarm"] == 0
    rig.stop("gateway")
    with journal_of(rig) as db:
        db.execute("INSERT INTO marks VALUES (1, 'm-00001', x'', 0, x'', 0)")
        assert shedding.take_last_resort(db, 1 << 20)
    rig.start("gateway")
    alarm = "quota_mb is too small: it has deleted the oldest values of the billing series"
    eventually(lambda: alarm in rig.status()["alarms"])
    assert metrics(rig)["quota_alarm"] == 1
