import socket
import time

import pytest
from docker.types import EndpointSpec, ServiceMode

from loadtests.testbed.nodes import Nodes
from vsmgw.fleet import engine

pytestmark = pytest.mark.swarm

SERVE = """
import socket
with socket.create_server(("", 7000)) as server:
    while True:
        with server.accept()[0] as peer:
            peer.sendall(socket.gethostname().encode() * 9999)
"""
# More than a packet holds, so that a wrong MTU shows.
ASK_ALL = """
import socket
for address in socket.gethostbyname_ex("echo")[2]:
    print(socket.create_connection((address, 7000), 3).makefile().read()[-5:])
"""


def until(done):
    deadline = time.monotonic() + 60
    while not (found := done()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return found


def name_at(address):
    with socket.create_connection((address, 7000), 1) as peer:
        return peer.recv(5)


def test_an_overlay_joins_the_nodes_and_a_cut_is_silent():
    with Nodes(2, progress=print) as nodes:
        manager = nodes.client(0)
        manager.networks.create("net", driver="overlay")
        manager.services.create(
            nodes.image,
            ["python3", "-c", SERVE],
            name="echo",
            hostname="{{.Node.Hostname}}",
            mode=ServiceMode("global"),
            networks=["net"],
            endpoint_spec=EndpointSpec("dnsrr", {7000: (7000, "tcp", "host")}),
        )
        [first] = until(nodes.client(0).containers.list)
        [second] = until(nodes.client(1).containers.list)

        def heard():
            return sorted(first.exec_run(["python3", "-c", ASK_ALL]).output.split())

        until(lambda: heard() == [b"node0", b"node1"])
        for pid in (None, second.attrs["State"]["Pid"]):
            nodes.cut(1, pid)
            with pytest.raises(TimeoutError):
                name_at(nodes.addresses[1])
            assert nodes.dropped(1, pid) > 0
            nodes.mend(1, pid)
            assert name_at(nodes.addresses[1]) == b"node1"
        nodes.destroy(1)
        assert name_at(nodes.addresses[0]) == b"node0"
        with pytest.raises(OSError, match=r"timed out|No route"):
            name_at(nodes.addresses[1])
        lab = {"label": f"vsmgw.lab={nodes.docker_host.removeprefix('unix://').rpartition('/')[0]}"}
        with engine.connect() as machine:
            assert len(machine.volumes.list(filters=lab)) == 1
    with engine.connect() as machine:
        assert machine.info()["Swarm"]["LocalNodeState"] == "inactive"
        for kind in (machine.containers, machine.networks, machine.volumes):
            assert not kind.list(filters=lab)
