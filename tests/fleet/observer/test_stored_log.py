"""Observers that keep their log in the site's database, by way of the concentrator."""

import json
import signal
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from loadtests.testbed.postgres import Postgres
from tests.api import call
from tests.fleet.observer.helpers import TIMING, stored
from tests.gateway.helpers import run
from tests.rig import eventually
from tests.storage.journals import new_database
from vsmgw.failurelog import Exposure, Failure
from vsmgw.protocol.probing import RECORDS_PATH
from vsmgw.site.backend import open_backend
from vsmgw.storage.postgres import failure_log

START = datetime(2026, 3, 2, tzinfo=UTC)


def exposure(site_id, seconds, host="h1"):
    end = START + timedelta(seconds=seconds)
    about = {"site": site_id, "component": "gateway", "version": "a", "observer": "o"}
    return Exposure(**about, host=host, start=START, end=end)


@pytest.mark.slow
def test_an_outage_of_the_database_is_logged_in_it_although_no_meter_sends(
    postgres, make_rig, observe
):
    with Postgres() as own:
        timing = {**TIMING, "slow_s": 3, "timeout_s": 3}
        rig = make_rig(store={"url": own.url}, supervision=timing).start("concentrator", "gateway")
        observer = observe(rig.root, out=None)
        eventually(lambda: len({each.host for each in stored(rig, Exposure)}) == 2)
        assert open_backend(rig.site).count_observers() == 1
        own.crash()
        eventually(lambda: observer.said().count('"failure"') == 2)
        own.start()
        eventually(lambda: [bool(each.recovered) for each in stored(rig, Failure)] == [True, True])
        observer.stop()
        assert json.loads(run("fit", rig.root, "--json"))["observed"]["failures"] == 1
        journal = f"{rig.site.config.store.schema}.log"
        assert own.sql(f"SELECT count(*) FROM {journal}").strip() == "0"
        rig.close()


@pytest.mark.slow
def test_a_replica_that_dies_or_hangs_is_no_outage_while_another_answers(
    postgres, make_rig, observe
):
    rig = make_rig(store={"url": postgres.url}, supervision=TIMING).start("gateway")
    other = rig.copy("other").start("gateway")
    targets = [f"--at=h1=127.0.0.1:{each.info['lmn']['port']}" for each in (rig, other)]
    observer = observe(rig.root, *targets).sees()
    # In turn, so that one of them has the observer's connection.
    for each in (rig, other):
        each.stop("gateway", signal.SIGKILL)
        each.start("gateway")
    rig.processes["gateway"].send_signal(signal.SIGSTOP)
    observer.sees().stop()
    assert observer.records(Failure) == []


def test_a_record_that_would_spoil_the_log_is_refused(postgres, make_rig):
    rig = make_rig(store={"url": postgres.url}).start("concentrator")
    good = exposure(rig.site.registry().site, 5)

    def post(**changes):
        body = [{**msgspec.to_builtins(good), **changes}]
        return call(rig, "wan", rig.site.credentials("probe", "_probe"), RECORDS_PATH, body).status

    bad = [{"site": "other"}, {"v": 2}, {"observer": None}, {"host": "h\0"}, {"type": "action"}]
    bad += [{"end": "2020-01-01T00:00:00Z"}, {"clock_offset_s": 2**60}]
    assert {post(**changes) for changes in bad} == {400}
    assert post(version="x" * 70_000) == 413
    assert stored(rig, Exposure) == []
    assert post() == 200
    assert stored(rig, Exposure) == [good]


async def test_a_record_only_grows_and_the_oldest_rows_go(postgres, monkeypatch):
    monkeypatch.setattr(failure_log, "MAX_ROWS", 2)
    database = new_database(postgres)
    await database.create_schema()

    async def after(*records):
        for record in records:
            await failure_log.write(database, [record])
        lines = await failure_log.lines(database)
        return [msgspec.json.decode(line, type=Exposure) for line in lines]

    assert await after(*(exposure("s", seconds) for seconds in (5, 9, 7))) == [exposure("s", 9)]
    later = [exposure("s", 1, "h2"), exposure("s", 2, "h3")]
    assert await after(*later) == later
    await database.close()
