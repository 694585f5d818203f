"""Two concentrators on one PostgreSQL, as real processes."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

from loadtests.ports import free_ports
from loadtests.testbed.postgres import Postgres
from tests.api import ask, call, lines_of, server
from tests.gateway.helpers import delivered, figures, first_meter, readings, run, send, values
from tests.rig import eventually, get


def test_replicas_store_each_reading_once_and_outlive_a_paused_one(make_rig, postgres):
    with server(port := free_ports(1)) as inbox:
        head_end = {"url": f"http://127.0.0.1:{port}/", "every_s": 0.1}
        one = make_rig(store={"url": postgres.url}, headend=head_end)
        two = one.copy("two")
        meter = first_meter(one)
        held = threading.Event()
        inbox.before_answering = held.wait
        send(one.start("concentrator", "gateway"), meter, readings(50))
        eventually(lambda: inbox.received)
        delivered(one)
        two.start("concentrator")
        pages = [ask(e, one.info["headend"], "/api/readings", listener="wan") for e in (one, two)]
        assert pages[0] == pages[1] and values(pages[0]["readings"]) == list(range(50))

        # It is paused with a batch on its way, which the other must repeat.
        one.processes["concentrator"].send_signal(signal.SIGSTOP)
        held.set()
        one.stop("gateway")
        postgres.sql(f"UPDATE {one.site.config.store.schema}.leases SET until = now()")
        send(two.start("gateway"), meter, readings(25, 100))
        eventually(lambda: len(inbox.received) > 2)
        one.processes["concentrator"].send_signal(signal.SIGCONT)
        send(two, meter, readings(100, 120))
        export = delivered(two)
        assert values(export) == list(range(120))

        def passed_on():
            batches = {each.headers["Idempotency-Key"]: each for each in inbox.received}
            return [line for each in batches.values() for line in lines_of(each)]

        eventually(lambda: len(passed_on()) >= 120)
        assert passed_on() == export and inbox.received[0].body == inbox.received[1].body
    assert sum(figures(each, "concentrator")["accepted"] for each in (one, two)) == 120
    assert "Proven: 120 readings" in run("verify", one.root)


def test_replicas_answer_503_without_the_database_and_recover(make_rig, postgres):
    with Postgres() as own:
        one = make_rig(store={"url": own.url})
        rigs = [one, one.copy("two")]
        meter = first_meter(one)
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda rig: rig.start("concentrator"), rigs))
        send(one.start("gateway"), meter, readings(3))

        def statuses():
            return {call(e, "wan", one.info["headend"], "/api/readings").status for e in rigs}

        def ready():
            return {bool(get(each.info["concentrator_ops_url"] + "/readyz")) for each in rigs}

        own.crash()
        assert statuses() == {503}
        eventually(lambda: ready() == {False})
        own.start()
        eventually(lambda: statuses() == {200} and ready() == {True})
        send(one, meter, readings(3, 6))
        assert values(delivered(one)) == list(range(6))
        for rig in rigs:
            assert own.password not in rig.log("concentrator") + str(rig.status("concentrator"))
            assert rig.stop("concentrator") == 0


def test_services_on_sqlite_do_not_load_the_driver(make_rig):
    rig = make_rig().start("concentrator", "gateway", env=os.environ | {"PYTHONVERBOSE": "1"})
    send(rig, first_meter(rig), readings(1))
    delivered(rig)
    for service in ("concentrator", "gateway"):
        assert "import 'aiohttp'" in rig.log(service) and "import 'asyncpg" not in rig.log(service)
