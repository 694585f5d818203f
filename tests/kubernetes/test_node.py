"""The throwaway node itself: whom it lets in, and what a killed run leaves."""

import http.client
import socket
import ssl
import subprocess
import sys

import pytest

from tests.kubernetes import machine
from tests.kubernetes.node import need_node
from tests.rig import eventually
from tests.support import ROOT

pytestmark = pytest.mark.kubernetes

RUN = """
import sys
from tests.kubernetes.node import throwaway_node
with throwaway_node() as node:
    image = node.derive(node.container.image.tags[0], "ENV DERIVED=1")
    node.run("kubectl", "run", "sleeper", "--image", image)
    node.wait_until("kubectl", "wait", "--for=condition=Ready", "pod/sleeper")
    print(node.lab.folder, node.container.id, node.address, flush=True)
    sys.stdin.read()
"""
API_PORT = 6443
KUBELET_PORT = 10250
ETCD_PORT = 2379


def status_without_credentials(address, port, path):
    context = ssl.create_default_context()
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    connection = http.client.HTTPSConnection(address, port, context=context, timeout=30)
    try:
        connection.request("GET", path)
        return connection.getresponse().status
    finally:
        connection.close()


def test_a_node_wants_credentials_and_goes_with_its_killed_run():
    need_node()
    settings = machine.settings()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", RUN], cwd=ROOT, **pipes) as run:
        folder, container_id, address = run.stdout.readline().split()
        assert status_without_credentials(address, API_PORT, "/api") == 401
        assert status_without_credentials(address, KUBELET_PORT, "/pods") == 401
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((address, ETCD_PORT))
        kinds = {"containers", "images", "volumes", "networks", "folder", "processes", "cgroups"}
        assert set(machine.traces(folder, container_id)) == kinds
        run.kill()
    eventually(lambda: not machine.traces(folder, container_id), 90, poll_s=1)
    assert machine.settings() == settings
