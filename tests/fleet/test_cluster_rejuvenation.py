"""Real `vsmgw replica` processes that judge their own age. A test plays their orchestrator."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import timedelta
from itertools import pairwise

import msgspec
import pytest

from loadtests.ports import free_ports
from loadtests.testbed.postgres import Postgres
from tests.api import call
from tests.gateway.helpers import first_meter
from tests.gateway.test_failover import Sender, arrives
from tests.rig import eventually, get
from tests.service.test_waiting_replica import ask
from tests.storage.fronts import link_to
from vsmgw import failurelog
from vsmgw.fleet import cluster_summary, labels, reports
from vsmgw.fleet.ageing import BEING_REJUVENATED, sign_of_age
from vsmgw.fleet.cluster_replica import TURN
from vsmgw.fleet.swarm import plan
from vsmgw.service.ops import Status
from vsmgw.site import Site, digests, store
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Rejuvenation

# The command, which takes 150 MB more on SIGUSR1.
LEAKY = """
import signal
from vsmgw.cli import cli
leaked = []
signal.signal(signal.SIGUSR1, lambda *_: leaked.append(b"1" * (150 << 20)))
cli()
"""
LEAK = {"memory_mb": 150, "min_age_s": 1}
SLOW = {"latency_ms": 80, "min_age_s": 1}
INTERFACES = ("ops", "lmn", "han", "wake", "wan")


class Replica:
    """One process on ports of its own. To a `Sender` it is a rig."""

    def __init__(self, rig, service, url=None):
        first_port = free_ports(len(INTERFACES))
        self.ports = {name: first_port + n for n, name in enumerate(INTERFACES)}
        self.info = {
            **rig.info,
            "lmn": {**rig.info["lmn"], "port": self.ports["lmn"]},
            "concentrator_url": f"https://127.0.0.1:{self.ports['wan']}",
        }
        folder = rig.root.with_name(f"replica-{first_port}")
        folder.mkdir()
        secret = store.secret(rig.site)
        if url:
            assert rig.site.config.store.url.encode() in secret
            secret = secret.replace(rig.site.config.store.url.encode(), url.encode())
        (folder / "secret").write_bytes(secret)
        environment = {**os.environ, "TMPDIR": str(folder)}
        for name, port in self.ports.items():
            environment[f"VSMGW_PORT_{name.upper()}"] = str(port)
        command = [sys.executable, "-c", LEAKY, "replica", service, "--secret", folder / "secret"]
        self._log_file = folder / "log"
        with self._log_file.open("wb") as log:
            self.process = subprocess.Popen(command, env=environment, stderr=log)
        rig.processes[folder.name] = self.process
        eventually(self.is_ready)

    def is_ready(self):
        return ask(self.ports["ops"], "/readyz")[0] == 200

    def is_retiring(self):
        return ask(self.ports["ops"], "/readyz") == (503, f"{BEING_REJUVENATED}\n")

    def status(self):
        return json.loads(get(f"http://127.0.0.1:{self.ports['ops']}/status"))

    def has_logged(self, text):
        return text in self._log_file.read_text()

    def leak(self):
        self.process.send_signal(signal.SIGUSR1)

    def retires(self):
        assert self.process.wait(60) == 0
        assert self.has_logged("rejuvenate_replica")


@pytest.fixture
def make_site(make_rig, postgres):
    def make(policy, server=postgres, **settings):
        return make_rig(store={"url": server.url}, rejuvenation=policy, **settings)

    return make


def logged(rig):
    lines = open_backend(rig.site).stored_failure_log()
    return failurelog.parse(lines, "the database", pytest.fail)


def turn_left_s(server, rig):
    leases = f"{rig.site.config.store.schema}.leases"
    sql = f"SELECT extract(epoch FROM until - now()) FROM {leases} WHERE name = '{TURN}'"
    return float(server.sql(sql))


@contextmanager
def nothing_lost(rig, replicas):
    """A meter sends all the while, to the first of `replicas` that answers."""
    rig.start("concentrator")
    meter = first_meter(rig)
    with Sender(meter, replicas).running() as sender:
        yield sender
        sender.progresses()
    arrives(rig, meter, sender.acknowledged)


def url_by(link, server, rig):
    return rig.site.config.store.url.replace(f":{server.port}", f":{link.port}")


@pytest.mark.parametrize(
    ("policy", "age_s", "resident_bytes", "latency_s", "reason"),
    [
        ({}, 1e9, 1e12, 100, None),
        ({"every_s": 30}, 29, None, None, None),
        ({"every_s": 30}, 30, None, None, "it has run for 30 s"),
        ({"memory_mb": 100}, 59, 200 << 20, None, None),
        ({"memory_mb": 100}, 60, 200 << 20, None, "it uses 200 MB"),
        ({"memory_mb": 100, "latency_ms": 50}, 60, None, None, None),
        ({"latency_ms": 50}, 60, None, 0.04, None),
        ({"latency_ms": 50}, 60, None, 0.06, "it answers in 60 ms"),
    ],
)
def test_the_signs_of_age(policy, age_s, resident_bytes, latency_s, reason):
    assert sign_of_age(Rejuvenation(**policy), age_s, resident_bytes, latency_s) == reason


def test_a_change_of_the_settings_replaces_replicas_and_is_an_alarm_until_then(make_rig):
    rig = make_rig()
    running = Status(settings=digests.of_replica(rig.site.config))
    before = plan.settings_digest(rig.site)
    changed = Site(rig.root)
    changed.config = msgspec.structs.replace(changed.config, rejuvenation=Rejuvenation(every_s=9))
    assert plan.settings_digest(changed) != before
    assert cluster_summary.has_other_settings(changed, running)
    assert not cluster_summary.has_other_settings(rig.site, running)


def test_a_retiring_replica_is_no_shortfall_but_an_unready_one_is():
    def alarms(unready):
        statuses = [Status(unready=unready), Status()]
        assert reports.merged(statuses).unready is None
        return cluster_summary.shortfall_alarms(
            [*map(cluster_summary.replica_summary, statuses)], 2
        )

    assert alarms(BEING_REJUVENATED) == []
    assert alarms("it is stopping") == ["1 of 2 replicas are ready"]


def test_a_leaking_replica_gives_notice_while_it_serves_and_then_ends(make_site, postgres):
    rig = make_site(LEAK)
    leaking = Replica(rig, "h1")
    other = Replica(rig, "h1")
    status = other.status()
    with nothing_lost(rig, [leaking, other]) as sender:
        leaking.leak()
        eventually(leaking.is_retiring)
        sender.progresses()
        assert other.status()["figures"]["accepted"] == 0
        assert ask(leaking.ports["ops"], "/healthz")[0] == 200
        leaking.retires()
    [action] = logged(rig)
    assert (action.kind, action.planned, action.host) == ("rejuvenate_replica", True, "h1")
    assert (action.site, action.component) == (status["site"], "gateway")
    assert action.version == labels.label(None, status["version"], status["build"])
    assert action.detail.startswith("it uses ")
    assert action.end - action.start >= timedelta(seconds=5)
    # No replacement has come, and the others wait for one only so long.
    assert 0 < turn_left_s(postgres, rig) <= 120


@pytest.mark.slow
def test_those_due_at_once_go_one_by_one_each_after_a_settled_replacement(make_site):
    rig = make_site({"every_s": 12})
    shard = [Replica(rig, "h1") for _ in range(2)]
    services = {"h1": shard, "concentrator": [Replica(rig, "concentrator") for _ in range(2)]}
    replaced = 0
    with nothing_lost(rig, shard):
        deadline = time.monotonic() + 150
        while replaced < 3:
            assert time.monotonic() < deadline
            for service, replicas in services.items():
                assert any(replica.is_ready() for replica in replicas)
                for place, replica in enumerate(replicas):
                    if replica.process.poll() is not None:
                        replica.retires()
                        replicas[place] = Replica(rig, service)
                        replaced += 1
            time.sleep(0.1)
    actions = logged(rig)
    assert len(actions) >= 3
    assert all(action.detail.startswith("it has run for ") for action in actions)
    for earlier, later in pairwise(actions):
        assert later.start - earlier.end >= timedelta(seconds=10)


@pytest.mark.slow
def test_a_retiring_concentrator_still_answers_pings(make_site):
    rig = make_site(LEAK)
    leaking = Replica(rig, "concentrator")
    Replica(rig, "concentrator")
    leaking.leak()
    eventually(leaking.is_retiring)
    identity = rig.site.identity("h1")
    assert call(leaking, "wan", {"cert": identity, "key": identity}, "/v1/ping").status == 200
    leaking.retires()
    assert [(each.component, each.host) for each in logged(rig)] == [("concentrator",) * 2]


@pytest.mark.slow
def test_the_only_replica_stays_with_an_alarm_until_another_comes(make_site):
    rig = make_site(LEAK)
    only = Replica(rig, "h1")
    # Another service's replica is no stand-in.
    Replica(rig, "concentrator")
    only.leak()
    [alarm] = eventually(lambda: [a for a in only.status()["alarms"] if "rejuvenation" in a], 90)
    assert "is due for rejuvenation (it uses " in alarm
    assert "no other replica of its service is ready" in alarm
    assert not only.has_logged("rejuvenation begins")
    other = Replica(rig, "h1")
    eventually(only.is_retiring)
    assert other.status()["figures"]["ready_s"] >= 10
    only.retires()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_the_turn_is_called_off_if_the_other_goes_during_the_notice(make_site, postgres, number):
    rig = make_site(LEAK)
    leaking = Replica(rig, "h1")
    other = Replica(rig, "h1")
    with nothing_lost(rig, [leaking]):
        leaking.leak()
        eventually(leaking.is_retiring)
        other.process.send_signal(number)
        eventually(leaking.is_ready)
        assert leaking.has_logged("rejuvenation called off")
        eventually(lambda: turn_left_s(postgres, rig) <= 0, 5)
    assert logged(rig) == []


@pytest.mark.slow
def test_one_that_dies_with_the_turn_does_not_keep_it(make_site):
    rig = make_site(LEAK)
    doomed, second, _ = [Replica(rig, "h1") for _ in range(3)]
    doomed.leak()
    eventually(doomed.is_retiring)
    doomed.process.kill()
    second.leak()
    second.retires()
    assert second.has_logged("other replicas have the turn")
    assert len(logged(rig)) == 1


@pytest.mark.slow
def test_none_ends_while_the_database_is_away(make_site, postgres):
    with Postgres() as server:
        rig = make_site(LEAK, server)
        leaking = Replica(rig, "h1")
        other = Replica(rig, "h1")
        with nothing_lost(rig, [leaking, other]):
            leaking.leak()
            eventually(leaking.is_retiring)
            server.crash()
            eventually(lambda: leaking.has_logged("rejuvenation called off"))
            with pytest.raises(subprocess.TimeoutExpired):
                leaking.process.wait(8)
            server.start()
            leaking.retires()
        assert len(logged(rig)) == 1


@pytest.mark.slow
def test_a_slow_replica_goes_but_not_the_next_one_within_the_hour(make_site, postgres):
    rig = make_site(SLOW)
    with link_to(postgres) as link:
        url = url_by(link, postgres, rig)
        replicas = [Replica(rig, "h1", url), Replica(rig, "h1", url)]
        first, second = replicas
        with nothing_lost(rig, replicas):
            link.delay(0.06)
            first.retires()
            Replica(rig, "h1")
            eventually(lambda: second.has_logged("replaced within the last hour"), 60)
            link.delay(0)
    [action] = logged(rig)
    assert action.detail.startswith("it answers in ")


@pytest.mark.slow
def test_none_goes_while_a_slow_database_slows_them_all(make_site, postgres):
    rig = make_site(SLOW)
    with link_to(postgres) as link:
        replicas = [Replica(rig, "h1", url_by(link, postgres, rig)) for _ in range(2)]
        with (
            Sender(rig.info["gateways"][1]["meters"][0], replicas[1:]).running(),
            nothing_lost(rig, replicas[:1]),
        ):
            link.delay(0.06)
            eventually(lambda: all(each.has_logged("is slow too") for each in replicas), 60)
            link.delay(0)
    assert logged(rig) == []


@pytest.mark.slow
def test_a_slow_concentrator_goes(make_site, postgres):
    rig = make_site(SLOW)
    with link_to(postgres) as link:
        slow = Replica(rig, "concentrator", url_by(link, postgres, rig))
        Replica(rig, "concentrator")
        rig.start(
            "gateway", env={**os.environ, "VSMGW_CONCENTRATOR_URL": slow.info["concentrator_url"]}
        )
        with Sender(first_meter(rig), [rig]).running():
            link.delay(0.06)
            slow.retires()
    [action] = logged(rig)
    assert action.detail.startswith("it answers in ")
