"""The variables of deploy/stack.yaml, for those who deploy with `docker stack`."""

from vsmgw.errors import InputError
from vsmgw.fleet import Progress, deployment
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.swarm import plan
from vsmgw.fleet.swarm.orchestrator import SwarmOrchestrator
from vsmgw.site import CONCENTRATOR, Site


def variables(site: Site, image: str | None, progress: Progress) -> dict[str, object]:
    """Prepare a site for the file, which includes making its secrets, and give the variables."""
    if site.config.swarm.routing_mesh:
        raise InputError("the stack file has a door; use `vsmgw up` for routing_mesh")
    if site.config.network.passwords:
        progress("The stack file opens the password port only with the line that it describes.")
    swarm = SwarmOrchestrator(site, image)
    swarm.prepare(progress)
    assert swarm.image is not None
    secret_name = swarm.secret()["SecretName"]
    values = values_for(site, swarm.image, secret_name, swarm.probe_secret()["SecretName"])
    deployment.remember(site, Deployment(plan.KIND, swarm.image))
    return values


def values_for(
    site: Site, image: str, secret_name: str, probe_secret_name: str
) -> dict[str, object]:
    config = site.config
    registry = site.registry()
    values: dict[str, object] = {
        "VSMGW_NAME": plan.stack_name(registry),
        "VSMGW_IMAGE": image,
        "VSMGW_SECRET": secret_name,
        "VSMGW_PROBE_SECRET": probe_secret_name,
        "VSMGW_SETTINGS": plan.settings_digest(site),
        "VSMGW_REPLICAS": config.swarm.replicas,
        "VSMGW_CONCENTRATORS": config.swarm.concentrators,
        "VSMGW_CPUS": f"{config.swarm.cpus:.3f}",
        "VSMGW_MEMORY": f"{config.containers.memory_mb}m",
        "VSMGW_START": f"{plan.start_s(site)}s",
    }
    for name in (*registry.hosts, CONCENTRATOR):
        values[f"VSMGW_{name}_ROUTE".upper()] = plan.route(site, registry, name)
        for interface, address in site.listeners(registry, name).items():
            values[f"VSMGW_{name}_{interface}_PORT".upper()] = address.port
    return values
