import inspect
import subprocess
import sys

import pytest

from loadtests.ports import free_ports
from tests.support import vsmgw
from vsmgw.fleet import deployment
from vsmgw.fleet.cluster import ClusterOrchestrator
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.orchestrators import ORCHESTRATORS
from vsmgw.site.setup import create_site

STATUS_THEN_MODULES = """
import sys
from vsmgw.cli import cli
cli(["status", sys.argv[1], "--json"], standalone_mode=False)
print(*sys.modules, file=sys.stderr)
"""


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site", settings={"network": {"base_port": free_ports(10)}})


@pytest.mark.parametrize("entry", ORCHESTRATORS.values(), ids=ORCHESTRATORS)
def test_an_entry_is_true_of_its_orchestrator(entry):
    orchestrator_type = entry.load()
    assert not inspect.isabstract(orchestrator_type)
    assert issubclass(orchestrator_type, ClusterOrchestrator) == entry.is_cluster


def test_only_the_sites_own_orchestrator_is_loaded(site):
    command = [sys.executable, "-c", STATUS_THEN_MODULES, site.root]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "vsmgw.fleet.local.orchestrator" in modules
    assert not {"docker", "vsmgw.fleet.swarm"} & set(modules)


def test_a_runtime_that_this_release_does_not_know_is_named(site):
    deployment.remember(site, Deployment("nomad"))
    (line,) = vsmgw("status", site.root, code=2).stderr.splitlines()
    assert "no runtime 'nomad'" in line


@pytest.mark.parametrize("flags", [(), ("--detach",)], ids=["attached", "detached"])
def test_a_site_on_a_cluster_takes_no_supervisor(site, flags):
    deployment.remember(site, Deployment("swarm"))
    assert "restarts its replicas itself" in vsmgw("supervise", site.root, *flags, code=2).stderr
