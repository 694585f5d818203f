"""How services are started: one version's CLI and deploy files start another version's image."""

import socket
from pathlib import Path

import pytest
import yaml

from tests.compat import surface
from tests.compat.sites import Site, numbered_readings
from tests.compat.starts import refusals
from tests.compat.versions import TODAY, planted, unpack
from tests.rig import eventually

pytestmark = pytest.mark.xdist_group("compat")


def deploy_file_starts(version):
    """The arguments and the variables' names of each service in compose.yaml and stack.yaml."""
    starts = []
    for name in surface.DEPLOY_FILES:
        content = yaml.safe_load((version.root / "deploy" / name).read_text())
        for service in content["services"].values():
            starts.append((service["command"], list(service.get("environment", ()))))
    return starts


def test_the_deploy_files_give_only_what_the_release_takes(release_number):
    # Nothing depends on the stack's observers, so the site runs without them.
    spared = ["the command observe"] if release_number == "0.1.0" else []
    assert refusals(release_number, deploy_file_starts(TODAY)) == spared


def test_what_the_release_does_not_take_is_named():
    starts = [
        (["gateway", "--host", "h1", "/site", "--standby"], ["VSMGW_BIND_LMN", "TMPDIR"]),
        (["gateway", "--warm", "/site", "h1"], ["VSMGW_LISTEN"]),
        (["balancer"], []),
    ]
    assert refusals("0.1.0", starts) == [
        "gateway --warm",
        "gateway h1",
        "gateway with VSMGW_LISTEN",
        "the command balancer",
    ]


def is_listening(address, port, kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        if kind == socket.SOCK_STREAM:
            return probe.connect_ex((address, port)) == 0
    # UDP answers nothing, so ask the kernel's table. It writes an address backwards.
    entry = f" {socket.inet_aton(address)[::-1].hex()}:{port:04x} "
    return entry.upper() in Path("/proc/net/udp").read_text()


def ignored_variables(version, site):
    """Starts the services as 0.1.0's CLI and deploy files do, and says what had no effect.

    Each variable adds a loopback address of its own, or moves a port.
    """
    base = site.base_port
    moved_ops_port = base + 7
    host_variables = {
        "VSMGW_BIND_LMN": "127.0.0.1,127.0.0.2",
        "VSMGW_BIND_HAN": "127.0.0.3",
        "VSMGW_BIND_PASSWORD": "127.0.0.4",
        "VSMGW_BIND_WAKE": "127.0.0.5",
        "VSMGW_BIND_OPS": "$HOSTNAME,127.0.0.1",
        "HOSTNAME": "127.0.0.6",
        "VSMGW_PORT_OPS": str(moved_ops_port),
        "VSMGW_CONCENTRATOR_URL": f"https://127.0.0.7:{base + 3}",
        "VSMGW_SETTINGS": "0123456789ab",
    }
    concentrator_variables = {"VSMGW_BIND_WAN": "127.0.0.7", "VSMGW_BIND": "127.0.0.1,127.0.0.8"}
    concentrator = ["concentrator", site.root, "--standby"]
    site.spawn(version, "concentrator", *concentrator, **concentrator_variables)
    # The host starts only now, so that a failure to forward means a wrong address.
    site.wait_until_ready("concentrator")
    host = ["gateway", "--host", "h1", site.root, "--standby"]
    site.spawn(version, "gateway", *host, **host_variables)
    site.info["gateway_ops_url"] = f"http://127.0.0.1:{moved_ops_port}"
    site.wait_until_ready("gateway")
    site.send(site.meters[0], numbered_readings([1]))

    def counted(name):
        return site.sample("gateway", f"vsmgw_gateway_{name}_total").value

    eventually(lambda: counted("readings_forwarded") or counted("forward_errors"))
    effects = {
        "VSMGW_BIND_LMN": is_listening("127.0.0.2", base),
        "VSMGW_BIND_HAN": is_listening("127.0.0.3", base + 1),
        "VSMGW_BIND_PASSWORD": is_listening("127.0.0.4", base + 5),
        "VSMGW_BIND_WAKE": is_listening("127.0.0.5", base + 6, socket.SOCK_DGRAM),
        "VSMGW_BIND_OPS": is_listening("127.0.0.6", moved_ops_port),
        "VSMGW_BIND_WAN": is_listening("127.0.0.7", base + 3),
        "VSMGW_BIND": is_listening("127.0.0.8", base + 4),
        "VSMGW_CONCENTRATOR_URL": counted("readings_forwarded") == 1,
    }
    return [variable for variable, took_effect in effects.items() if not took_effect]


def test_services_follow_the_arguments_and_variables_of_the_release(release, tmp_path):
    with Site(release, tmp_path / "site") as site:
        release.run("configure", site.root, "--passwords")
        assert ignored_variables(TODAY, site) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "text", "variable"),
    [
        ("vsmgw/service/listeners.py", "VSMGW_BIND_{", "VSMGW_BIND_WAKE"),
        ("vsmgw/site/layout.py", "VSMGW_CONCENTRATOR_URL", "VSMGW_CONCENTRATOR_URL"),
    ],
)
def test_an_ignored_variable_is_named(file, text, variable, tmp_path):
    release = unpack("0.1.0", tmp_path / "release")
    broken = planted(release, tmp_path / "planted", [(file, text, f"NEW_{text}")])
    with Site(release, tmp_path / "site") as site:
        release.run("configure", site.root, "--passwords")
        assert variable in ignored_variables(broken, site)


def test_a_replica_starts_from_the_secret_of_the_release(release, postgres, tmp_path):
    secret = tmp_path / "secret"
    with Site(release, tmp_path / "site", postgres.url) as site:
        release.run("store", "secret", site.root, "--out", secret)
        site.spawn(TODAY, "gateway", "replica", "h1", "--secret", secret)
        site.spawn(TODAY, "concentrator", "replica", "concentrator", "--secret", secret)
        site.wait_until_ready("gateway")
        site.wait_until_ready("concentrator")
        site.send(site.meters[0], numbered_readings([1, 2]))
        site.wait_until_forwarded()
        assert site.stored_values(site.meters[0]) == [1, 2]
