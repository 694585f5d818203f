"""A site that Compose starts from deploy/compose.yaml, and that `vsmgw supervise` then keeps."""

from typing import Any

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import Progress, deployment, engine, reach
from vsmgw.fleet.containers import protocol
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.image import ensure_image
from vsmgw.fleet.local import container_plan as plan
from vsmgw.fleet.local import control
from vsmgw.fleet.local.containers import DockerOrchestrator, DockerRuntime
from vsmgw.fleet.local.runtime import AdditionsOf, Runtime
from vsmgw.site import CONCENTRATOR, Site, digests
from vsmgw.site.backend import open_backend
from vsmgw.site.registry import service_name_of

KIND = "compose"


class ComposeRuntime(DockerRuntime):
    """Works with the containers that Compose made, and copies one where a new one is needed."""

    kind = KIND
    is_started_by_others = True

    def prepare(self, progress: Progress) -> None:
        """Compose has made the networks."""

    def _recreate(self, identity: str, old_details: Any | None, image: str | None) -> str:
        service_name = service_name_of(identity)
        name = self._name(service_name)
        if old_details is None:
            raise VsmgwError(f"there is no container {name}: run `docker compose up`")
        self._remove(name, log_as=service_name)

        host_config = old_details["HostConfig"]
        config = {**old_details["Config"], "HostConfig": host_config, "Hostname": ""}
        config["Image"] = image or config["Image"]
        container_id: str = self._api.create_container_from_config(config, name)["Id"]
        # The engine has put it on its first network, but without its names there.
        self._api.disconnect_container_from_network(container_id, host_config["NetworkMode"])
        for network, endpoint in old_details["NetworkSettings"]["Networks"].items():
            self._api.connect_container_to_network(
                container_id, network, aliases=endpoint["Aliases"]
            )
        return container_id


class ComposeOrchestrator(DockerOrchestrator):
    """Looks after a site that Compose has started."""

    _HOW_TO_APPLY = "run `vsmgw compose-env`, `docker compose up` and `vsmgw supervise --detach`"

    def _open_runtime(self, image: str | None, additions: AdditionsOf) -> Runtime:
        return ComposeRuntime(self.site, image, additions)


def variables(site: Site, image: str | None, progress: Progress) -> dict[str, object]:
    """Prepare a site for deploy/compose.yaml, and give that file's variables."""
    if "'" in str(site.root) or "\n" in str(site.root):
        raise InputError("Compose cannot be given a path with a quote or a line break")
    backend = open_backend(site)
    backend.prepare_mounted_access()
    reach.check(site)
    if problem := engine.mount_problem():
        raise InputError(f"{problem}; try `vsmgw up --runtime process`")
    if image is None:
        with engine.connect() as client:
            image = ensure_image(client, progress)
    registry = site.registry()
    name = plan.site_name(site, registry)
    values: dict[str, object] = {
        "COMPOSE_PROJECT_NAME": name,
        "VSMGW_NAME": name,
        "VSMGW_SITE": site.root,
        "VSMGW_IMAGE": image,
        "VSMGW_USER": str(plan.user(site)),
        "VSMGW_MEMORY": f"{site.config.containers.memory_mb}m",
        "VSMGW_SETTINGS": digests.of_service(site.config),
        "VSMGW_CONTAINER_SETTINGS": digests.of_container(site.config),
        "VSMGW_WAN_PORT": site.address(registry, CONCENTRATOR, "wan").port,
    }
    if backend.credentials_folder:
        values["VSMGW_STORE"] = backend.credentials_folder
    for identity in (*registry.hosts, CONCENTRATOR):
        plan.hand_over(site, *plan.private_folders(site, identity))
        for interface, address in site.listeners(registry, identity).items():
            published = f"{address}:{address.port}/{protocol(interface)}"
            values[f"VSMGW_{identity}_{interface}".upper()] = published
    if deployment.read(site).kind != KIND:
        control.dismiss_supervisor(site)
    deployment.remember(site, Deployment(KIND, image))
    return values
