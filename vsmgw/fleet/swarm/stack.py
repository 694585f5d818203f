"""One site's services, network and secret in a swarm: finds, makes and removes them."""

import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

from docker.errors import APIError, NotFound

from vsmgw.errors import InputError
from vsmgw.fleet import STOP_TIMEOUT_S, engine
from vsmgw.fleet.swarm import plan
from vsmgw.fleet.swarm.plan import Spec

POLL_S = 0.2
# A network that is still in use this long after its services have gone has a user's container.
_NETWORK_RELEASE_S = 3
_UPDATE_ATTEMPTS = 5
# Docker 20.10, which can drop a service's capabilities.
_OLDEST_API = (1, 41)


class Node(NamedTuple):
    id: str
    name: str
    address: str
    # It is neither down nor drained.
    is_usable: bool
    # It is usable, and not paused either.
    takes_tasks: bool


class Task(NamedTuple):
    """A running replica. A balancer has no slot."""

    id: str
    slot: int | None
    node_id: str
    node: str
    address: str
    container_id: str
    image: str

    @property
    def hostname(self) -> str:
        """The name that the replica knows itself by, which is its container's short id."""
        return self.container_id[:12]


def connect_to_manager() -> Any:
    try:
        client = engine.open_client()
        swarm = client.info().get("Swarm") or {}
    except engine.ENGINE_ERRORS as error:
        raise InputError(
            f"no Docker engine answers ({engine.cause(error)}): set DOCKER_HOST to a manager"
        ) from None
    if not swarm.get("ControlAvailable"):
        raise InputError(
            "the Docker engine is not a swarm's manager: "
            "set DOCKER_HOST to one, or make it one with `docker swarm init`"
        )
    api_version = tuple(map(int, client.api.api_version.split(".")))
    if api_version < _OLDEST_API:
        raise InputError("the swarm needs Docker 20.10 or newer")
    return client


def _node(details: Any) -> Node:
    address = details["Status"].get("Addr") or "0.0.0.0"
    if address == "0.0.0.0" and "ManagerStatus" in details:
        host, _, _port = details["ManagerStatus"]["Addr"].rpartition(":")
        address = host.strip("[]")
    availability = details["Spec"]["Availability"]
    is_usable = details["Status"]["State"] == "ready" and availability != "drain"
    return Node(
        id=details["ID"],
        name=details["Description"].get("Hostname", details["ID"]),
        address=address,
        is_usable=is_usable,
        takes_tasks=is_usable and availability == "active",
    )


def _task(details: Any, node: Node) -> Task:
    return Task(
        id=details["ID"],
        slot=details.get("Slot"),
        node_id=node.id,
        node=node.name,
        address=node.address,
        container_id=details["Status"]["ContainerStatus"]["ContainerID"],
        image=image_of(details["Spec"]),
    )


def is_running(task: Any) -> bool:
    """Whether a task, as the engine describes it, runs and is meant to."""
    return bool(task["DesiredState"] == "running" and task["Status"]["State"] == "running")


def image_of(task_template: Spec) -> str:
    image: str = task_template["ContainerSpec"]["Image"]
    return image


def _sdk_arguments(spec: Spec) -> dict[str, Any]:
    return {
        "name": spec["Name"],
        "labels": spec["Labels"],
        "task_template": spec["TaskTemplate"],
        "mode": spec["Mode"],
        "update_config": spec.get("UpdateConfig"),
        "rollback_config": spec.get("RollbackConfig"),
        "endpoint_spec": spec["EndpointSpec"],
    }


class Stack:
    """Makes the calls to a swarm's manager that concern one site."""

    def __init__(self, api: Any, name: str) -> None:
        self.api = api
        self.name = name
        self._labels = {plan.STACK_LABEL: name}

    def full_name(self, service_name: str) -> str:
        """The name by which Swarm knows a service."""
        return f"{self.name}_{service_name}"

    def nodes(self) -> dict[str, Node]:
        """By id."""
        return {details["ID"]: _node(details) for details in self.api.nodes()}

    def usable_node_ids(self) -> set[str]:
        return {node.id for node in self.nodes().values() if node.is_usable}

    def schedulable_node_ids(self) -> set[str]:
        return {node.id for node in self.nodes().values() if node.takes_tasks}

    def node_name(self, task: Any) -> str | None:
        """The name of the node that a task, as the engine describes it, was given to."""
        node = self.nodes().get(task.get("NodeID"))
        return node.name if node else None

    def services(self) -> dict[str, Any]:
        """The engine's description of each service, by service name."""
        found = self.api.services(filters={"label": f"{plan.STACK_LABEL}={self.name}"})
        return {each["Spec"]["Name"].removeprefix(f"{self.name}_"): each for each in found}

    def history(self, service_name: str) -> list[Any]:
        """The engine's description of a service's tasks, also of those that have ended."""
        try:
            return list(self.api.tasks({"service": self.full_name(service_name)}))
        except NotFound:
            return []

    def tasks(self, service_name: str) -> list[Task]:
        """Those that run. The manager's last word on a node that is down does not count."""
        running = filter(is_running, self.history(service_name))
        nodes = self.nodes()
        tasks = []
        for details in running:
            node = nodes.get(details["NodeID"])
            if node and node.is_usable:
                tasks.append(_task(details, node))
        return sorted(tasks, key=lambda task: (task.slot or 0, task.node))

    def wanted(self, spec: Spec) -> int:
        """How many replicas a spec asks for."""
        if "Replicated" in spec["Mode"]:
            return int(spec["Mode"]["Replicated"]["Replicas"])
        return len(self.schedulable_node_ids())

    def network_id(self) -> str | None:
        name = plan.network_name(self.name)
        # The engine also lists those whose name merely contains this one.
        for network in self.api.networks(names=[name]):
            if network["Name"] == name:
                return str(network["Id"])
        return None

    def ensure_network(self) -> str:
        if network_id := self.network_id():
            return network_id
        name = plan.network_name(self.name)
        created = self.api.create_network(name, "overlay", attachable=True, labels=self._labels)
        return str(created["Id"])

    def _secret_ids(self) -> dict[str, str]:
        """Found by name, since the one that stack.yaml is given has no label."""
        return {
            secret["Spec"]["Name"]: secret["ID"]
            for secret in self.api.secrets()
            if secret["Spec"]["Name"].startswith(f"{self.name}_")
        }

    def ensure_secret(self, secret: bytes) -> Spec:
        name = plan.secret_name(self.name, secret)
        secret_id = self._secret_ids().get(name)
        if secret_id is None:
            secret_id = self.api.create_secret(name, secret, self._labels)["ID"]
        return {"SecretID": secret_id, "SecretName": name}

    def remove_unused_secrets(self) -> None:
        for secret_id in self._secret_ids().values():
            # The engine refuses while a service has it.
            with suppress(APIError):
                self.api.remove_secret(secret_id)

    def create(self, spec: Spec) -> None:
        self.api.create_service(**_sdk_arguments(spec))

    def update(self, spec: Spec) -> None:
        # An update names the version that it replaces, which Swarm itself may raise meanwhile.
        for attempt in range(1, _UPDATE_ATTEMPTS + 1):
            version = self.api.inspect_service(spec["Name"])["Version"]["Index"]
            try:
                self.api.update_service(spec["Name"], version, **_sdk_arguments(spec))
                return
            except APIError as error:
                if attempt == _UPDATE_ATTEMPTS or "out of sequence" not in engine.cause(error):
                    raise

    def remove(self, service_names: Collection[str]) -> None:
        """Returns when their replicas have ended, except on nodes that do not answer."""
        service_ids = [
            service["ID"] for name, service in self.services().items() if name in service_names
        ]
        for service_id in service_ids:
            with suppress(NotFound):
                self.api.remove_service(service_id)
        deadline = time.monotonic() + 2 * STOP_TIMEOUT_S
        while service_ids and self._still_running(service_ids) and time.monotonic() < deadline:
            time.sleep(POLL_S)

    def _still_running(self, service_ids: Collection[str]) -> bool:
        usable = self.usable_node_ids()
        return any(
            task.get("ServiceID") in service_ids
            and task.get("NodeID") in usable
            and task["Status"]["State"] in ("starting", "running")
            for task in self.api.tasks()
        )

    def remove_network(self) -> None:
        """Waits until it is gone, so that a new one can have its name.

        It stays if a user's own container is attached to it.
        """
        began = time.monotonic()
        while network_id := self.network_id():
            waited_s = time.monotonic() - began
            if waited_s >= STOP_TIMEOUT_S:
                return
            try:
                self.api.remove_network(network_id)
            except APIError as error:
                if waited_s > _NETWORK_RELEASE_S and "in use" in engine.cause(error):
                    return
            time.sleep(POLL_S)
