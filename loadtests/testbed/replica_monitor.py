"""Keeps count of a swarm's working replicas, and asks a single replica how it is."""

import asyncio
import time
from contextlib import suppress
from typing import Any, NamedTuple, cast

import msgspec
import requests
from docker.errors import DockerException

from loadtests.testbed.nodes import Nodes
from loadtests.testbed.parts import Part
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.swarm import SwarmRuntime
from vsmgw.fleet.swarm.plan import ops_port
from vsmgw.service.ops import Status

ENGINE_ERRORS = (DockerException, requests.RequestException)
NODE, DATABASE = "node", "database"
_POLL_S = 0.25
# A replica has no address outside the overlay, and the image is sure to hold only Python.
_ASK = """
import socket, sys
with socket.create_connection(("127.0.0.1", int(sys.argv[1])), 3) as ops:
    ops.sendall(b"GET /status HTTP/1.1\\r\\nHost: vsmgw\\r\\nConnection: close\\r\\n\\r\\n")
    ops.shutdown(socket.SHUT_WR)
    sys.stdout.buffer.write(ops.makefile("rb").read().partition(b"\\r\\n\\r\\n")[2])
"""


class Replica(NamedTuple):
    service_name: str
    container: str
    node: str


class ReplicaMonitor:
    """A replica works once Swarm has seen it healthy, and for as long as no fault is on it."""

    def __init__(self, fleet: Fleet, manager: Any, nodes: Nodes | None, replicas: int) -> None:
        self.parts: dict[str, Part] = {}
        self._fleet, self._replicas = fleet, replicas
        self._running: dict[str, list[Replica]] = {}
        self._struck: set[Replica] = set()
        self._planned = False
        # Of a user's swarm, only the manager's engine is in reach.
        self.engines = {manager.info()["Swarm"]["NodeID"]: manager}
        if nodes:
            self.engines = {name: nodes.client(n) for n, name in enumerate(nodes.ids)}

    def begin(self, others: dict[str, int]) -> None:
        counts = dict.fromkeys(self._fleet.service_names, self._replicas) | others
        self.parts = {name: Part(count, time.time()) for name, count in counts.items()}

    def working(self, service_name: str) -> list[Replica]:
        return [each for each in self._running.get(service_name, ()) if each not in self._struck]

    @property
    def complete(self) -> bool:
        return all(
            len(self.working(service_name)) == self._replicas
            for service_name in self._fleet.service_names
        )

    def strike(self, replicas: list[Replica], when: float) -> None:
        self._struck.update(replicas)
        self._note(when)

    def restore(self, replica: Replica) -> None:
        self._struck.discard(replica)
        self._note(time.time())

    def plan(self, planned: bool) -> None:
        """While replicas are replaced on purpose, none counts as failed."""
        self._planned = planned

    def end(self, when: float) -> dict[str, Part]:
        parts, self.parts = self.parts, {}
        for part in parts.values():
            part.note(part.up, when)
        return parts

    def _note(self, when: float) -> None:
        for service_name in self._fleet.service_names if self.parts and not self._planned else ():
            self.parts[service_name].note(len(self.working(service_name)), when)

    async def refresh(self) -> None:
        runtime = cast(SwarmRuntime, self._fleet.runtime)
        for service_name in self._fleet.service_names:
            tasks = await self._fleet.call(runtime.tasks, service_name)
            self._running[service_name] = [
                Replica(service_name, task.container_id, task.node_id) for task in tasks
            ]
        self._note(time.time())

    async def run(self) -> None:
        while True:
            await self.refresh()
            await asyncio.sleep(_POLL_S)

    async def status(self, replica: Replica) -> Status | None:
        port = ops_port(self._fleet.site, replica.service_name)

        def ask() -> Status | None:
            with suppress(*ENGINE_ERRORS, msgspec.DecodeError):
                api = self.engines[replica.node].api
                job = api.exec_create(replica.container, ["python3", "-ISc", _ASK, str(port)])
                return msgspec.json.decode(api.exec_start(job), type=Status)
            return None

        return await self._fleet.call(ask) if replica.node in self.engines else None
