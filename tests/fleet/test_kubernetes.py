"""Commands on a site that Helm runs. Processes of `vsmgw replica` stand in for its pods."""

import json
import os
import subprocess
import sys

import pytest

from loadtests.bench.usage import Usage, costs_of
from loadtests.ports import free_ports
from loadtests.sites import change_settings
from tests.rig import eventually
from tests.support import VSMGW, vsmgw
from vsmgw.fleet import deployment, reports
from vsmgw.fleet.deployment import Deployment
from vsmgw.site import store
from vsmgw.site.setup import create_site

# The site's name. Nothing listens at 127.0.0.1, where its `listen` settings point.
SERVICE_ADDRESS = "127.0.0.2"
KILLED_WHILE_MOVING = """
import os, sys
from vsmgw.cli import cli
from vsmgw.site.provisioning import Provisioner
Provisioner.reassign = lambda *_: os._exit(9)
cli(sys.argv[1:])
"""


class Pods:
    """A site that is recorded as being on Kubernetes, and its replicas."""

    def __init__(self, folder, url):
        network = {"base_port": free_ports(20), "names": [SERVICE_ADDRESS]}
        settings = {"network": network, "store": {"url": url}}
        self.site = create_site(folder / "site", 2, settings=settings)
        self.root = self.site.root
        self._folder = folder
        self._processes = {}
        (folder / "secret").write_bytes(store.secret(self.site))
        deployment.remember(self.site, Deployment("kubernetes", "vsmgw:test"))

    def start(self, *services, wanted=1, address=SERVICE_ADDRESS):
        environment = {
            **os.environ,
            "TMPDIR": str(self._folder),
            "VSMGW_BIND": address,
            "VSMGW_NODE": f"node-{address}",
            "VSMGW_REPLICAS": str(wanted),
            "VSMGW_CONCENTRATOR_URL": self.site.concentrator_url(self.site.registry()),
        }
        for service in services:
            command = [*VSMGW, "replica", service, "--secret", self._folder / "secret"]
            self._processes[service, address] = subprocess.Popen(command, env=environment)
        eventually(lambda: self._count_ready() == len(self._processes))

    def _count_ready(self):
        return len([each for each in reports.read(self.site) if not each.status.unready])

    def stop(self, *services):
        for service, address in list(self._processes):
            if service in services or not services:
                process = self._processes.pop((service, address))
                process.terminate()
                process.wait(30)

    def status(self):
        return json.loads(vsmgw("status", self.root, "--json").stdout)

    def service(self, name):
        return next(each for each in self.status()["services"] if each["name"] == name)

    def count_stored(self):
        return len(vsmgw("export", self.root).stdout.splitlines())


@pytest.fixture
def pods(postgres, tmp_path):
    made = Pods(tmp_path, postgres.url)
    yield made
    made.stop()


@pytest.fixture(scope="module")
def unstarted(postgres, tmp_path_factory):
    return Pods(tmp_path_factory.mktemp("unstarted"), postgres.url)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("up", "helm upgrade"),
        ("up --runtime process", "helm uninstall"),
        ("up --runtime swarm", "helm uninstall"),
        ("gateway", "helm uninstall"),
        ("concentrator", "helm uninstall"),
        ("compose-env", "helm uninstall"),
        ("compose-env --swarm", "helm uninstall"),
        ("supervise --detach", "kubectl get pods"),
        ("logs h1", "kubectl logs --prefix --tail=-1 -l vsmgw/service=h1"),
        ("logs --follow", "kubectl logs"),
        ("rejuvenate", "restart deployment/RELEASE-concentrator deployment/RELEASE-h1"),
        ("rejuvenate --image other", "helm upgrade"),
    ],
)
def test_helms_work_is_refused_even_while_no_replica_reports(unstarted, arguments, advice):
    command, *options = arguments.split()
    (line,) = vsmgw(command, unstarted.root, *options, code=2, timeout=60).stderr.splitlines()
    assert advice in line
    assert unstarted.site.is_on_kubernetes()


def test_a_service_without_replicas_is_an_alarm(unstarted):
    text = vsmgw("status", unstarted.root, "--check", code=1).stdout
    assert "ALARM h1: no replica reports" in text
    assert "Failure log: in the database" in text
    status = unstarted.status()
    assert status["failure_log"] == "database"
    assert status["lmn"]["host"] == SERVICE_ADDRESS
    assert status["gateway_ops_url"] is None
    assert [each["wanted"] for each in status["services"]] == [None, None]


def test_a_listen_address_comes_before_the_name(pods):
    change_settings(pods.site, {"network": {"wan_listen": "127.0.0.3"}})
    assert pods.service("concentrator")["listeners"]["wan"].startswith("127.0.0.3:")
    assert pods.service("h1")["listeners"]["lmn"].startswith(f"{SERVICE_ADDRESS}:")


def test_a_stopped_site_on_this_machine_is_resharded_too(tmp_path):
    site = create_site(tmp_path / "site", 3)
    assert "more than the site's 3" in vsmgw("reshard", site.root, "--shards", 4, code=2).stderr
    assert "h2: 1 gateway(s)" in vsmgw("reshard", site.root, "--shards", 2).stdout


def test_a_benchmark_gives_no_cpu_time_across_a_change_of_replicas():
    def usage(pod, cpu_s):
        return Usage(cpu_s=cpu_s, replica_cpu_s={("h1", pod): cpu_s})

    assert costs_of(usage("a", 5), usage("a", 6), 1000) == {"cpu": 1000}
    assert costs_of(usage("a", 5), usage("a", 1), 1000) == {}
    assert costs_of(usage("a", 5), usage("b", 6), 1000) == {}


def test_without_the_database_nothing_is_known_or_forgotten(pods):
    url = f"postgresql://vsmgw@127.0.0.1:{free_ports(1)}/vsmgw"
    change_settings(pods.site, {"store": {"url": url}})
    status = pods.status()
    assert {each["state"] for each in status["services"]} == {"unknown"}
    assert any("reports cannot be read" in alarm for alarm in status["alarms"])
    assert "not known whether replicas" in vsmgw("down", pods.root, code=1).stderr
    assert pods.site.is_on_kubernetes()


@pytest.mark.slow
def test_status_follows_the_replicas_and_down_waits_for_their_end(pods):
    pods.start("h1", wanted=2)
    assert "1 of 2 replicas are ready" in pods.service("h1")["alarms"]
    pods.start("h1", wanted=2, address="127.0.0.3")
    shard = pods.service("h1")
    assert {each["node"] for each in shard["replicas"]} == {"node-127.0.0.2", "node-127.0.0.3"}
    assert not any("replicas are ready" in alarm for alarm in shard["alarms"])
    assert "node-127.0.0.3" in vsmgw("status", pods.root).stdout

    change_settings(pods.site, {"gateway": {"retention_days": 7}})
    assert any("other settings" in alarm for alarm in pods.service("h1")["alarms"])

    assert "helm uninstall" in vsmgw("down", pods.root, code=2).stderr
    pods.stop()
    vsmgw("down", pods.root)
    assert pods.status()["runtime"] == "process"


@pytest.mark.slow
def test_check_passes_only_while_an_observer_writes(pods):
    pods.start("concentrator", "h1")
    vsmgw("emulate", pods.root, "--count", 1, timeout=60)
    assert "ALARM site: no observer" in vsmgw("status", pods.root, "--check", code=1).stdout
    with subprocess.Popen([*VSMGW, "observe", pods.root]) as observer:
        try:
            eventually(lambda: not pods.status()["alarms"])
            vsmgw("status", pods.root, "--check")
        finally:
            observer.terminate()


@pytest.mark.slow
def test_commands_reach_the_site_by_its_name(pods, tmp_path):
    pods.start("concentrator", "h1")
    flats = tmp_path / "flats.csv"
    flats.write_text("gateway,meter\na,a-power\n")
    vsmgw("import", pods.root, flats)
    vsmgw("emulate", pods.root, "--count", 2, "--interval", 0.1, timeout=60)
    eventually(lambda: pods.count_stored() == 6)
    vsmgw("admin", "log", pods.root, "--gateway", "a", timeout=50)

    bench = ("bench", "throughput", "--site", pods.root, "--shape", "5x5", "--duration", 1)
    report = vsmgw(*bench, "--rounds", 1, "--out", tmp_path / "out").stdout
    assert "on Kubernetes" in report
    assert pods.count_stored() == 6


@pytest.mark.slow
def test_a_shard_is_added_although_the_first_try_is_killed(pods):
    # Without a concentrator, the readings are still in the journal when their gateway moves.
    pods.start("h1")
    vsmgw("emulate", pods.root, "--count", 3, "--interval", 0.1, timeout=60)
    reshard = ("reshard", str(pods.root), "--shards", "2")
    assert "gateway.replicas=0" in vsmgw(*reshard, code=2).stderr
    assert list(pods.site.registry().hosts) == ["h1"]

    pods.stop("h1")
    pods.start("concentrator")
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_MOVING, *reshard])
    assert killed.returncode == 9
    assert any("vsmgw reshard" in alarm for alarm in pods.status()["alarms"])
    assert "now have other ports" in vsmgw(*reshard).stderr
    assert not any("vsmgw reshard" in alarm for alarm in pods.status()["alarms"])

    pods.start("h1", "h2")
    eventually(lambda: pods.count_stored() == 6)
    vsmgw("emulate", pods.root, "--count", 1, timeout=60)
    eventually(lambda: pods.count_stored() == 8)
