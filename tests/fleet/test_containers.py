import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.fleet.helpers import attempt, deployed, derive_image, under_load
from tests.gateway.helpers import run
from tests.rig import eventually, get
from tests.support import ROOT, vsmgw
from vsmgw.fleet import orchestrators
from vsmgw.fleet.local.containers import SITE_LABEL

pytestmark = pytest.mark.xdist_group("docker")

SEND = """
import contextlib, socket, sys
for address in sys.argv[1:]:
    with contextlib.suppress(OSError):
        socket.socket(type=socket.SOCK_DGRAM).sendto(b"x", (address, %d))
"""
REACH = """
import json, socket, sys
for host, port in json.loads(sys.argv[1]):
    with socket.socket() as link:
        link.settimeout(1)
        print(link.connect_ex((host, port)) == 0)
"""
# The concentrator works on it, so a roll-out is half done when it fails.
BREAKS_HOSTS = r"""ENTRYPOINT ["sh", "-c", "[ $1 != gateway ] && exec vsmgw \"$@\"", "sh"]"""


@pytest.fixture(scope="module")
def derive(client, image):
    tags = []

    def derive(instruction):
        tags.append(derive_image(client, image, instruction))
        return tags[-1]

    yield derive
    for tag in tags:
        client.images.remove(tag)


def leftovers(client, name):
    mine = {"label": f"{SITE_LABEL}={name}"}
    return client.api.containers(all=True, filters=mine) + client.api.networks(filters=mine)


@pytest.fixture(scope="module")
def site(client, image, derive, tmp_path_factory):
    root = tmp_path_factory.mktemp("containers") / "site"
    with deployed(root, rejuvenation={"strategy": "warm"}, containers={"memory_mb": 300}) as found:
        found.up("--image", image, runtime="docker")
        name = found.status()["network_prefix"]
        yield found
    assert not leftovers(client, name)


def container(client, site, service_name):
    return client.containers.get(f"{site.status()['network_prefix']}-{service_name}")


def addresses(client, site, service_name):
    """The service's address on each of its networks, such as lmn."""
    holder = container(client, site, f"{service_name}-address")
    networks = holder.attrs["NetworkSettings"]["Networks"]
    return {name.rpartition("-")[2]: each["IPAddress"] for name, each in networks.items()}


def run_on_lmn(client, image, site, *arguments):
    """Run Python in a container that is on the site's LMN network alone."""
    network = f"{site.status()['network_prefix']}-lmn"
    return client.containers.run(
        image, ["-c", *arguments], entrypoint="python3", network=network, remove=True
    )


def assert_confined(client, site):
    host = container(client, site, "h1")
    limits = host.attrs["HostConfig"]
    assert limits["ReadonlyRootfs"] and limits["CapDrop"] == ["ALL"]
    assert limits["Memory"] == site.site.config.containers.memory_mb << 20
    look = "import os, glob; print(os.getuid(), *glob.glob('/site/**', recursive=True))"
    user, *paths = host.exec_run(["python3", "-c", look]).output.decode().split()
    keys = {str(Path(path).parent) for path in paths if path.endswith((".pem", ".key"))}
    assert int(user) != 0 and keys == {f"/site/hosts/{site.service('h1')['name']}/keys"}


def test_a_container_is_confined(client, site):
    assert_confined(client, site)
    assert '"ready"' in run("logs", site.root, "h1")


def test_the_lmn_network_reaches_only_the_lmn_listener(client, image, site):
    port = site.site.config.network.base_port
    host = addresses(client, site, "h1")
    concentrator = addresses(client, site, "concentrator")
    lmn_listener = (host["lmn"], port)
    others = [
        (host["lmn"], port + 1),
        (host["lmn"], port + 2),
        (host["han"], port + 1),
        (concentrator["wan"], port + 3),
    ]
    said = run_on_lmn(client, image, site, REACH, json.dumps([lmn_listener, *others]))
    assert said.split() == [b"True", b"False", b"False", b"False", b"False"]


def test_wake_ups_arrive_from_outside_but_not_from_the_lmn_network(client, image, site):
    port = site.site.config.network.base_port
    run_on_lmn(client, image, site, SEND % (port + 6), *addresses(client, site, "h1").values())
    assert "woken" in run("admin", "log", site.root, "--gateway", "gw-00001")
    page = get(f"http://127.0.0.1:{port + 2}/metrics")
    assert 'wake_ups_ignored_total{cause="malformed"} 0.0' in page


def test_the_manuals_client_in_another_container(site):
    section = (
        (ROOT / "docs/guides/deploy/containers.md").read_text().split("in another container")[1]
    )
    script = re.search(r"```sh\n(.*?)```", section, re.S)[1]
    script = script.replace("8883", str(site.site.config.network.base_port))
    # The other tests here send as the first meter.
    script = script.replace("m-00001", "m-00002")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    said = subprocess.check_output(
        ["sh", "-ec", script], cwd=site.root.parent, env={**os.environ, "PATH": path}, text=True
    )
    assert said.splitlines()[-2:] == ["CONNACK 20020000", "PUBACK 40020001"]
    assert site.holds(1, 2, gateway=1)


@pytest.mark.slow
def test_migration_roll_out_and_rollback_under_load(client, site, derive):
    good = derive("")
    broken = derive(BREAKS_HOSTS)

    def images():
        found = (container(client, site, service_name) for service_name in ("h1", "concentrator"))
        return {site.status()["image"], *(each.attrs["Config"]["Image"] for each in found)}

    with under_load(site):
        run("rejuvenate", site.root, "h1", "--strategy", "migrate")
        assert site.service("h1")["name"] == "h1-2"
        run("rejuvenate", site.root, "--image", good)
        assert images() == {good}
        failed = vsmgw("rejuvenate", site.root, "--strategy", "cold", "--image", broken, code=1)
        assert f"rolled back to {good}" in failed.stderr and images() == {good}
    assert site.actions()[:3] == ["rejuvenate_migrate", *["rejuvenate_warm"] * 2]
    assert "rollback" in site.actions() and not site.failures()
    assert_confined(client, site)


@pytest.mark.slow
def test_a_roll_out_that_is_cut_off_leaves_nothing_of_its_image(client, image, derive, make_site):
    site = make_site(rejuvenation={"strategy": "warm"})
    site.up("--no-supervisor", "--image", image, runtime="docker")
    unproven = derive("")
    # This is as far as the supervisor came. It also had to make an address holder.
    runtime = orchestrators.open_local_fleet(site.site).runtime
    runtime.remove("concentrator")
    runtime.start("concentrator", fresh=True, image=unproven)
    assert container(client, site, "concentrator-address").attrs["Config"]["Image"] == image

    eventually(lambda: site.service("concentrator")["state"] == "ready")
    checked = attempt("status", site.root, "--check")
    assert checked.exit_code == 1 and f"it runs the image {unproven}" in checked.output
    host = container(client, site, "h1")
    site.up(runtime="auto")
    assert container(client, site, "concentrator").attrs["Config"]["Image"] == image
    assert container(client, site, "h1").id == host.id
    eventually(lambda: attempt("status", site.root, "--check").exit_code == 0)


@pytest.mark.slow
def test_compose_is_supervised_and_recreated(client, image, make_site):
    site = make_site()
    site.start_with_compose(image)
    run("supervise", site.root, "--detach")
    site.monitored().send(5)
    assert_confined(client, site)
    assert not site.failures()

    # The host cannot start until the supervisor has got as far as making its container anew.
    first = container(client, site, "h1")
    key = site.site.identity("h1")
    hidden = key.rename(key.with_suffix(".hidden"))
    first.kill()
    eventually(lambda: site.actions().count("restart") == 2, 90)
    hidden.rename(key)
    site.recovered(1)
    assert site.actions()[:3] == ["restart", "restart", "recreate"]
    assert container(client, site, "h1").id != first.id
    assert_confined(client, site)
    site.send(5, 10)
    assert site.holds(10)
    name = site.status()["network_prefix"]
    run("down", site.root)
    assert not leftovers(client, name)
