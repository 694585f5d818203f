"""What `vsmgw replica` tells its orchestrator while its database keeps it from starting."""

import os
import subprocess
from http.client import HTTPConnection

import pytest

from loadtests.ports import free_ports
from loadtests.testbed.postgres import Postgres
from tests.rig import eventually
from tests.support import VSMGW, vsmgw
from vsmgw.site import store


def ask(port, path):
    connection = HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except OSError:
        return None, ""
    finally:
        connection.close()


def start(rig, service, tmp_path):
    secret = tmp_path / "secret"
    secret.write_bytes(store.secret(rig.site))
    port = free_ports(1)
    environment = {**os.environ, "TMPDIR": str(tmp_path), "VSMGW_PORT_OPS": str(port)}
    command = [*VSMGW, "replica", service, "--secret", secret]
    rig.processes[service] = subprocess.Popen(command, env=environment)
    return port


def assert_waits(port):
    eventually(lambda: "it cannot start yet: " in ask(port, "/readyz")[1])
    assert ask(port, "/livez") == (200, "ok\n")
    assert ask(port, "/healthz")[0] == 503
    assert ask(port, "/readyz")[0] == 503


def test_it_is_alive_but_not_healthy_until_its_database_is_back(make_rig, postgres, tmp_path):
    with Postgres() as server:
        rig = make_rig(store={"url": server.url})
        server.crash()
        ports = [start(rig, service, tmp_path) for service in ("h1", "concentrator")]
        for port in ports:
            assert_waits(port)
        server.start()
        for port in ports:
            eventually(lambda port=port: ask(port, "/readyz")[0] == 200)
            assert ask(port, "/livez") == ask(port, "/healthz") == (200, "ok\n")


def test_it_also_answers_when_a_later_step_of_its_start_waits(make_rig, postgres, tmp_path):
    rig = make_rig(store={"url": postgres.url})
    schema = rig.site.config.store.schema
    postgres.sql(f"ALTER TABLE {schema}.meter_states RENAME TO away")
    port = start(rig, "h1", tmp_path)
    assert_waits(port)
    postgres.sql(f"ALTER TABLE {schema}.away RENAME TO meter_states")
    eventually(lambda: ask(port, "/readyz")[0] == 200)


@pytest.mark.parametrize("port", ["ops", "70000", ""])
def test_a_bad_port_is_named(make_rig, postgres, tmp_path, port):
    secret = tmp_path / "secret"
    secret.write_bytes(store.secret(make_rig(store={"url": postgres.url}).site))
    environment = {**os.environ, "VSMGW_PORT_OPS": port}
    done = vsmgw("replica", "h1", "--secret", secret, code=2, env=environment)
    assert "VSMGW_PORT_OPS must be a port number" in done.stderr
