"""Prepares a site for deploy/compose.yaml or deploy/stack.yaml, and gives their variables."""

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.fleet import runtime
from vsmgw.fleet.fleet import store_path
from vsmgw.fleet.image import engine, ensure_image
from vsmgw.fleet.local import container_plan
from vsmgw.fleet.runtime import Kind, Progress
from vsmgw.fleet.swarm import SwarmRuntime, plan
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.storage.sqlite.database import lock_path

_SERVICES = ("h1", CONCENTRATOR)


def _check(site: Site, kind: Kind) -> None:
    if list(site.registry().hosts) != ["h1"]:
        file = "stack" if kind == "swarm" else "Compose"
        raise InputError(f"the {file} file runs one host, h1; use `vsmgw up` for this site")
    stores = [lock_path(store_path(site, service)) for service in _SERVICES]
    before = runtime.deployment(site).kind
    if before != kind and (before == "swarm" or any(map(files.is_locked, stores))):
        raise InputError("the site is running: run `vsmgw down` first")


def for_compose(site: Site, image: str | None, progress: Progress) -> dict[str, object]:
    _check(site, "compose")
    if any(c in str(site.root) for c in "'\n"):
        raise InputError("Compose cannot be given a path with a quote or a line break")
    container_plan.check_mounted_access(site)
    if image is None:
        with engine.connect() as client:
            image = ensure_image(client, progress)
    registry = site.registry()
    name = container_plan.site_name(site, registry)
    variables: dict[str, object] = {
        "COMPOSE_PROJECT_NAME": name,
        "VSMGW_NAME": name,
        "VSMGW_SITE": site.root,
        "VSMGW_IMAGE": image,
        "VSMGW_USER": "{}:{}".format(*container_plan.user(site)),
        "VSMGW_MEMORY": f"{site.config.containers.memory_mb}m",
        "VSMGW_WAN_PORT": site.address(registry, CONCENTRATOR, "wan").port,
    }
    if site.on_postgres:
        variables["VSMGW_STORE"] = site.store
    for service in _SERVICES:
        container_plan.hand_over(site, *container_plan.private_folders(site, service))
        for interface, address in site.listeners(registry, service).items():
            published = f"{address}:{address.port}/{container_plan.protocol(interface)}"
            variables[f"VSMGW_{service}_{interface}".upper()] = published
    runtime.remember(site, runtime.Deployment("compose", image))
    return variables


def for_stack(site: Site, image: str | None, progress: Progress) -> dict[str, object]:
    plan.check_site(site)
    _check(site, "swarm")
    config = site.config
    if config.swarm.routing_mesh:
        raise InputError("the stack file has a door; use `vsmgw up` for routing_mesh")
    swarm = SwarmRuntime(site, image)
    swarm.prepare(progress)
    registry = site.registry()
    variables: dict[str, object] = {
        "VSMGW_NAME": swarm.name,
        "VSMGW_IMAGE": swarm.image,
        "VSMGW_SECRET": swarm.secret()["SecretName"],
        "VSMGW_SETTINGS": plan.settings_digest(site),
        "VSMGW_REPLICAS": config.swarm.replicas,
        "VSMGW_CONCENTRATORS": config.swarm.concentrators,
        "VSMGW_CPUS": f"{config.swarm.cpus:.3f}",
        "VSMGW_MEMORY": f"{config.containers.memory_mb}m",
        "VSMGW_START": f"{plan.start_s(site)}s",
    }
    for service in _SERVICES:
        variables[f"VSMGW_{service}_ROUTE".upper()] = plan.route(site, registry, service)
        for interface, address in site.listeners(registry, service).items():
            variables[f"VSMGW_{service}_{interface}_PORT".upper()] = address.port
    runtime.remember(site, runtime.Deployment("swarm", swarm.image))
    return variables
