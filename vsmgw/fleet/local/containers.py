"""Runs services in containers, through the Docker SDK."""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

import docker
import requests
from docker.errors import APIError, DockerException, NotFound
from docker.types import LogConfig, Mount

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import runtime
from vsmgw.fleet.image import engine, ensure_image
from vsmgw.fleet.local import container_plan as plan
from vsmgw.fleet.local.processes import file_lines
from vsmgw.fleet.runtime import STOP_TIMEOUT_S, Kind, Progress
from vsmgw.site import Site
from vsmgw.site.registry import service_name_of

P = ParamSpec("P")
T = TypeVar("T")

SITE_LABEL = "vsmgw.site"
ENGINE_ERRORS = (DockerException, requests.RequestException)
_KEPT_LOG_LINES = 1000
_HARDENED = {"read_only": True, "cap_drop": ["ALL"], "security_opt": ["no-new-privileges"]}


def engine_problem() -> str | None:
    try:
        client = docker.from_env(timeout=5)
        try:
            client.ping()
        finally:
            client.close()
    except ENGINE_ERRORS as error:
        return f"no Docker engine answers ({engine.cause(error)})"
    return None


def engine_call(method: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return method(*args, **kwargs)
        except ENGINE_ERRORS as error:
            raise VsmgwError(f"Docker: {engine.cause(error)}") from None

    return call


def _runs(details: Any) -> bool:
    # Docker also calls a container running while its restart policy waits between two crashes.
    return bool(details["State"]["Running"] and not details["State"]["Restarting"])


class Container:
    def __init__(self, api: Any, id: str, name: str) -> None:
        self._api, self.id, self.label = api, id, name

    @engine_call
    def alive(self) -> bool:
        try:
            return _runs(self._api.inspect_container(self.id))
        except NotFound:
            return False

    @engine_call
    def send(self, signal_number: int) -> None:
        try:
            self._api.kill(self.id, int(signal_number))
        except APIError:
            if self.alive():
                raise

    @engine_call
    def stop(self, timeout_s: float = STOP_TIMEOUT_S) -> None:
        with suppress(NotFound):
            self._api.stop(self.id, round(timeout_s))


class DockerRuntime:
    """With warm or migrating rejuvenation, an idle container holds each seat's addresses and
    ports, so that a successor can run beside the service and take them over."""

    @engine_call
    def __init__(self, site: Site, kind: Kind, image: str | None) -> None:
        self.kind, self.image = kind, image
        self.additions: Callable[[str], runtime.Additions] = runtime.no_additions
        self._site, self._client = site, docker.from_env(timeout=600, max_pool_size=32)
        self._api = self._client.api
        self.name = plan.site_name(site, site.registry())

    def _inspect(self, suffix: str) -> Any | None:
        try:
            return self._api.inspect_container(f"{self.name}-{suffix}")
        except NotFound:
            return None

    def _container(self, details: Any) -> Container:
        return Container(self._api, details["Id"], details["Name"].lstrip("/"))

    @engine_call
    def prepare(self, progress: Progress) -> None:
        plan.check_mounted_access(self._site)
        self.image = self.image or ensure_image(self._client, progress)
        if engine.find(self._client, self.image) is None:
            raise InputError(f"the Docker engine has no image {self.image!r}")
        if self.kind == "compose":
            return
        present = {each["Name"] for each in self._api.networks(filters=self._mine())}
        for network in plan.NETWORKS:
            if (name := f"{self.name}-{network}") not in present:
                edge = network == plan.EDGE
                options = {"com.docker.network.bridge.enable_icc": "false"} if edge else {}
                labels = {SITE_LABEL: self.name}
                self._api.create_network(name, options=options, internal=not edge, labels=labels)

    def _mine(self) -> dict[str, str]:
        return {"label": f"{SITE_LABEL}={self.name}"}

    @engine_call
    def find(self, service_name: str) -> Container | None:
        details = self._inspect(service_name)
        return details and self._container(details)

    def _create(
        self, suffix: str, service_name: str, holder: str | None, host: Any, **config: Any
    ) -> str:
        """With a holder it shares that one's network. Otherwise it gets the seat's addresses."""
        endpoints: dict[str, Any] = {}
        if holder is None:
            registry = self._site.registry()
            listeners = self._site.listeners(
                registry, runtime.service_names(registry)[service_name]
            )
            ports = {(each.port, plan.protocol(name)): each for name, each in listeners.items()}
            host["port_bindings"] = {"{}/{}".format(*key): tuple(at) for key, at in ports.items()}
            config["ports"] = list(ports)
            endpoints = {
                f"{self.name}-{net}": names for net, names in plan.aliases(service_name).items()
            }
            first = next(iter(endpoints))
            endpoint = self._api.create_endpoint_config(aliases=endpoints.pop(first))
            config["networking_config"] = self._api.create_networking_config({first: endpoint})
        host["network_mode"] = first if holder is None else f"container:{holder}"
        id: str = self._api.create_container(
            self.image,
            name=f"{self.name}-{suffix}",
            user="{}:{}".format(*plan.user(self._site)),
            labels={SITE_LABEL: self.name},
            host_config=self._api.create_host_config(**_HARDENED, **host),
            use_config_proxy=False,
            **config,
        )["Id"]
        try:
            for network, names in endpoints.items():
                self._api.connect_container_to_network(id, network, aliases=names)
        except BaseException:
            self._api.remove_container(id, force=True)
            raise
        return id

    def _holder(self, service_name: str) -> str:
        if details := self._inspect(f"{service_name}-address"):
            id: str = details["Id"]
        else:
            host = {"mem_limit": "16m"}
            id = self._create(
                f"{service_name}-address",
                service_name,
                None,
                host,
                entrypoint=["sleep", "infinity"],
            )
        self._api.start(id)
        return id

    def _create_service(self, service: str, *, standby: bool) -> str:
        site, service_name = self._site, service_name_of(service)
        additions = self.additions(service_name)
        plan.hand_over(site, *plan.private_folders(site, service), *additions.writable)
        mounts = [*plan.mounts(site, service)]
        extra = [(path, path, True) for path in additions.readable]
        extra += [(path, path, False) for path in additions.writable]
        memory = f"{site.config.containers.memory_mb}m"
        host = {
            "mounts": [Mount(str(to), str(path), "bind", ro) for path, to, ro in (*mounts, *extra)],
            "tmpfs": {"/tmp": "size=64m,mode=1777"},
            "mem_limit": memory,
            "memswap_limit": memory,
            "log_config": LogConfig(type="json-file", config={"max-size": "10m", "max-file": "2"}),
        }
        shared = site.config.rejuvenation.strategy != "cold" or self._inspect(
            f"{service_name}-address"
        )
        return self._create(
            f"{service_name}-next" if standby else service_name,
            service_name,
            self._holder(service_name) if shared else None,
            host,
            command=runtime.arguments(plan.ROOT, service, standby=standby),
            environment=plan.environment(site, site.registry(), service_name)
            | additions.environment,
            stop_timeout=STOP_TIMEOUT_S,
        )

    def _clone(self, service_name: str, details: Any) -> str:
        """Compose's container is made anew as Compose made it."""
        self._remove(service_name, log_as=service_name)
        config = {**details["Config"], "HostConfig": details["HostConfig"], "Hostname": ""}
        config["Image"] = self.image or config["Image"]
        id: str = self._api.create_container_from_config(config, f"{self.name}-{service_name}")[
            "Id"
        ]
        self._api.disconnect_container_from_network(id, details["HostConfig"]["NetworkMode"])
        for network, endpoint in details["NetworkSettings"]["Networks"].items():
            self._api.connect_container_to_network(id, network, aliases=endpoint["Aliases"])
        return id

    @engine_call
    def start(self, service: str, *, fresh: bool = False) -> Container:
        service_name = service_name_of(service)
        details = self._inspect(service_name)
        if details and _runs(details):
            return self._container(details)
        if details and details["State"]["Restarting"]:
            self._container(details).stop(0)
        if details and not fresh:
            id = details["Id"]
            if details["HostConfig"]["NetworkMode"].startswith("container:"):
                self._holder(service_name)
        elif self.kind != "compose":
            self._remove(service_name, log_as=service_name)
            id = self._create_service(service, standby=False)
        elif details:
            id = self._clone(service_name, details)
        else:
            raise VsmgwError(
                f"there is no container {self.name}-{service_name}: run `docker compose up`"
            )
        self._api.start(id)
        return Container(self._api, id, f"{self.name}-{service_name}")

    @engine_call
    def start_standby(self, service: str) -> Container:
        service_name = service_name_of(service)
        if self._inspect(f"{service_name}-address") is None:
            raise InputError(
                "these containers can only be rejuvenated cold: set strategy in [rejuvenation] "
                "of vsmgw.toml, then run `vsmgw down` and `vsmgw up`"
            )
        self.discard_standby(service_name)
        self._api.start(id := self._create_service(service, standby=True))
        return Container(self._api, id, f"{self.name}-{service_name}")

    @engine_call
    def promote(self, service_name: str) -> None:
        self._remove(service_name, log_as=service_name)
        self._api.rename(f"{self.name}-{service_name}-next", f"{self.name}-{service_name}")

    def _remove(self, suffix: str, log_as: str | None = None) -> None:
        with suppress(NotFound):
            name = f"{self.name}-{suffix}"
            if log_as is not None:
                # Its last words outlive it. Not every log driver can give them.
                runtime.rotate_log(path := runtime.log_file(self._site, log_as))
                with suppress(APIError, OSError), path.open("ab") as log:
                    log.write(self._api.logs(name, tail=_KEPT_LOG_LINES))
            self._api.remove_container(name, force=True, v=True)

    @engine_call
    def discard_standby(self, service_name: str) -> None:
        self._remove(f"{service_name}-next", log_as=service_name)

    @engine_call
    def remove(self, service_name: str) -> None:
        self.discard_standby(service_name)
        if found := self.find(service_name):
            found.stop()
        self._remove(service_name, log_as=service_name)
        self._remove(f"{service_name}-address")

    @engine_call
    def remove_all(self) -> None:
        for container in self._api.containers(all=True, filters=self._mine()):
            with suppress(NotFound):
                self._api.remove_container(container["Id"], force=True, v=True)
        for network in self._api.networks(filters=self._mine()):
            # A user's own container may still be attached.
            for guest in self._api.inspect_network(network["Id"])["Containers"]:
                self._api.disconnect_container_from_network(guest, network["Id"], force=True)
            self._api.remove_network(network["Id"])

    @engine_call
    def logs(self, service_name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        if (details := self._inspect(service_name)) is None:
            return file_lines(runtime.log_file(self._site, service_name), tail)
        count = "all" if tail is None else tail
        lines: Iterator[bytes] = self._api.logs(
            details["Id"], stream=True, follow=follow, tail=count
        )
        return lines

    @engine_call
    def direct_hosts(self, service_name: str) -> tuple[str | None, str]:
        edge = f"{self.name}-{plan.EDGE}"
        details = self._inspect(f"{service_name}-address") or self._inspect(service_name)
        own = details and details["NetworkSettings"]["Networks"][edge]["IPAddress"]
        return own or None, self._api.inspect_network(edge)["IPAM"]["Config"][0]["Gateway"]
