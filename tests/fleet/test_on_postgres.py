"""A site on PostgreSQL in each runtime of one machine, and what Swarm refuses before it starts."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_network

import pytest

from loadtests.testbed.postgres import Postgres, find_binaries
from tests.fleet.helpers import attempt
from tests.gateway.helpers import run
from tests.rig import eventually
from tests.support import need
from vsmgw.errors import InputError
from vsmgw.site import store
from vsmgw.site.backend import open_backend

in_containers = pytest.mark.xdist_group("docker")
TO_SWARM = [("up", "--runtime", "swarm"), ("compose-env", "--swarm")]


def bridge_address(client):
    """The address that containers have for this machine."""
    bridge = client.networks.get("bridge").attrs["IPAM"]["Config"][0]
    return bridge.get("Gateway") or str(ip_network(bridge["Subnet"])[1])


@pytest.fixture(scope="module")
def reachable(client):
    """A database that containers reach."""
    need(find_binaries(), "PostgreSQL's server is not installed")
    with Postgres(hosts=[bridge_address(client)]) as server:
        yield server


@pytest.fixture
def lone_engine(monkeypatch):
    """Stands in for an engine that is in no swarm, as the machine's own may well be in one."""

    class Engine(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            answer = {"ApiVersion": "1.41", "Swarm": {"ControlAvailable": False}}
            self.wfile.write(json.dumps(answer).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Engine) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("DOCKER_HOST", f"tcp://127.0.0.1:{server.server_port}")
        for name in ("DOCKER_TLS_VERIFY", "DOCKER_CERT_PATH"):
            monkeypatch.delenv(name, raising=False)
        yield
        server.shutdown()


def refusal(site, command, *flags):
    with pytest.raises(InputError) as refused:
        attempt(command, site.root, *flags)
    assert not (site.site.run / "deployment.json").exists()
    return str(refused.value)


@pytest.mark.parametrize("command", TO_SWARM, ids=lambda each: each[0])
def test_swarm_refuses_sqlite(make_site, lone_engine, command):
    assert "vsmgw store move" in refusal(make_site(), *command)


@pytest.mark.parametrize("command", [*TO_SWARM, ("compose-env",)], ids=["up", "stack", "compose"])
def test_containers_refuse_a_database_on_loopback(make_site, postgres, lone_engine, command):
    said = refusal(make_site(store={"url": postgres.url}), *command)
    assert "a container would take postgresql://" in said and postgres.password not in said


def test_swarm_needs_a_manager(make_site, postgres, lone_engine, monkeypatch, tmp_path):
    site = make_site(store={"url": postgres.url})
    # It is never asked, since the engine is refused first.
    monkeypatch.setenv(store.URL_VARIABLE, "postgresql://vsmgw@db.invalid/vsmgw")
    assert "docker swarm init" in refusal(site, *TO_SWARM[0])
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/absent.sock")
    assert "no Docker engine answers" in refusal(site, *TO_SWARM[0])


def test_replicas_need_a_swarm(make_site):
    assert "--runtime swarm" in refusal(make_site(), "up", "--replicas", 2)


def test_a_database_on_loopback_is_served_by_processes(make_site, postgres):
    site = make_site(store={"url": postgres.url}).up(runtime="auto")
    site.send(5)
    assert site.holds(5) and site.status()["runtime"] == "process"
    assert postgres.password not in run("logs", site.root)


def test_up_takes_a_relative_password_file_and_names_a_missing_schema(
    make_site, postgres, tmp_path, monkeypatch
):
    site = make_site(store={"url": postgres.url})
    site.site.store_password.rename(tmp_path / "password")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(store.PASSWORD_FILE_VARIABLE, "password")
    assert {each["state"] for each in site.up("--no-supervisor").status()["services"]} == {"ready"}
    run("down", site.root)
    open_backend(site.site).drop()
    with pytest.raises(InputError, match="has no schema"):
        site.up()


def assert_serves_and_keeps_the_password(client, site, password):
    site.send(5)
    assert site.holds(5)
    found = client.api.containers(filters={"name": site.status()["network_prefix"]})
    shown = json.dumps([client.api.inspect_container(each) for each in found])
    assert "/site/store" in shown and password not in shown + run("logs", site.root)


@in_containers
@pytest.mark.slow
def test_in_containers(client, reachable, make_site):
    site = make_site(store={"url": reachable.url}).up("--no-supervisor", runtime="docker")
    assert_serves_and_keeps_the_password(client, site, reachable.password)


@in_containers
@pytest.mark.slow
def test_with_compose(client, image, reachable, make_site):
    site = make_site(store={"url": reachable.url})
    site.start_with_compose(image)
    eventually(lambda: attempt("status", site.root, "--check").exit_code == 0)
    assert_serves_and_keeps_the_password(client, site, reachable.password)
