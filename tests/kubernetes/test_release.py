"""One release of the chart on one node. The tests follow each other, as an operator's steps do."""

import csv
import json
import re
import socket
import time
from datetime import UTC, datetime

import pytest

from loadtests.testbed.postgres import Postgres, find_binaries
from tests.gateway.helpers import moment, run
from tests.kubernetes import machine
from tests.kubernetes.node import throwaway_node
from tests.kubernetes.release import PATIENCE_S, WAIT, Release, noting_refusals
from tests.rig import eventually
from tests.storage.fronts import demand_tls, tls_url, write_client_files
from tests.support import need, vsmgw
from vsmgw.failurelog import Action, Exposure
from vsmgw.fleet import engine
from vsmgw.fleet.image import ensure_image

pytestmark = [pytest.mark.kubernetes, pytest.mark.xdist_group("kubernetes")]

# A busy machine must not look like a failure.
SUPERVISION = {"slow_s": 10, "timeout_s": 10, "hang_s": 10}
REJUVENATION = {"memory_mb": 250, "min_age_s": 5}
# Another build, whose processes take 250 MB more once there is a file /tmp/leak. They delete it.
LEAK = """
import os, threading, time
def _leak(kept=[]):
    while not os.path.exists("/tmp/leak"):
        time.sleep(0.2)
    os.remove("/tmp/leak")
    for _ in range(25):
        kept.append(b"x" * 10_000_000)
        time.sleep(0.1)
threading.Thread(target=_leak, daemon=True).start()
"""
APPEND = ["sh", "-c", 'echo "$0" >> /opt/vsmgw/__init__.py', LEAK]
LEAKING_BUILD = f"USER 0\nRUN {json.dumps(APPEND)}\nUSER 10001:10001"


@pytest.fixture(scope="module")
def node():
    need(find_binaries(), "PostgreSQL's server is not installed")
    settings = machine.settings()
    with throwaway_node() as found:
        yield found
    assert machine.settings() == settings
    assert machine.traces(found.lab.folder, found.container.id) == {}


@pytest.fixture(scope="module")
def postgres(node):
    """Its disk is in the lab's folder, so it goes also if a run is killed while it is stopped."""
    node.lab.folder.chmod(0o711)
    with Postgres(node.lab.folder, [node.lab.machine_address]) as server:
        yield server


@pytest.fixture(scope="module")
def site(node, postgres):
    """Its database wants TLS and a client certificate, and is checked with verify-full."""
    with engine.connect() as client:
        image = ensure_image(client, print)
    node.load(image)
    folder = node.lab.folder / "operator"
    write_client_files(folder, demand_tls(postgres))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        settings = {"supervision": SUPERVISION, "rejuvenation": REJUVENATION}
        return Release(folder / "site", node, image, store={"url": tls_url(postgres)}, **settings)


def observed_from_now(site, service_names=("h1", "concentrator")):
    """Waits until two observers have seen each service up after now, and gives their records."""
    now = datetime.now(UTC)

    def latest():
        records = [each for each in site.records(Exposure) if each.end > now]
        seen = [{each.observer for each in records if each.host == name} for name in service_names]
        return records if all(len(observers) >= 2 for observers in seen) else None

    return eventually(latest, PATIENCE_S, poll_s=1)


def assert_no_failure(site):
    observed_from_now(site)
    assert site.failures() == []


def test_the_chart_passes_lint_and_a_dry_run_at_the_restricted_level(site):
    site.helm("lint", "--strict")
    manifests = site.helm("template", "vsmgw")
    # The level refuses only pods. Of a Deployment, it warns.
    dry_run = ["kubectl", "apply", "--dry-run=server", "--warnings-as-errors", "--filename=-"]
    accepted = site.node.run(*dry_run, input=manifests)
    for name in ("h1", "concentrator", "observer"):
        assert f"deployment.apps/vsmgw-{name} created" in accepted

    planted = site.helm("template", "vsmgw", "--set=securityContext.allowPrivilegeEscalation=true")
    warned = site.node.attempt(*dry_run, input=planted)
    assert warned.returncode == 1
    assert 'would violate PodSecurity "restricted' in warned.stderr


def test_the_namespace_refuses_a_privileged_pod(site):
    pod = ["planted", "--image", site.image, "--privileged", "--dry-run=server"]
    refused = site.node.attempt("kubectl", "run", *pod)
    assert refused.returncode == 1
    assert 'forbidden: violates PodSecurity "restricted' in refused.stderr


def test_an_installed_site_is_well_and_takes_readings(site):
    site.create_secret()
    site.upgrade()
    found = json.loads(run("status", site.root, "--json"))
    assert found["runtime"] == "kubernetes"
    for service in found["services"]:
        assert service["wanted"] == 2
        assert [replica["node"] for replica in service["replicas"]] == ["node0", "node0"]
    site.send(10, gateway=7)
    assert site.holds(10, gateway=7)
    assert_no_failure(site)


def test_a_gateway_sees_the_clients_address(site):
    with socket.create_connection(site.lmn_address()) as client:
        address, _ = client.getsockname()
        client.sendall(b"this is not TLS\r\n")
        client.recv(100)
    logs = ["logs", "--selector=vsmgw/service=h1", "--tail=100"]
    assert eventually(lambda: f'"{address}"' in site.kubectl(*logs), poll_s=1)


def test_pods_deleted_by_force_lose_nothing(site):
    with site.under_load():
        for pod in (site.leader("h1"), site.pod_names("concentrator")[0]):
            site.kubectl("delete", "pod", pod, "--force", "--grace-period=0")
        site.settle()
    assert_no_failure(site)


def test_an_upgrade_loses_nothing_and_the_log_has_both_releases(site):
    (old_build,) = site.builds()
    site.image = site.node.derive(site.image, LEAKING_BUILD)
    with site.under_load():
        site.upgrade()
    (new_build,) = site.builds()
    assert new_build != old_build
    assert_no_failure(site)
    labels = [each["version"] for each in site.fit()["versions"]]
    assert [label.partition("+")[2] for label in labels] == [old_build, new_build]


def test_a_leaking_replica_is_replaced_as_planned(site):
    assert site.records(Action) == []
    pod = site.leader("h1")
    expected = {**site.restarts(), pod: 1}
    with site.under_load():
        site.kubectl("exec", pod, "--", "touch", "/tmp/leak")
        eventually(lambda: site.restarts()[pod], PATIENCE_S, poll_s=1)
        site.settle()
    assert site.restarts() == expected
    (action,) = site.records(Action)
    assert action.planned
    assert action.host == "h1"
    assert re.fullmatch(r"it uses \d+ MB", action.detail)
    assert_no_failure(site)


def test_a_rollback_loses_nothing(site):
    leaking = site.builds()
    with site.under_load():
        site.node.run("helm", "rollback", "vsmgw", *WAIT)
        site.settle()
    (site.image,) = {pod["spec"]["containers"][0]["image"] for pod in site.pods()}
    assert site.builds().isdisjoint(leaking)
    assert_no_failure(site)


def test_an_outage_of_a_whole_shard_is_counted_once_with_its_length(site):
    with noting_refusals(site) as refusals:
        site.kubectl("scale", "deployment/vsmgw-h1", "--replicas=0")
        eventually(lambda: refusals, PATIENCE_S)
        time.sleep(10)
        assert not site.is_well()
        site.kubectl("scale", "deployment/vsmgw-h1", "--replicas=2")
        site.settle()
    length_s = refusals[-1] - refusals[0]
    observed_from_now(site)
    assert [failure.host for failure in site.failures()] == ["h1", "h1"]
    observed = site.fit()["observed"]
    assert observed["failures"] == 1
    assert observed["open_outages"] == 0
    assert observed["down_time"] == pytest.approx(length_s, abs=2.5)


def test_the_log_outlives_its_observers(site):
    before = site.fit()["observed"]
    old = {record.observer for record in site.records(Exposure)}
    site.kubectl("delete", "pods", "--selector=vsmgw/service=observer")
    assert old.isdisjoint(record.observer for record in observed_from_now(site))
    after = site.fit()["observed"]
    assert after["failures"] == 1
    assert after["down_time"] == before["down_time"]
    assert after["exposure"] > before["exposure"]


def test_an_imported_meter_sends_and_is_billed(site, tmp_path):
    flats = tmp_path / "flats.csv"
    flats.write_text("gateway,meter\nflat-1,power-1\n")
    run("import", site.root, flats)
    number = [each["id"] for each in site.site.describe()["gateways"]].index("flat-1")
    eventually(lambda: site.admits_a_meter(number), poll_s=1)
    # Its counter rises by 1 Wh a second. A full hour starts at second 2800.
    site.send(2800, 6401, 900, gateway=number)
    hour = ["--from", moment(2800), "--to", moment(6400), "--by=hour", "--meter=power-1"]

    def billed():
        (row,) = csv.DictReader(run("consumption", site.root, *hour).splitlines())
        return (row["value"], row["quality"]) == ("3600", "measured")

    assert eventually(billed, poll_s=1)


def test_a_benchmark_runs_against_the_site(site, tmp_path):
    load = ["--connections=2", "--rate=20", "--duration=2s", "--rounds=1"]
    vsmgw("bench", "latency", "--site", site.root, *load, "--out", tmp_path / "bench")
    assert (tmp_path / "bench" / "results.json").exists()
    assert eventually(site.is_well, poll_s=1)


def test_a_frozen_leader_is_killed_and_loses_nothing(site):
    pod = site.leader("h1")
    expected = {**site.restarts(), pod: 1}
    with site.under_load():
        site.freeze(pod)
        eventually(lambda: site.restarts()[pod], PATIENCE_S, poll_s=1)
        site.settle()
    assert site.restarts() == expected


def test_nothing_restarts_while_the_database_is_away(site, postgres):
    probe = site.pods("h1")[0]["spec"]["containers"][0]["livenessProbe"]
    patience_s = probe["periodSeconds"] * probe["failureThreshold"] + probe["timeoutSeconds"]
    # The others are old enough for their liveness to count.
    (youngest,) = (pod for pod, restarts in site.restarts().items() if restarts)
    failures = site.fit()["observed"]["failures"]
    with site.under_load():
        postgres.stop()
        try:
            # Its successor has to start without the database.
            site.kubectl("delete", "pod", youngest, "--wait=false")
            time.sleep(patience_s + 5)
            containers = [pod["status"]["containerStatuses"][0] for pod in site.pods("h1")]
            assert [(each["started"], each["ready"]) for each in containers] == [(True, False)] * 2
            assert not site.is_well()
        finally:
            postgres.start()
        site.settle()
    assert list(site.restarts().values()) == [0] * 6
    # The observers could not store this outage while it lasted.
    observed_from_now(site)
    assert site.fit()["observed"]["failures"] == failures + 1


def test_a_new_shard_takes_its_share_with_its_history(site):
    site.helm("upgrade", "vsmgw", "--set=gateway.replicas=0")
    shards = "--selector=app.kubernetes.io/component=gateway"
    site.kubectl("wait", "--for=delete", "pod", shards, f"--timeout={PATIENCE_S}s")
    vsmgw("reshard", site.root, "--shards", 2)
    site.upgrade()
    assert len(site.pods("h2")) == 2
    assert site.site.describe()["gateways"][7]["host"] == "h2"
    site.send(5, 20, gateway=7)
    assert site.holds(20, gateway=7)
    observed_from_now(site, ["h1", "h2"])


def test_uninstalling_leaves_nothing_but_the_data(site):
    site.node.run("helm", "uninstall", "vsmgw", *WAIT)
    kinds = "pods,deployments,services,networkpolicies,poddisruptionbudgets"
    eventually(lambda: not site.node.get(kinds), PATIENCE_S, poll_s=1)
    vsmgw("down", site.root)
    assert site.exported(7) == list(range(20))
