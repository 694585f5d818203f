"""One site on one swarm of three nodes. The tests follow each other, as an operator's steps do."""

import base64
import json
import os
import re
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import docker
import pytest

from loadtests.testbed.infrastructure import provide
from loadtests.testbed.postgres import find_binaries
from tests.fleet.helpers import Deployed, attempt, derive_image, under_load
from tests.fleet.observer.helpers import Stopwatch, stored
from tests.gateway.helpers import run
from tests.mqtt.client import Client
from tests.rig import eventually, get
from tests.support import ROOT, need, need_program, vsmgw
from vsmgw.failurelog import Exposure, Failure
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.engine import engine_problem
from vsmgw.site import Site

pytestmark = [pytest.mark.swarm, pytest.mark.xdist_group("swarm")]

# The concentrator works on it, so a roll-out is half done when it fails.
BREAKS_SHARDS = (
    r"""ENTRYPOINT ["sh", "-c", "[ $2 != h1 ] && exec vsmgw \"$@\"; echo broken; exit 1", "sh"]"""
)
ANOTHER_BUILD = "USER 0\nRUN touch /opt/vsmgw/another_build.py\nUSER 10001:10001"
ASK = """
import socket, sys, urllib.request
for name, port in zip(sys.argv[1::2], sys.argv[2::2]):
    for address in socket.gethostbyname_ex(name)[2]:
        print(name, urllib.request.urlopen(f"http://{address}:{port}/metrics").status)
"""


class OnSwarm(Deployed):
    """A site for the throwaway swarm. Its meters connect to the node numbered `through`."""

    def __init__(self, root, infrastructure):
        self.nodes = infrastructure.nodes
        self.postgres = infrastructure.postgres
        self.manager = infrastructure.nodes.client(0)
        self.through = 0
        # An answer may be late on a loaded machine, but an outage must be seen soon.
        timing = {"probe_s": 0.2, "slow_s": 5, "timeout_s": 6, "hang_s": 30}
        super().__init__(root, 4, store={"url": infrastructure.store}, supervision=timing)
        flags = [f"--name={address}" for address in self.nodes.addresses]
        flags += [f"--{kind}listen={self.nodes.addresses[1]}" for kind in ("", "han-", "wan-")]
        run("configure", root, *flags)
        self.site = Site(root)

    def client(self, number=0):
        info = self.site.describe()
        gateway = info["gateways"][number]
        lmn = {**gateway["lmn"], "host": self.nodes.addresses[self.through]}
        return Client({**info, "lmn": lmn}, gateway["meters"][0])

    def containers(self, service_name):
        if service_name == "door":
            tasks = self.status()["doors"]
        else:
            tasks = self.service(service_name)["replicas"]
        return {task["container"] for task in tasks}

    def all_containers(self):
        return {name: self.containers(name) for name in ("h1", "concentrator", "door")}

    def engines(self):
        return [self.nodes.client(n).api for n in range(len(self.nodes.addresses))]

    def is_well(self):
        return attempt("status", self.root, "--check").exit_code == 0

    def leftovers(self):
        api = self.manager.api
        networks = [each for each in api.networks() if each["Name"].startswith("vsmgw")]
        containers = [each for engine in self.engines() for each in engine.containers(all=True)]
        return [*api.services(), *api.secrets(), *networks, *containers]


@pytest.fixture(scope="module")
def infrastructure(tmp_path_factory):
    need(not engine_problem(), "no Docker engine answers")
    need(find_binaries(), "PostgreSQL's server is not installed")
    with provide(
        Deployment("swarm"), tmp_path_factory.mktemp("infrastructure"), print, nodes=3
    ) as found:
        yield found


@pytest.fixture(scope="module")
def load_derived(request):
    """Asks for the machine's engine before `infrastructure` points DOCKER_HOST at the swarm."""
    need(not engine_problem(), "no Docker engine answers")
    with closing(docker.from_env(timeout=600)) as client:
        nodes = request.getfixturevalue("infrastructure").nodes

        def load(instruction):
            tag = derive_image(client, nodes.image, instruction)
            try:
                nodes.load(tag)
            finally:
                client.images.remove(tag)
            return tag

        yield load


@pytest.fixture
def broken_image(load_derived):
    return load_derived(BREAKS_SHARDS)


@pytest.fixture
def rebuilt_image(load_derived):
    return load_derived(ANOTHER_BUILD)


@pytest.fixture(scope="module")
def site(load_derived, request, tmp_path_factory):
    infrastructure = request.getfixturevalue("infrastructure")
    found = OnSwarm(tmp_path_factory.mktemp("swarm") / "site", infrastructure)
    return found.up("--image", infrastructure.nodes.image, runtime="swarm")


def test_replicas_are_spread_and_one_leads(site):
    eventually(site.is_well)
    found = json.loads(run("status", site.root, "--json"))
    assert (found["runtime"], found["image"]) == ("swarm", site.nodes.image)
    assert {door["address"] for door in found["doors"]} == set(site.nodes.addresses)
    assert found["lmn"]["host"] in site.nodes.addresses
    for service in found["services"]:
        assert service["wanted"] == len({each["node"] for each in service["replicas"]}) == 2
    eventually(lambda: sum(each["leader"] for each in site.service("h1")["replicas"]) == 1)
    table = run("status", site.root)
    assert "h1.2" in table and "Doors: node" in table


def test_readings_arrive_through_every_node(site):
    for node, first in ((2, 0), (1, 5), (0, 10)):
        site.through = node
        site.send(first, first + 5, gateway=3)
    assert site.holds(15, gateway=3)


def test_the_emulator_and_a_wake_up_reach_a_node(site):
    sent = vsmgw("emulate", site.root, "--meter", "m-00002", "--count", 3, "--speed", "max")
    assert "3 acknowledged" in sent.stdout + sent.stderr
    assert "woken" in run("admin", "log", site.root, "--gateway", "gw-00002")


def test_logs_name_each_replica(site):
    for service_name, count in (("h1", 2), ("concentrator", 2), ("door", 3), ("observer", 2)):
        lines = map(json.loads, run("logs", site.root, service_name).splitlines())
        names = {line["replica"] for line in lines}
        assert len(names) == count
        assert all(re.fullmatch(rf"{service_name}(\.\d)?@node\d", name) for name in names)


def test_no_secret_is_in_a_log_or_in_what_the_engines_show(site):
    api = site.manager.api
    shown = [api.services(), api.tasks(), api.secrets(), site.status()]
    shown += [e.inspect_container(each) for e in site.engines() for each in e.containers(all=True)]
    text = json.dumps(shown) + run("logs", site.root)
    text += (site.postgres.folder / "server.log").read_text()
    assert "VSMGW_SETTINGS" in text and '"ready"' in text
    key = site.site.store_key.read_text()
    for secret in (site.postgres.password, key, base64.b64encode(bytes.fromhex(key)).decode()):
        assert secret not in text


def test_a_replica_is_confined_and_has_only_its_own_keys(site):
    replica = site.service("h1")["replicas"][0]
    engine = site.nodes.client(site.nodes.addresses.index(replica["address"]))
    container = engine.containers.get(replica["container"])
    limits = container.attrs["HostConfig"]
    assert limits["ReadonlyRootfs"] and limits["CapDrop"] == ["ALL"]
    assert limits["Memory"] == site.site.config.containers.memory_mb << 20
    look = "import os, glob; print(os.getuid(), *glob.glob('/tmp/**', recursive=True))"
    user, *paths = container.exec_run(["python3", "-c", look]).output.decode().split()
    keys = [Path(path) for path in paths if path.endswith(".pem")]
    assert user == "10001" and [key.parts[-3] for key in keys] == ["h1"]


def test_another_container_on_the_overlay_finds_every_replicas_metrics(site):
    port = site.site.config.network.base_port
    command = ["-c", ASK, "gateways", str(port + 2), "concentrators", str(port + 4)]
    said = site.manager.containers.run(
        site.nodes.image,
        command,
        entrypoint="python3",
        network=site.status()["network"],
        remove=True,
    )
    assert said.decode().splitlines() == ["gateways 200"] * 2 + ["concentrators 200"] * 2


def test_up_again_replaces_nothing(site):
    before = site.all_containers()
    run("up", site.root)
    assert site.all_containers() == before


def test_a_rolling_update_is_no_failure_and_has_both_labels(site, rebuilt_image):
    with under_load(site, gateway=2):
        run("rejuvenate", site.root, "--image", rebuilt_image)
        eventually(lambda: len({each.version for each in stored(site, Exposure, "h1")}) == 2)
    assert stored(site, Failure) == []
    assert len(json.loads(run("fit", site.root, "--json"))["versions"]) == 2


def test_a_rolling_update_and_a_rollback_lose_nothing(site, broken_image):
    image = site.status()["image"]
    replicas = site.containers("h1")
    doors = site.containers("door")
    with under_load(site):
        assert run("rejuvenate", site.root, "h1") == "Renewed h1.\n"
        assert len(site.containers("h1") - replicas) == 2
        failed = vsmgw("rejuvenate", site.root, "--image", broken_image, code=1)
    complaint = rf"rolled back to {image}: h1 failed on node\d: broken"
    assert re.search(complaint, failed.stderr.splitlines()[-1])
    assert "Rolling concentrator back" in failed.stderr and "incomplete" not in failed.stderr
    found = site.status()
    images = {each["image"] for service in found["services"] for each in service["replicas"]}
    assert images == {found["image"]} == {image}
    assert site.containers("door") == doors
    assert [len(each["replicas"]) for each in found["services"]] == [2, 2]
    assert stored(site, Failure) == []


def test_an_outage_of_a_whole_shard_counts_once_and_outlives_its_observers(site):
    shard = site.manager.services.get(f"{site.status()['network_prefix']}_h1")
    with Stopwatch(site) as stopwatch:
        shard.scale(0)
        eventually(lambda: stopwatch.down_s > 8)
        run("up", site.root)
    eventually(lambda: [bool(each.recovered) for each in stored(site, Failure)] == [True, True])
    run("rejuvenate", site.root, "observer")
    observed = json.loads(run("fit", site.root, "--unit", "s", "--json"))["observed"]
    assert observed["failures"] == 1
    assert observed["down_time"] == pytest.approx(stopwatch.down_s, abs=2)


def test_a_new_shard_takes_its_share_with_its_history(site):
    run("up", site.root, "--shards", 2)
    port = site.site.config.network.base_port
    ports = [each["lmn"]["port"] for each in site.status()["gateways"]]
    assert ports == [port, port, port + 10, port + 10]
    assert eventually(site.is_well) and len(site.containers("h2")) == 2
    site.send(10, 20, gateway=3)
    assert site.holds(20, gateway=3)


def test_down_leaves_nothing_but_the_data(site):
    before = site.exported(3)
    run("down", site.root)
    assert eventually(lambda: not site.leftovers())
    assert site.exported(3) == before


def test_an_image_that_no_node_has_is_named_and_leaves_nothing(infrastructure, tmp_path):
    site = OnSwarm(tmp_path / "site", infrastructure)
    # A port of the node's own loopback, so that no registry is asked.
    image = "127.0.0.1:1/vsmgw:absent"
    failed = vsmgw("up", site.root, "--runtime", "swarm", "--image", image, code=2)
    assert f"lacks the image {image}" in failed.stderr
    assert eventually(lambda: not site.leftovers())


def deploy_files(site, *names):
    need_program("docker")
    files = " ".join(f"-c deploy/{name}" for name in names)
    script = f"""
        eval "$(vsmgw compose-env {site.root} --swarm --image {site.nodes.image})"
        docker stack deploy --resolve-image never {files} "$VSMGW_NAME"
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-ec", script], cwd=ROOT, env={**os.environ, "PATH": path}, check=True)
    eventually(site.is_well, 90)


def test_the_stack_file_makes_what_up_would(infrastructure, tmp_path):
    site = OnSwarm(tmp_path / "site", infrastructure)
    deploy_files(site, "stack.yaml")
    site.send(5)
    assert site.holds(5)
    before = site.all_containers()
    run("up", site.root)
    assert site.all_containers() == before
    run("down", site.root)
    assert eventually(lambda: not site.leftovers())


def test_without_doors_a_replica_sees_the_client_and_its_node_tells_its_health(
    infrastructure, tmp_path
):
    site = OnSwarm(tmp_path / "site", infrastructure)
    deploy_files(site, "stack.yaml", "stack-direct.yaml")
    replicas = site.service("h1")["replicas"]
    ops_port = site.site.config.network.base_port + 2
    healthy = {each for each in site.nodes.addresses if get(f"http://{each}:{ops_port}/readyz")}
    assert healthy == {replica["address"] for replica in replicas}
    site.through = site.nodes.addresses.index(replicas[0]["address"])
    container = site.nodes.client(site.through).containers.get(replicas[0]["container"])
    with site.client():
        connections = container.exec_run(["cat", "/proc/net/tcp"]).output.decode()
    as_the_kernel_shows = socket.inet_aton(site.nodes.machine_address)[::-1].hex().upper()
    lmn_port = site.site.config.network.base_port
    assert f":{lmn_port:04X} {as_the_kernel_shows}:" in connections
    run("down", site.root)
