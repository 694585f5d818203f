"""Replicas on PostgreSQL, as real processes: any of them serves, and losing one loses nothing."""

import json
import shutil
import signal
import threading
from contextlib import contextmanager, suppress
from datetime import timedelta

import pytest

from loadtests.ports import free_ports
from loadtests.testbed.postgres import Postgres
from tests.api import ask, call, configure, log_in, party, results
from tests.formats.telegrams import untimed_sml
from tests.gateway.helpers import (
    figures,
    first_meter,
    new_meter,
    reading,
    readings,
    run,
    send,
    values,
)
from tests.gateway.profile_helpers import TODAY, registers, steady, tariff
from tests.mqtt.client import Client, puback
from tests.rig import Rig, eventually, get
from vsmgw.maintenance.resharding import reshard_by_count

WINDOW = 20


def start_pair(rig):
    """Returns the leader and the follower. Both forward to the first one's concentrator."""
    other = rig.copy("other", concentrator_url=rig.info["concentrator_url"])
    rig.start("gateway")
    eventually(lambda: figures(rig)["leader"])
    return rig, other.start("gateway")


@pytest.fixture
def pair(make_rig, postgres):
    return start_pair(make_rig(store={"url": postgres.url}))


@pytest.fixture(scope="module")
def shared_pair(tmp_path_factory, postgres):
    rig = Rig(tmp_path_factory.mktemp("pair") / "site", store={"url": postgres.url})
    try:
        yield start_pair(rig.start("concentrator"))
    finally:
        rig.close()


def exported(rig, meter):
    lines = run("export", rig.root, "--meter", meter["id"]).splitlines()
    return values(map(json.loads, lines))


def arrives(rig, meter, count):
    """Each of the readings 0 to count - 1, once."""
    eventually(lambda: len(exported(rig, meter)) >= count)
    assert exported(rig, meter)[:count] == list(range(count))


class Sender:
    """A meter that keeps its window full, and sends again what has no ack."""

    def __init__(self, meter, rigs):
        self.acknowledged = 0
        self._meter = meter
        self._rigs = rigs
        self._done = False

    def _serve(self, client):
        def push(n):
            client.send(client.packets([reading(n)], first=n % 50_000 + 1))

        for n in range(self.acknowledged, self.acknowledged + WINDOW):
            push(n)
        while not self._done and client.read() == puback(self.acknowledged % 50_000 + 1):
            push(self.acknowledged + WINDOW)
            self.acknowledged += 1

    def _run(self):
        while not self._done:
            for rig in self._rigs:
                with suppress(OSError), Client(rig.info, self._meter) as client:
                    self._serve(client)

    def progresses(self):
        goal = self.acknowledged + 10 * WINDOW
        eventually(lambda: self.acknowledged >= goal)

    @contextmanager
    def running(self):
        thread = threading.Thread(target=self._run, daemon=True)
        thread.start()
        try:
            self.progresses()
            yield self
        finally:
            self._done = True
            thread.join(60)


def test_a_replica_and_its_disk_are_destroyed_with_all_unforwarded(pair):
    survivor, doomed = pair
    meter = first_meter(survivor)
    # The one to be destroyed leads, and has its own folder.
    survivor.stop("gateway")
    eventually(lambda: figures(doomed)["leader"])
    survivor.start("gateway")
    with Sender(meter, [doomed, survivor]).running() as sender:
        doomed.stop("gateway", signal.SIGKILL)
        shutil.rmtree(doomed.root)
        assert figures(survivor)["accepted"] < sender.acknowledged
        sender.progresses()
    arrives(survivor.start("concentrator"), meter, sender.acknowledged)
    assert run("export", survivor.root, "--conflicts") == ""
    run("verify", survivor.root)


@pytest.mark.slow
def test_a_paused_leader_is_replaced_and_spoils_nothing_when_it_wakes(pair):
    leader, follower = pair
    meter = first_meter(leader.start("concentrator"))
    day = TODAY - timedelta(days=3)
    everything = steady(day)
    send(leader, meter, everything[:40])
    configure(leader, "gw-00001", tariff(day))
    eventually(lambda: results(leader, "gw-00001"))
    with Client(leader.info, meter) as stale:
        leader.processes["gateway"].send_signal(signal.SIGSTOP)
        stale.send(stale.packets(everything[40:60]))
        send(follower, meter, everything[40:])
        eventually(lambda: registers(results(leader, "gw-00001")[0])["1"] == "6400")
        issued = results(leader, "gw-00001", "--all-revisions")
        leader.processes["gateway"].send_signal(signal.SIGCONT)
        assert stale.read() == puback(1)
    eventually(lambda: not figures(leader)["leader"] and figures(follower)["backlog"] == 0)
    assert figures(follower)["leader"]
    assert exported(leader, meter) == [5000 + 100 * n for n in range(len(everything))]
    assert results(leader, "gw-00001", "--all-revisions") == issued
    assert [each["revision"] for each in issued] == list(range(1, len(issued) + 1))
    run("admin", "log", leader.root, "--gateway", "gw-00001", "--calibration")


def test_an_untimed_frame_sent_again_to_another_replica_counts_once(shared_pair):
    meter = new_meter(shared_pair[0])
    send(shared_pair[0], meter, [untimed_sml(0), untimed_sml(1)], "sml")
    send(shared_pair[1], meter, [untimed_sml(1), untimed_sml(2)], "sml")
    send(shared_pair[0], meter, [untimed_sml(2), untimed_sml(3)], "sml")
    arrives(shared_pair[0], meter, 4)


def test_history_tariffs_logs_and_logins_are_the_same_on_each_replica(shared_pair):
    meter = new_meter(shared_pair[0])
    day = TODAY - timedelta(days=3)
    everything = steady(day)
    for number, rig in enumerate(shared_pair):
        send(rig, meter, everything[number::2])
    configure(shared_pair[0], meter["gateway"], tariff(day))
    eventually(lambda: results(shared_pair[0], meter["gateway"]))
    run("admin", "day-starts", shared_pair[0].root, "--gateway", meter["gateway"])
    login = log_in(shared_pair[0], meter["gateway"])
    answers = {}
    for target in ("readings?limit=1000", "tariffs", "log", "day-starts"):
        one, other = (ask(rig, login, f"/api/{target}") for rig in shared_pair)
        assert one == other
        answers |= one
    assert len(answers["readings"]) == len(everything)
    assert '"9600"' in json.dumps(answers["tariffs"])
    assert answers["lines"]
    ask(shared_pair[1], login, "/api/logout", {})
    assert call(shared_pair[0], "han", login, "/api/log").status == 401


def test_a_revocation_reaches_a_replica_that_has_another_folder(shared_pair):
    meter = new_meter(shared_pair[0])
    with Client(shared_pair[1].info, meter) as client:
        client.deliver(readings(1))
        run("meter", "revoke", shared_pair[0].root, meter["id"])
        assert client.read() == b""
    with Client(shared_pair[1].info, meter) as client:
        assert not client.is_alive()


def test_a_pending_control_outlives_the_leader(pair):
    leader, follower = pair
    box = party(leader.start("concentrator"), "box", "device", "--gateway", "gw-00001")
    party(leader, "grid", "controller", "--device", "box")
    run("control", leader.root, "box", "limit", "--wait", 0)
    command = eventually(lambda: ask(follower, box, "/api/device")["command"])
    leader.stop("gateway", signal.SIGKILL)
    ask(follower, box, "/api/device", {"id": command["id"], "applied": True})
    listed = ("admin", "commands", leader.root, "--gateway", "gw-00001", "--json")
    eventually(lambda: [each["state"] for each in json.loads(run(*listed))] == ["done"])


def test_nothing_is_acknowledged_while_the_database_is_away_and_nothing_lost(make_rig, postgres):
    with Postgres() as server:
        rig = make_rig(store={"url": server.url}).start("concentrator", "gateway")
        ops = rig.info["gateway_ops_url"]
        with Sender(first_meter(rig), [rig]).running() as sender:
            server.crash()
            eventually(lambda: rig.status()["unready"])
            before = sender.acknowledged
            eventually(
                lambda: get(ops + "/readyz") is None and rig.status("concentrator")["unready"]
            )
            assert get(ops + "/healthz") == "ok\n"
            assert sender.acknowledged <= before + WINDOW
            server.start()
            sender.progresses()
        arrives(rig, first_meter(rig), sender.acknowledged)
        for service in rig.processes:
            assert server.password not in rig.log(service)


@pytest.mark.slow
def test_the_databases_disk_is_lost_and_its_synchronous_standby_promoted(
    make_rig, postgres, monkeypatch
):
    with Postgres() as primary:
        rig = make_rig(store={"url": primary.url})
        standby = primary.standby()
        # The standby comes first, so the services must pass it over until it takes writes.
        both = primary.url.replace("@", f"@127.0.0.1:{standby.port},")
        monkeypatch.setenv("VSMGW_STORE_URL", both)
        rig.start("concentrator", "gateway")
        with Sender(first_meter(rig), [rig]).running() as sender:
            primary.destroy()
            eventually(lambda: rig.status()["unready"])
            standby.promote()
            sender.progresses()
        arrives(rig, first_meter(rig), sender.acknowledged)
        run("verify", rig.root)


@pytest.mark.slow
def test_a_new_shard_takes_only_its_share_and_their_unforwarded_readings(make_rig, postgres):
    rig = make_rig(12, store={"url": postgres.url}, network={"base_port": free_ports(40)})
    meters = [first_meter(rig, number) for number in range(12)]
    rig.start("gateway")
    for meter in meters:
        send(rig, meter, readings(3))
    rig.stop("gateway")
    reshard_by_count(rig.site, 3)
    before = rig.site.registry().gateways
    reshard_by_count(rig.site, 4)
    after = rig.site.registry().gateways
    assert [after[name].host for name in after if after[name] != before[name]] == ["h4"] * 3
    run("up", rig.root, "--runtime", "process", "--no-supervisor")
    try:
        for meter in meters:
            arrives(rig, meter, 3)
        moved = next(each for each in rig.site.describe()["gateways"] if each["host"] == "h4")
        rig.info["han_url"] = moved["han_url"]
        assert values(ask(rig, moved["consumer"], "/api/readings")["readings"]) == [0, 1, 2]
    finally:
        run("down", rig.root)
