"""One site's services, network and secret in a swarm: finds, makes and removes them."""

import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import docker
from docker.errors import APIError, NotFound

from vsmgw.errors import InputError
from vsmgw.fleet.image import engine
from vsmgw.fleet.local.containers import ENGINE_ERRORS
from vsmgw.fleet.runtime import STOP_TIMEOUT_S
from vsmgw.fleet.swarm import plan
from vsmgw.fleet.swarm.plan import Spec

POLL_S = 0.2
# A network that is still in use this long after its services have gone has a guest.
_GUEST_S = 3
# Docker 20.10, which can drop a service's capabilities.
_API_VERSION = (1, 41)


class Node(NamedTuple):
    """`usable` is false for one that is down or drained, and `open` for a paused one too."""

    id: str
    name: str
    address: str
    usable: bool
    open: bool


class Task(NamedTuple):
    """A running replica. A door has no slot."""

    id: str
    slot: int | None
    node_id: str
    node: str
    address: str
    container_id: str
    image: str


def connect_to_manager() -> Any:
    try:
        client = docker.from_env(timeout=600, max_pool_size=32)
        swarm = client.info().get("Swarm") or {}
    except ENGINE_ERRORS as error:
        raise InputError(
            f"no Docker engine answers ({engine.cause(error)}): set DOCKER_HOST to a manager"
        ) from None
    if not swarm.get("ControlAvailable"):
        raise InputError(
            "the Docker engine is not a swarm's manager: "
            "set DOCKER_HOST to one, or make it one with `docker swarm init`"
        )
    if tuple(map(int, client.api.api_version.split("."))) < _API_VERSION:
        raise InputError("the swarm needs Docker 20.10 or newer")
    return client


def _node(found: Any) -> Node:
    address = found["Status"].get("Addr") or "0.0.0.0"
    if address == "0.0.0.0" and "ManagerStatus" in found:
        address = found["ManagerStatus"]["Addr"].rpartition(":")[0].strip("[]")
    availability = found["Spec"]["Availability"]
    usable = found["Status"]["State"] == "ready" and availability != "drain"
    name = found["Description"].get("Hostname", found["ID"])
    return Node(found["ID"], name, address, usable, usable and availability == "active")


def is_running(task: Any) -> bool:
    return bool(task["DesiredState"] == task["Status"]["State"] == "running")


def image_of(template: Spec) -> str:
    image: str = template["ContainerSpec"]["Image"]
    return image


class Stack:
    def __init__(self, api: Any, name: str) -> None:
        self.api, self.name = api, name
        self._mine = {"label": f"{plan.STACK_LABEL}={name}"}

    def nodes(self) -> dict[str, Node]:
        return {each["ID"]: _node(each) for each in self.api.nodes()}

    def services(self) -> dict[str, Any]:
        """By seat."""
        found = self.api.services(filters=self._mine)
        return {each["Spec"]["Name"].removeprefix(f"{self.name}_"): each for each in found}

    def history(self, service_name: str) -> list[Any]:
        """Its tasks, also those that have ended."""
        try:
            return list(self.api.tasks({"service": f"{self.name}_{service_name}"}))
        except NotFound:
            return []

    def tasks(self, service_name: str) -> list[Task]:
        running, nodes = filter(is_running, self.history(service_name)), self.nodes()
        tasks = [
            Task(
                *(each["ID"], each.get("Slot"), node.id, node.name, node.address),
                each["Status"]["ContainerStatus"]["ContainerID"],
                image_of(each["Spec"]),
            )
            for each in running
            if (node := nodes.get(each["NodeID"])) and node.usable
        ]
        return sorted(tasks, key=lambda task: (task.slot or 0, task.node))

    def wanted(self, spec: Spec) -> int:
        if "Replicated" in spec["Mode"]:
            return int(spec["Mode"]["Replicated"]["Replicas"])
        return sum(node.open for node in self.nodes().values())

    def network_id(self) -> str | None:
        name = plan.network_name(self.name)
        return next((n["Id"] for n in self.api.networks(names=[name]) if n["Name"] == name), None)

    def ensure_network(self) -> str:
        name, labels = plan.network_name(self.name), {plan.STACK_LABEL: self.name}
        return self.network_id() or str(
            self.api.create_network(name, "overlay", attachable=True, labels=labels)["Id"]
        )

    def _secrets(self) -> dict[str, str]:
        """By name, since the one that stack.yaml is given has no label."""
        named = {each["Spec"]["Name"]: each["ID"] for each in self.api.secrets()}
        return {name: id for name, id in named.items() if name.startswith(f"{self.name}_")}

    def ensure_secret(self, secret: bytes) -> Spec:
        name = plan.secret_name(self.name, secret)
        if (id := self._secrets().get(name)) is None:
            id = self.api.create_secret(name, secret, {plan.STACK_LABEL: self.name})["ID"]
        return {"SecretID": id, "SecretName": name}

    def remove_unused_secrets(self) -> None:
        for id in self._secrets().values():
            # The engine refuses while a service has it.
            with suppress(APIError):
                self.api.remove_secret(id)

    def _parts(self, spec: Spec) -> dict[str, Any]:
        return {
            "name": spec["Name"],
            "labels": spec["Labels"],
            "task_template": spec["TaskTemplate"],
            "mode": spec["Mode"],
            "update_config": spec.get("UpdateConfig"),
            "rollback_config": spec.get("RollbackConfig"),
            "endpoint_spec": spec["EndpointSpec"],
        }

    def create(self, spec: Spec) -> None:
        self.api.create_service(**self._parts(spec))

    def update(self, spec: Spec) -> None:
        # Swarm's own notes on an update raise the version too.
        for tries_left in reversed(range(5)):
            version = self.api.inspect_service(spec["Name"])["Version"]["Index"]
            try:
                self.api.update_service(spec["Name"], version, **self._parts(spec))
                return
            except APIError as error:
                if not tries_left or "out of sequence" not in engine.cause(error):
                    raise

    def remove(self, service_names: Collection[str]) -> None:
        """Returns when their replicas have ended, except on nodes that do not answer."""
        ids = [
            each["ID"]
            for service_name, each in self.services().items()
            if service_name in service_names
        ]
        for id in ids:
            with suppress(NotFound):
                self.api.remove_service(id)
        deadline = time.monotonic() + 2 * STOP_TIMEOUT_S
        while ids and self._still_running(ids) and time.monotonic() < deadline:
            time.sleep(POLL_S)

    def _still_running(self, service_ids: Sequence[str]) -> bool:
        usable = {node.id for node in self.nodes().values() if node.usable}
        return any(
            each.get("ServiceID") in service_ids
            and each.get("NodeID") in usable
            and each["Status"]["State"] in ("starting", "running")
            for each in self.api.tasks()
        )

    def remove_network(self) -> None:
        """Waits until it is gone, so that a new one can have its name. It stays for a guest."""
        began = time.monotonic()
        while (id := self.network_id()) and (waited_s := time.monotonic() - began) < STOP_TIMEOUT_S:
            try:
                self.api.remove_network(id)
            except APIError as error:
                if waited_s > _GUEST_S and "in use" in engine.cause(error):
                    return
            time.sleep(POLL_S)
