"""What `vsmgw status` says of a site on Swarm: the manager's view, joined with the reports."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from vsmgw.fleet.local.containers import engine_call
from vsmgw.fleet.runtime import service_names
from vsmgw.fleet.summary import state_of, summary
from vsmgw.fleet.swarm import plan, reports
from vsmgw.fleet.swarm.runtime import SwarmRuntime
from vsmgw.fleet.swarm.stack import Task
from vsmgw.service.ops import Status
from vsmgw.site import Site
from vsmgw.site.layout import Address, Interface
from vsmgw.storage.errors import UnavailableError


def _place(task: Task) -> dict[str, Any]:
    return {"node": task.node, "address": task.address, "container": task.container_id[:12]}


def _replica(service_name: str, task: Task, status: Status | None) -> dict[str, Any]:
    return {
        "name": f"{service_name}.{task.slot}",
        **_place(task),
        "image": task.image,
        "state": state_of(status, running=True),
        "leader": bool(status and status.figures.get("leader")),
        "figures": status.figures if status else {},
    }


def _shortfalls(replicas: Sequence[dict[str, Any]], wanted: int, nodes: int) -> list[str]:
    alarms = []
    if (ready := sum(each["state"] == "ready" for each in replicas)) < wanted:
        alarms.append(f"{ready} of {wanted} replicas are ready")
    if min(nodes, len(replicas)) > 1 and len({each["address"] for each in replicas}) == 1:
        alarms.append(f"all replicas are on {replicas[0]['node']}: `vsmgw up` spreads them")
    return alarms


def _readdress(addresses: dict[str, Any], host: str) -> None:
    addresses["lmn"] = {**addresses["lmn"], "host": host}
    for key in addresses.keys() & {"han_url", "concentrator_url"}:
        addresses[key] = f"https://{Address(host, urlsplit(addresses[key]).port or 443)}"
    # They are reached only from the site's overlay network.
    for key in addresses.keys() & {"gateway_ops_url", "concentrator_ops_url"}:
        addresses[key] = None


@engine_call
def overview(site: Site, swarm: SwarmRuntime) -> dict[str, Any]:
    registry, stack, alarms = site.registry(), swarm.stack, []
    reported, known = [], True
    try:
        reported = reports.read(site)
    except UnavailableError as error:
        known = False
        alarms.append(f"the replicas' reports cannot be read from the database: {error}")
    present, nodes = stack.services(), sum(node.usable for node in stack.nodes().values())
    host = swarm.entrance()[0]
    services = []
    for service_name, name in service_names(registry).items():
        own = {each.name: each.status for each in reported if each.service_name == service_name}
        tasks = stack.tasks(service_name)
        statuses = [own.get(task.container_id[:12]) for task in tasks]
        replicas = [_replica(service_name, *each) for each in zip(tasks, statuses, strict=True)]
        wanted = stack.wanted(present[service_name]["Spec"]) if service_name in present else 0
        listeners: dict[Interface, Address] = {
            interface: Address(host, address.port)
            for interface, address in site.listeners(registry, name).items()
            if interface != "ops"
        }
        merged = reports.merged([each for each in statuses if each])
        label = f"{swarm.name}_{service_name}" if service_name in present else None
        shortfalls = _shortfalls(replicas, wanted, nodes) if known else []
        entry = summary(name, label, merged, listeners, shortfalls)
        if not known and tasks:
            for each in (entry, *replicas):
                each["state"] = "unknown"
        services.append({**entry, "wanted": wanted, "replicas": replicas})
    doors = stack.tasks(plan.DOOR)
    if present and not site.config.swarm.routing_mesh and len(doors) < nodes:
        alarms.append(f"{len(doors)} of {nodes} nodes have a door")
    described = site.describe()
    for addresses in (described, *described["gateways"]):
        _readdress(addresses, host)
    return {
        "image": swarm.running_image() or swarm.image,
        "network": plan.network_name(swarm.name),
        "alarms": alarms,
        "services": services,
        "doors": [_place(task) for task in doors],
        **described,
    }
