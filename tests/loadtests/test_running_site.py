"""`bench --site` keeps its data out of billing, and leaves nothing behind."""

import json
import signal
import subprocess
import zlib
from contextlib import contextmanager

import pytest

from loadtests.ports import free_ports
from tests.api import call, configure, lines_of, server
from tests.fleet.helpers import attempt, deployed
from tests.gateway.helpers import (
    START_US,
    delivered,
    first_meter,
    moment,
    readings,
    run,
    send,
    values,
)
from tests.rig import eventually
from tests.support import VSMGW
from vsmgw.clients.admin import AdminClient
from vsmgw.console.pages import meter as meter_page
from vsmgw.console.parameters import Parameters
from vsmgw.console.sources import Caches, Sources
from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance.folder_alarms import folder_alarms
from vsmgw.maintenance.load_tests import session
from vsmgw.metering.times import now_us
from vsmgw.protocol import commands
from vsmgw.service.https import Refusal
from vsmgw.service.ops import Status
from vsmgw.site import authorization
from vsmgw.site.backend import open_backend
from vsmgw.site.provisioning import provision
from vsmgw.storage.reading_store import Query

slow = pytest.mark.slow
_TABLES = {
    "sqlite": "SELECT name FROM sqlite_master WHERE type = 'table'",
    "postgresql": "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()",
}
PROFILE = '[[profile]]\nname = "load"\ntaf = 7\n'


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    if request.param == "sqlite":
        return {}
    return {"store": {"url": request.getfixturevalue("postgres").url}}


@contextmanager
def head_end():
    """Its settings, and a function that gives the readings that it has had."""
    port = free_ports(1)
    with server(port) as inbox:
        settings = {"headend": {"url": f"http://127.0.0.1:{port}/", "every_s": 0.1}}
        yield settings, lambda: [line for each in list(inbox.received) for line in lines_of(each)]


def traces(site, word="loadtest"):
    """The files, and the tables of every store, that have this word."""
    found = {path.name for path in site.root.rglob(f"*{word}*")}
    if word in site.registry_file.read_text():
        found.add("registry")
    backend = open_backend(site)
    for store in (
        backend.journal_tables("h1", writable=False),
        backend.archive_tables(writable=False),
    ):
        with store as tables:
            for (table,) in tables.sql.rows(_TABLES[backend.name]):
                # Other copies of the folder learn from a row without content what to delete.
                condition = "WHERE sealed IS NOT NULL" if table == "files" else ""
                if word in repr(tables.sql.rows(f"SELECT * FROM {table} {condition}")):
                    found.add(table)
    return found


def stored_count(site):
    """With those of load tests."""
    with open_backend(site).archive_tables(writable=False) as archive:
        ((count,),) = archive.sql.rows("SELECT count(*) FROM readings")
    return count


def assert_sound(site, stored):
    assert traces(site) == set()
    assert stored_count(site) == stored
    assert f"Proven: {stored} readings" in run("verify", site.root)
    run("check", site.root)
    assert folder_alarms(site) == []


def files_of(site, meter):
    return {"id": meter, **site.credentials("meter", meter)}


def lend_meter(rig):
    """As a benchmark leaves it when it is killed."""
    with session.held(rig.site):
        (meter,) = session.meters_for_test(rig.site, 1, lambda: None)
    return files_of(rig.site, meter)


def made_up(meter, second):
    """As the generator of 0.1.0 makes its counters."""
    imported = zlib.crc32(meter.encode()) % 10**8 - 1_700_000_000 + START_US // 10**6 + second
    exported = zlib.adler32(meter.encode()) % 10**7
    counters = {"1-0:1.8.0": imported / 10, "1-0:2.8.0": exported / 10}
    return json.dumps({"time": moment(second), "values": counters}).encode()


def bench_arguments(site, duration):
    flags = ("--connections", 2, "--rate", 100, "--rounds", 1, "--duration", duration)
    return ["bench", "latency", "--site", site.root, "--out", site.root.with_name("out"), *flags]


@slow
def test_only_real_readings_leave_the_site(make_rig, store):
    with head_end() as (settings, received):
        rig = make_rig(gateway={"silent_after_s": 1}, **settings, **store)
        with provision(rig.site) as provisioner:
            # Its id sorts before the test's, and that of the first meter after them.
            early = files_of(rig.site, provisioner.add_meter("gw-00002", "a-meter"))
        rig.start("gateway")
        fake = lend_meter(rig)
        for meter in (early, fake, first_meter(rig)):
            send(rig, meter, readings(1, 4))
        # All three share one delivery.
        export = delivered(rig.start("concentrator"))
        assert stored_count(rig.site) == 9
        assert [line["meter"] for line in export] == ["a-meter"] * 3 + ["m-00001"] * 3
        eventually(lambda: len(received()) >= 6)

        paged = []
        target = "/api/readings?limit=2"
        while target:
            page = call(rig, "wan", rig.info["headend"], target).body
            paged += page["readings"]
            target = page["next"]
        assert paged == export
        named = call(rig, "wan", rig.info["headend"], f"/api/readings?meter={fake['id']}")
        assert named.status == 400
        days = ("--from", "2020-01-01", "--to", "2020-01-02", "--by", "day")
        for words in (("consumption", *days), ("verify",), ("status", "--json")):
            assert "loadtest" not in run(words[0], rig.root, *words[1:])
        assert "loadtest" not in run("meter", "list", rig.root)
        eventually(lambda: "gone silent" in str(rig.status()["alarms"]))
        assert "loadtest" not in str(rig.status()["alarms"])
        profile_file = rig.root.with_name("all.toml")
        profile_file.write_text(PROFILE)
        assert "loadtest" not in run("admin", "configure", rig.root, profile_file, "--all")

        assert "vsmgw bench clean" in str(folder_alarms(rig.site))
        assert "1 load-test gateway(s) and 3 stored" in run("bench", "clean", rig.root)
        send(rig, first_meter(rig), readings(4, 5))
        eventually(lambda: len(received()) >= 7)
        # It saves what it has in memory.
        rig.stop("gateway")
        assert_sound(rig.site, stored=7)
        assert sorted(values(received())) == [1, 1, 2, 2, 3, 3, 4]


@slow
def test_an_ended_benchmark_leaves_nothing(tmp_path):
    with (
        head_end() as (settings, received),
        deployed(tmp_path / "site", **settings) as site,
    ):
        site.up().send(3)
        site.holds(3)
        command = [*VSMGW, *map(str, bench_arguments(site, "60s"))]
        with subprocess.Popen(command) as killed:
            eventually(lambda: stored_count(site.site) > 10)
            assert folder_alarms(site.site) == []
            with pytest.raises(InputError, match="a benchmark is running"):
                attempt("bench", "clean", site.root)
            killed.kill()
        assert attempt("status", site.root, "--check").exit_code == 1
        left = set(site.site.registry().meters)

        with subprocess.Popen(command) as ended:
            eventually(lambda: set(site.site.registry().meters) - left)
            eventually(lambda: stored_count(site.site) > 10)
            ended.send_signal(signal.SIGTERM)
        assert ended.returncode != 0
        assert_sound(site.site, stored=3)
        run("status", site.root, "--check")
        assert values(received()) == [0, 1, 2]


@slow
def test_a_finished_benchmark_leaves_nothing(tmp_path, postgres):
    with deployed(tmp_path / "site", store={"url": postgres.url}) as site:
        site.up()
        results = json.loads(run(*bench_arguments(site, "0.3s"), "--json"))
        assert results["verdict"]["delivered"] == results["verdict"]["acknowledged"] > 0
        assert_sound(site.site, stored=0)


@slow
def test_a_backup_from_the_time_of_a_benchmark_brings_nothing_back(make_rig, tmp_path):
    rig = make_rig().start("concentrator", "gateway")
    for meter in (lend_meter(rig), first_meter(rig)):
        send(rig, meter, readings(1, 4))
    delivered(rig)
    rig.close()
    run("backup", rig.root, tmp_path / "backup")
    run("bench", "clean", rig.root)
    for folder in (rig.root, tmp_path / "new"):
        run("restore", tmp_path / "backup", folder)
        assert_sound(type(rig.site)(folder), stored=3)


@slow
def test_a_journal_from_the_time_of_a_benchmark_brings_nothing_back(make_rig, tmp_path):
    rig = make_rig().start("gateway")
    send(rig, lend_meter(rig), readings(1, 4))
    rig.close()
    run("backup", rig.root, tmp_path / "backup")
    run("bench", "clean", rig.root)
    run("restore", tmp_path / "backup", rig.root, "--service", "h1")
    assert traces(rig.site) == set()


@slow
def test_a_journal_is_restored_while_the_concentrator_s_store_is_damaged(make_rig, tmp_path):
    rig = make_rig()
    run("backup", rig.root, tmp_path / "backup")
    rig.site.data("concentrator").mkdir(exist_ok=True)
    rig.site.data_file("concentrator").write_bytes(b"damaged" * 1000)
    assert "h1 has 0 readings" in run("restore", tmp_path / "backup", rig.root, "--service", "h1")


@slow
def test_of_the_ids_of_0_1_0_only_those_with_made_up_readings_go(make_rig, store):
    rig = make_rig(**store)
    names = [(f"loadtest-gw-{n:05d}", f"loadtest-m-{n:05d}") for n in range(1, 7)]
    with provision(rig.site) as provisioner:
        for gateway, meter in names:
            provisioner.add_meter(provisioner.add_gateway(gateway), meter)
        provisioner.meter("loadtest-m-00004").label = "cellar"
    _, real, mixed, labelled, empty, profiled = (files_of(rig.site, meter) for _, meter in names)
    rig.start("concentrator", "gateway")
    configure(rig, "loadtest-gw-00006", PROFILE)
    for _, meter in names:
        if meter not in (real["id"], empty["id"]):
            send(rig, files_of(rig.site, meter), [made_up(meter, second) for second in range(2)])
    send(rig, real, readings(10, 12))
    assert len(delivered(rig)) == 10
    assert "4 gateway(s) have made-up readings" in str(folder_alarms(rig.site))
    # This one is in the journal alone.
    rig.stop("concentrator")
    send(rig, mixed, readings(10, 11))

    done = attempt("bench", "clean", rig.root)
    assert "Removed 1 load-test gateway(s) and 2 stored" in done.stdout
    assert "Removed 2 reading(s) from the hosts' journals" in done.stdout
    assert all(gateway in done.stderr for gateway, _ in names[1:])
    delivered(rig.start("concentrator"))
    rig.stop("gateway")
    rig.stop("concentrator")
    assert "Removed 1 load-test gateway(s)" in run("bench", "clean", rig.root)
    for gone in (*names[0], *names[-1]):
        assert traces(rig.site, gone) == set()
    with open_backend(rig.site).reader() as reader:
        kept = [meter for _, meter, _, _ in reader.readings(Query())]
    assert kept == [real["id"]] * 2 + [mixed["id"]] * 3 + [labelled["id"]] * 2
    assert profiled["id"] not in rig.site.registry().meters
    run("verify", rig.root)


def test_nothing_real_can_get_a_test_s_id_or_join_its_gateway(make_rig):
    rig = make_rig()
    meter = lend_meter(rig)["id"]
    gateway = rig.site.registry().meters[meter].gateway
    for words in (
        ("gateways", "add", rig.root, "loadtest~mine"),
        ("meter", "add", rig.root, "--gateway", gateway),
        ("relay", "add", rig.root, "broker", "--meter", meter),
        ("export", rig.root, "--meter", meter),
    ):
        with pytest.raises(InputError, match=r"is not an id|has no"):
            attempt(*words)


def test_the_console_has_no_test_meter_and_its_gateway_takes_no_profile(make_rig):
    rig = make_rig()
    meter = lend_meter(rig)["id"]
    registry = rig.site.registry()
    sources = Sources(rig.site, registry, Caches())
    assert [each.id for each in sources.meters().value] == ["m-00001", "m-00002"]
    with pytest.raises(Refusal, match="has no meter"):
        meter_page.page(sources, Parameters({"meter": meter}))
    admin = AdminClient(rig.site, "admin", "admin")
    action = commands.Configure(1, PROFILE)
    signed = admin.signed(registry.meters[meter].gateway, action, now_us() + 10**8)
    with pytest.raises(commands.RefusedError, match="load test"):
        authorization.accept(registry, signed, now_us())


def test_a_release_that_would_forward_the_readings_is_refused(make_rig, monkeypatch):
    async def status(*_):
        return Status(version="0.1.0")

    async def is_running(*_):
        return True

    monkeypatch.setattr("vsmgw.fleet.local.fleet.LocalFleet.status", status)
    monkeypatch.setattr("vsmgw.fleet.local.fleet.LocalFleet.is_running", is_running)
    site = make_rig().site
    with pytest.raises(InputError, match="send them to the head end"):
        attempt(*bench_arguments(site, "1s"))
    assert traces(site) == set()


@slow
def test_a_journal_near_its_quota_gets_no_load(tmp_path):
    with deployed(tmp_path / "site", gateway={"quota_mb": 100}) as site:
        with pytest.raises(VsmgwError, match="would push real ones out"):
            attempt(*bench_arguments(site.up(), "1s"))
        assert_sound(site.site, stored=0)
