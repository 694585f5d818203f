"""Keeps count of a swarm's working replicas, and asks a single replica how it is."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import msgspec

from loadtests.testbed.nodes import Nodes
from loadtests.testbed.swarm.parts import PartGroup
from vsmgw.fleet.engine import ENGINE_ERRORS
from vsmgw.fleet.services import Fleet
from vsmgw.fleet.swarm.orchestrator import SwarmOrchestrator
from vsmgw.fleet.swarm.plan import ops_port
from vsmgw.service.ops import Status

# The parts that are no service.
NODE = "node"
DATABASE = "database"
_POLL_S = 0.25
# A replica has no address outside the overlay, and the image is sure to hold only Python.
_PRINT_STATUS = """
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
    """Records how many replicas of each service work, from `begin` to `end`.

    A replica works once Swarm has seen it healthy, and for as long as no fault is on it.
    """

    def __init__(
        self,
        fleet: Fleet,
        orchestrator: SwarmOrchestrator,
        manager: Any,
        nodes: Nodes | None,
        replicas_per_service: int,
    ) -> None:
        self.parts: dict[str, PartGroup] = {}
        self._fleet = fleet
        self._orchestrator = orchestrator
        self._replicas_per_service = replicas_per_service
        self._running: dict[str, list[Replica]] = {}
        self._taken_out: set[Replica] = set()
        self._is_replacing = False
        # Docker clients by node id. Of a user's swarm, only the manager's engine is in reach.
        if nodes:
            self.engines = {id_: nodes.client(number) for number, id_ in enumerate(nodes.ids)}
        else:
            self.engines = {manager.info()["Swarm"]["NodeID"]: manager}

    def begin(self, other_parts: dict[str, int]) -> None:
        """`other_parts` says how many there are of each part that the injector keeps count of."""
        counts = dict.fromkeys(self._fleet.service_names, self._replicas_per_service) | other_parts
        self.parts = {name: PartGroup(count, time.time()) for name, count in counts.items()}

    def end(self, when: float) -> dict[str, PartGroup]:
        parts = self.parts
        self.parts = {}
        for group in parts.values():
            group.note(group.up, when)
        return parts

    def working(self, service_name: str) -> list[Replica]:
        running = self._running.get(service_name, [])
        return [replica for replica in running if replica not in self._taken_out]

    def all_working(self) -> list[Replica]:
        return [replica for name in self._fleet.service_names for replica in self.working(name)]

    @property
    def complete(self) -> bool:
        wanted = self._replicas_per_service
        return all(len(self.working(name)) == wanted for name in self._fleet.service_names)

    def take_out(self, replicas: list[Replica], when: float) -> None:
        """A fault is on them, which Swarm may take long to notice."""
        self._taken_out.update(replicas)
        self._note(when)

    def restore(self, replica: Replica) -> None:
        self._taken_out.discard(replica)
        self._note(time.time())

    @contextmanager
    def planned_replacement(self) -> Iterator[None]:
        """While replicas are replaced on purpose, none counts as failed."""
        self._is_replacing = True
        try:
            yield
        finally:
            self._is_replacing = False

    def _note(self, when: float) -> None:
        if self.parts and not self._is_replacing:
            for service_name in self._fleet.service_names:
                self.parts[service_name].note(len(self.working(service_name)), when)

    async def refresh(self) -> None:
        for service_name in self._fleet.service_names:
            tasks = await self._fleet.call(self._orchestrator.tasks, service_name)
            self._running[service_name] = [
                Replica(service_name, task.container_id, task.node_id) for task in tasks
            ]
        self._note(time.time())

    async def run(self) -> None:
        while True:
            await self.refresh()
            await asyncio.sleep(_POLL_S)

    async def status(self, replica: Replica) -> Status | None:
        if replica.node not in self.engines:
            return None
        return await self._fleet.call(self._ask_status, replica)

    def _ask_status(self, replica: Replica) -> Status | None:
        api = self.engines[replica.node].api
        port = ops_port(self._fleet.site, replica.service_name)
        try:
            job = api.exec_create(replica.container, ["python3", "-ISc", _PRINT_STATUS, str(port)])
            return msgspec.json.decode(api.exec_start(job), type=Status)
        except (*ENGINE_ERRORS, msgspec.DecodeError):
            return None
