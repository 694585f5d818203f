"""Engines that cannot run a site, and sites that cannot run in containers.

The engine here is a stand-in on loopback, which answers only /version, /_ping and /info.
"""

import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from loadtests.testbed.infrastructure import Placement, choose_runtime
from loadtests.testbed.local.testbed import LocalTestbed
from tests.fleet.helpers import attempt
from tests.gateway.helpers import run
from vsmgw.errors import InputError
from vsmgw.fleet import deploying, deployment, orchestrators, reach
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.local.containers import DockerRuntime
from vsmgw.fleet.local.orchestrator import ProcessOrchestrator
from vsmgw.fleet.local.runtime import no_additions
from vsmgw.site.setup import create_site

SECCOMP = "name=seccomp,profile=builtin"
ORDINARY = {
    "Name": socket.gethostname(),
    "OperatingSystem": "Debian GNU/Linux 12 (bookworm)",
    "SecurityOptions": [SECCOMP, "name=cgroupns"],
}
DESKTOP = {"Name": "docker-desktop", "OperatingSystem": "Docker Desktop"}
UNUSABLE = {
    "rootless": {"SecurityOptions": [SECCOMP, "name=rootless"]},
    "userns-remap": {"SecurityOptions": [SECCOMP, "name=userns"]},
    "is on far-away": {"Name": "far-away"},
}


class Engine(BaseHTTPRequestHandler):
    def do_GET(self):
        answers = {"version": {"ApiVersion": "1.41"}, "_ping": "OK", "info": self.server.info}
        answer = answers.get(self.path.rpartition("/")[2])
        body = json.dumps(answer or {"message": "the stand-in has no such thing"}).encode()
        self.send_response(200 if answer else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def info(monkeypatch):
    """What the engine says of itself. A test changes it in place."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Engine) as server:
        server.info = dict(ORDINARY)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("DOCKER_HOST", f"tcp://127.0.0.1:{server.server_port}")
        for name in ("DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH"):
            monkeypatch.delenv(name, raising=False)
        yield server.info
        server.shutdown()


def said_by_auto(site, monkeypatch):
    """What `up` says as it chooses processes. They are not started."""
    monkeypatch.setattr(ProcessOrchestrator, "up", lambda *_, **__: None)
    said = []
    chosen = deploying.up(site, "auto", deploying.Layout(), said.append)
    assert isinstance(chosen, ProcessOrchestrator)
    return "\n".join(said)


@pytest.mark.parametrize("differences", [{}, DESKTOP], ids=["ordinary", "desktop"])
def test_auto_takes_an_engine_that_can_run_a_site(info, differences):
    info.update(differences)
    assert orchestrators.resolve("auto") == ("docker", None)


@pytest.mark.parametrize("cause", UNUSABLE)
def test_an_engine_that_cannot_read_the_site_is_passed_over(info, cause, tmp_path, monkeypatch):
    info.update(UNUSABLE[cause])
    site = create_site(tmp_path / "site")
    assert cause in said_by_auto(site, monkeypatch)
    for command, *flags in (["up", "--runtime", "docker"], ["up"], ["compose-env"]):
        with pytest.raises(InputError, match=cause):
            attempt(command, site.root, *flags, "--image", "vsmgw:any")
    said = []
    assert choose_runtime("auto", said.append).kind == "process" and cause in said[0]


def test_load_tests_on_docker_desktop_need_no_address_of_a_container(info, tmp_path, monkeypatch):
    in_containers = Placement("docker")
    assert LocalTestbed.obstacle("partition", in_containers) is None
    runtime = DockerRuntime(create_site(tmp_path / "site"), "vsmgw:any", no_additions)
    edge = {f"{runtime.network_prefix}-edge": {"IPAddress": "172.18.0.2"}}
    monkeypatch.setattr(runtime, "_inspect", lambda _: {"NetworkSettings": {"Networks": edge}})
    network = {"IPAM": {"Config": [{"Gateway": "172.18.0.1"}]}}
    monkeypatch.setattr(runtime._api, "inspect_network", lambda _: network)
    assert runtime.direct_hosts("h1")[0] == "172.18.0.2"

    info.update(DESKTOP)
    assert runtime.direct_hosts("h1")[0] is None
    assert "Docker Desktop" in LocalTestbed.obstacle("partition", in_containers)
    assert LocalTestbed.obstacle("kill", in_containers) is None
    said = []
    assert choose_runtime("auto", said.append).kind == "process" and "Docker Desktop" in said[0]


@pytest.mark.parametrize(
    "host", ["localhost", "LOCALHOST.", "a.localhost", "127.0.0.2", "[::1]", "[::ffff:127.0.0.1]"]
)
def test_every_spelling_of_loopback_is_known(host):
    assert reach.url_problem("it", f"https://{host}:9443/")
    assert not reach.url_problem("it", "https://127.example.org:9443/")


@pytest.mark.parametrize("name", ["headend", "concentrator_url", "recipient"])
def test_containers_refuse_a_url_on_loopback(info, name, tmp_path, monkeypatch):
    url = "https://localhost:9443/secret"
    settings = {
        "headend": {"headend": {"url": url}},
        "concentrator_url": {"network": {"concentrator_url": "https://127.0.0.1:9443"}},
    }
    site = create_site(tmp_path / "site", settings=settings.get(name))
    if name == "recipient":
        run("party", "add", site.root, "adviser", "--role", "recipient", "--url", url)
    said = said_by_auto(site, monkeypatch)
    assert name in said and "secret" not in said

    monkeypatch.setattr("vsmgw.fleet.swarm.plan.check_site", lambda _: None)
    for command, *flags in (
        ["up", "--runtime", "docker"],
        ["up", "--runtime", "swarm"],
        ["compose-env"],
        ["compose-env", "--swarm"],
    ):
        with pytest.raises(InputError, match=f"{name}.* is on loopback"):
            attempt(command, site.root, *flags)


def test_a_site_in_containers_takes_no_recipient_on_loopback(tmp_path):
    site = create_site(tmp_path / "site")
    deployment.remember(site, Deployment("docker"))
    add = ("party", "add", site.root, "adviser", "--role", "recipient", "--url")
    with pytest.raises(InputError, match="loopback"):
        attempt(*add, "https://localhost:9443/")
    run(*add, "https://adviser.example.org/")
