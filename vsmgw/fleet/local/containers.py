"""Runs services in containers on this machine, through the Docker SDK.

A container is named after the site and its service: `<site>-h1`, and `<site>-h1-next` for a
standby. A standby must take over the addresses and published ports of the container before it.
So with warm or migrating rejuvenation those belong to an idle container, the address holder
`<site>-h1-address`, whose network both share.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from docker.errors import APIError, NotFound
from docker.types import LogConfig, Mount

from vsmgw.errors import InputError
from vsmgw.fleet import STOP_TIMEOUT_S, Progress, engine, reach
from vsmgw.fleet.containers import LOG_OPTIONS, protocol
from vsmgw.fleet.engine import engine_call, engine_problem
from vsmgw.fleet.image import ensure_image
from vsmgw.fleet.local import container_plan as plan
from vsmgw.fleet.local import log_files
from vsmgw.fleet.local.orchestrator import LocalOrchestrator
from vsmgw.fleet.local.runtime import Additions, AdditionsOf, Runtime, arguments
from vsmgw.fleet.services import identities
from vsmgw.site import Site, digests
from vsmgw.site.backend import open_backend
from vsmgw.site.registry import service_name_of

SITE_LABEL = "vsmgw.site"
# A digest of the settings that a container was made with.
_SETTINGS_LABEL = "vsmgw.container-settings"
_KEPT_LOG_LINES = 1000
_HARDENED = {"read_only": True, "cap_drop": ["ALL"], "security_opt": ["no-new-privileges"]}


def _runs(details: Any) -> bool:
    # Docker also calls a container running while its restart policy waits between two crashes.
    return bool(details["State"]["Running"] and not details["State"]["Restarting"])


def _check_image(client: Any, image: str) -> None:
    if engine.find(client, image) is None:
        raise InputError(f"the Docker engine has no image {image!r}")


class Container:
    """A container that runs a service."""

    def __init__(self, api: Any, container_id: str, name: str) -> None:
        self._api = api
        self.id = container_id
        self.label = name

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


class DockerRuntime(Runtime):
    """Makes a site's networks and containers as container_plan.py describes them."""

    kind = "docker"
    opens_privileged_ports = True
    is_started_by_others = False

    @engine_call
    def __init__(self, site: Site, image: str | None, additions: AdditionsOf) -> None:
        self.image = image
        self._site = site
        self._additions = additions
        self._client = engine.open_client()
        self._api = self._client.api
        self._site_name = plan.site_name(site, site.registry())
        self._labels = {SITE_LABEL: self._site_name}
        self._of_this_site = {"label": f"{SITE_LABEL}={self._site_name}"}
        self.network_prefix = self._site_name

    def _name(self, suffix: str) -> str:
        """The name of one of the site's networks or containers."""
        return f"{self._site_name}-{suffix}"

    def _standby_name(self, service_name: str) -> str:
        return self._name(f"{service_name}-next")

    def _holder_name(self, service_name: str) -> str:
        return self._name(f"{service_name}-address")

    def _inspect(self, name: str) -> Any | None:
        try:
            return self._api.inspect_container(name)
        except NotFound:
            return None

    @engine_call
    def prepare(self, progress: Progress) -> None:
        open_backend(self._site).prepare_mounted_access()
        self.image = self.image or ensure_image(self._client, progress)
        _check_image(self._client, self.image)
        present = {network["Name"] for network in self._api.networks(filters=self._of_this_site)}
        for network in plan.NETWORKS:
            if self._name(network) not in present:
                self._create_network(network)

    def _create_network(self, network: str) -> None:
        is_edge = network == plan.EDGE
        options = {"com.docker.network.bridge.enable_icc": "false"} if is_edge else {}
        self._api.create_network(
            self._name(network), options=options, internal=not is_edge, labels=self._labels
        )

    @engine_call
    def find(self, service_name: str) -> Container | None:
        name = self._name(service_name)
        details = self._inspect(name)
        return Container(self._api, details["Id"], name) if details else None

    @engine_call
    def difference(self, service_name: str) -> str | None:
        details = self._inspect(self._name(service_name))
        if details is None:
            return None
        image = details["Config"]["Image"]
        if self.image not in (None, image):
            # A roll-out is under way, or was cut off.
            return f"it runs the image {image}, and the site's is {self.image}"
        holder = self._inspect(self._holder_name(service_name))
        for each in filter(None, (details, holder)):
            made_with = each["Config"]["Labels"].get(_SETTINGS_LABEL)
            if made_with and made_with != digests.of_container(self._site.config):
                return "its container was made with other settings than vsmgw.toml now has"
        return None

    @engine_call
    def start(self, identity: str, *, fresh: bool = False, image: str | None = None) -> Container:
        service_name = service_name_of(identity)
        name = self._name(service_name)
        details = self._inspect(name)
        if details and _runs(details):
            return Container(self._api, details["Id"], name)
        if details and details["State"]["Restarting"]:
            Container(self._api, details["Id"], name).stop(0)

        if details and not fresh:
            container_id = details["Id"]
            if details["HostConfig"]["NetworkMode"].startswith("container:"):
                self._start_holder(service_name)
        else:
            container_id = self._recreate(identity, details, image or self.image)
        self._api.start(container_id)
        return Container(self._api, container_id, name)

    def _recreate(self, identity: str, old_details: Any | None, image: str | None) -> str:
        """Replace the service's container, if it has one, by a new one. Returns its id."""
        service_name = service_name_of(identity)
        self._remove(self._name(service_name), log_as=service_name)
        return self._create_service(identity, image, standby=False)

    @engine_call
    def start_standby(self, identity: str, image: str | None = None) -> Container:
        service_name = service_name_of(identity)
        if self._inspect(self._holder_name(service_name)) is None:
            raise InputError(
                "these containers can only be rejuvenated cold: set strategy in [rejuvenation] "
                "of vsmgw.toml, then run `vsmgw down` and `vsmgw up`"
            )
        self.discard_standby(service_name)
        container_id = self._create_service(identity, image or self.image, standby=True)
        self._api.start(container_id)
        return Container(self._api, container_id, self._name(service_name))

    def _create_service(self, identity: str, image: str | None, *, standby: bool) -> str:
        site = self._site
        service_name = service_name_of(identity)
        name = self._standby_name(service_name) if standby else self._name(service_name)
        additions = self._additions(service_name)
        plan.hand_over(site, *plan.private_folders(site, identity), *additions.writable)
        memory = f"{site.config.containers.memory_mb}m"
        host_config = {
            "mounts": self._mounts(identity, additions),
            "tmpfs": {"/tmp": "size=64m,mode=1777"},
            "mem_limit": memory,
            "memswap_limit": memory,
            "log_config": LogConfig(type="json-file", config=LOG_OPTIONS),
        }
        environment = plan.environment(site, site.registry(), service_name)
        config = {
            "image": image,
            "command": arguments(plan.ROOT, identity, standby=standby),
            "environment": environment | additions.environment,
            "stop_timeout": STOP_TIMEOUT_S,
        }
        takes_standbys = site.config.rejuvenation.strategy != "cold"
        if takes_standbys or self._inspect(self._holder_name(service_name)):
            host_config["network_mode"] = f"container:{self._start_holder(service_name)}"
            return self._create(name, host_config, config)
        return self._create_with_addresses(name, service_name, host_config, config)

    def _mounts(self, identity: str, additions: Additions) -> list[Mount]:
        mounts = [
            Mount(str(mount.target), str(mount.source), "bind", mount.read_only)
            for mount in plan.mounts(self._site, identity)
        ]
        for path in additions.readable:
            mounts.append(Mount(str(path), str(path), "bind", read_only=True))
        for path in additions.writable:
            mounts.append(Mount(str(path), str(path), "bind", read_only=False))
        return mounts

    def _start_holder(self, service_name: str) -> str:
        """Start the service's address holder, which is made if need be. Returns its id.

        It has the site's proven image, since it outlasts a rollback.
        """
        name = self._holder_name(service_name)
        if details := self._inspect(name):
            holder_id: str = details["Id"]
        else:
            config = {"image": self.image, "entrypoint": ["sleep", "infinity"]}
            holder_id = self._create_with_addresses(
                name, service_name, {"mem_limit": "16m"}, config
            )
        self._api.start(holder_id)
        return holder_id

    def _create_with_addresses(
        self, name: str, service_name: str, host_config: dict[str, Any], config: dict[str, Any]
    ) -> str:
        """Make a container that has the service's published ports and its names on each network."""
        registry = self._site.registry()
        listeners = self._site.listeners(registry, identities(registry)[service_name])
        ports = []
        bindings = {}
        for interface, address in listeners.items():
            ports.append((address.port, protocol(interface)))
            bindings[f"{address.port}/{protocol(interface)}"] = (address.host, address.port)

        # The engine makes a container on one network. The others are connected afterwards.
        aliases = plan.aliases(service_name)
        edge = self._name(plan.EDGE)
        on_edge = self._api.create_endpoint_config(aliases=aliases.pop(plan.EDGE))
        networking = self._api.create_networking_config({edge: on_edge})
        container_id = self._create(
            name,
            {**host_config, "port_bindings": bindings, "network_mode": edge},
            {**config, "ports": ports, "networking_config": networking},
        )
        try:
            for network, names in aliases.items():
                self._api.connect_container_to_network(
                    container_id, self._name(network), aliases=names
                )
        except BaseException:
            self._api.remove_container(container_id, force=True)
            raise
        return container_id

    def _create(self, name: str, host_config: dict[str, Any], config: dict[str, Any]) -> str:
        created = self._api.create_container(
            name=name,
            user=str(plan.user(self._site)),
            labels={**self._labels, _SETTINGS_LABEL: digests.of_container(self._site.config)},
            host_config=self._api.create_host_config(**_HARDENED, **host_config),
            use_config_proxy=False,
            **config,
        )
        return str(created["Id"])

    @engine_call
    def promote(self, service_name: str) -> None:
        self._remove(self._name(service_name), log_as=service_name)
        self._api.rename(self._standby_name(service_name), self._name(service_name))

    def _remove(self, name: str, log_as: str | None = None) -> None:
        """With `log_as`, the end of the container's log is kept in that service's log file."""
        if log_as is not None:
            # Not every log driver can give the log back, and the disk may be full.
            with suppress(APIError, OSError):
                path = log_files.path_of(self._site, log_as)
                with log_files.open_to_append(path) as log:
                    log.write(self._api.logs(name, tail=_KEPT_LOG_LINES))
        with suppress(NotFound):
            self._api.remove_container(name, force=True, v=True)

    @engine_call
    def discard_standby(self, service_name: str) -> None:
        self._remove(self._standby_name(service_name), log_as=service_name)

    @engine_call
    def remove(self, service_name: str) -> None:
        self.discard_standby(service_name)
        if container := self.find(service_name):
            container.stop()
        self._remove(self._name(service_name), log_as=service_name)
        self._remove(self._holder_name(service_name))

    @engine_call
    def remove_all(self) -> None:
        for container in self._api.containers(all=True, filters=self._of_this_site):
            self._remove(container["Id"])
        for network in self._api.networks(filters=self._of_this_site):
            # A user's own container may still be attached.
            for attached in self._api.inspect_network(network["Id"])["Containers"]:
                self._api.disconnect_container_from_network(attached, network["Id"], force=True)
            self._api.remove_network(network["Id"])

    @engine_call
    def logs(self, service_name: str, tail: int | None, *, follow: bool = False) -> Iterator[bytes]:
        container = self.find(service_name)
        if container is None:
            return log_files.lines(log_files.path_of(self._site, service_name), tail)
        lines: Iterator[bytes] = self._api.logs(
            container.id, stream=True, follow=follow, tail="all" if tail is None else tail
        )
        return lines

    @engine_call
    def held_ports(self, service_name: str) -> set[str] | None:
        holder = self._inspect(self._holder_name(service_name))
        details = holder or self._inspect(self._name(service_name))
        if not details or not details["State"]["Running"]:
            return set()
        # Each is published under its own number.
        return set(details["HostConfig"]["PortBindings"] or ())

    @engine_call
    def direct_hosts(self, service_name: str) -> tuple[str | None, str]:
        edge = self._name(plan.EDGE)
        holder = self._inspect(self._holder_name(service_name))
        details = holder or self._inspect(self._name(service_name))
        own = details["NetworkSettings"]["Networks"][edge]["IPAddress"] if details else None
        machine = self._api.inspect_network(edge)["IPAM"]["Config"][0]["Gateway"]
        if engine.is_desktop(self._api.info()):
            own = None
        return own or None, machine


class DockerOrchestrator(LocalOrchestrator):
    """Runs each service in a container of its own."""

    def _open_runtime(self, image: str | None, additions: AdditionsOf) -> Runtime:
        return DockerRuntime(self.site, image, additions)

    @engine_call
    def _check_new_image(self, image: str) -> None:
        open_backend(self.site).prepare_mounted_access()
        with engine.connect() as client:
            _check_image(client, image)

    @classmethod
    def check(cls, site: Site, image: str | None) -> None:
        open_backend(site).prepare_mounted_access()
        reach.check(site)
        super().check(site, image)

    def _site_alarms(self) -> list[str]:
        return [*super()._site_alarms(), *reach.problems(self.site)]

    @classmethod
    def is_gone(cls) -> bool:
        return engine_problem() is not None
