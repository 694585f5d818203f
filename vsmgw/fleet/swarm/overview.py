"""What `vsmgw status` says of a site on Swarm: the manager's view, joined with the reports."""

from collections.abc import Mapping, Sequence
from typing import Any

from vsmgw.fleet import cluster_summary, reports
from vsmgw.fleet.reports import Report
from vsmgw.fleet.services import identities
from vsmgw.fleet.summary import OTHER_SETTINGS, service_summary
from vsmgw.fleet.swarm import plan
from vsmgw.fleet.swarm.stack import Stack, Task
from vsmgw.service.ops import Status
from vsmgw.site import Site
from vsmgw.site.layout import Address


def overview(site: Site, stack: Stack, entrance: str) -> dict[str, Any]:
    """`entrance` is the host name or address at which clients are told to connect."""
    reported, alarms = cluster_summary.reports_and_alarms(site)
    registry = site.registry()
    present = stack.services()
    usable_nodes = len(stack.usable_node_ids())

    services = []
    for service_name, identity in identities(registry).items():
        deployed = present.get(service_name)
        wanted = stack.wanted(deployed["Spec"]) if deployed else 0
        tasks = stack.tasks(service_name)
        statuses = _statuses(service_name, tasks, reported or [])
        replicas = [_replica(service_name, task, statuses.get(task)) for task in tasks]
        ports = plan.published_ports(site, registry, service_name)
        summary = service_summary(
            identity,
            stack.full_name(service_name) if deployed else None,
            reports.merged(list(statuses.values())),
            {interface: Address(entrance, port) for interface, port in ports.items()},
            [] if reported is None else _shortfalls(replicas, wanted, usable_nodes),
        )
        if any(cluster_summary.has_other_settings(site, status) for status in statuses.values()):
            summary["alarms"].append(f"{OTHER_SETTINGS}: run `vsmgw up`")
        if reported is None and tasks:
            for entry in (summary, *replicas):
                entry["state"] = "unknown"
        services.append({**summary, "wanted": wanted, "replicas": replicas})

    balancers = stack.tasks(plan.DOOR)
    if _needs_balancers(present) and len(balancers) < usable_nodes:
        alarms.append(f"{len(balancers)} of {usable_nodes} nodes have a door")
    return {
        "network": plan.network_name(stack.name),
        "alarms": alarms,
        "services": services,
        "doors": [_place(task) for task in balancers],
        **cluster_summary.described(site, entrance),
    }


def _needs_balancers(present: Mapping[str, Any]) -> bool:
    """Not with the routing mesh, nor where replicas hold their nodes' ports themselves."""
    others = [service for name, service in present.items() if name != plan.DOOR]
    publishes = any(service["Spec"]["EndpointSpec"].get("Ports") for service in others)
    return bool(present) and not publishes


def _statuses(
    service_name: str, tasks: Sequence[Task], reported: Sequence[Report]
) -> dict[Task, Status]:
    """The status of each task that has reported one."""
    by_name = {each.name: each.status for each in reported if each.service_name == service_name}
    return {task: by_name[task.hostname] for task in tasks if task.hostname in by_name}


def _place(task: Task) -> dict[str, Any]:
    return {"node": task.node, "address": task.address, "container": task.hostname}


def _replica(service_name: str, task: Task, status: Status | None) -> dict[str, Any]:
    return {
        "name": f"{service_name}.{task.slot}",
        **_place(task),
        "image": task.image,
        **cluster_summary.replica_summary(status),
    }


def _shortfalls(replicas: Sequence[dict[str, Any]], wanted: int, usable_nodes: int) -> list[str]:
    alarms = cluster_summary.shortfall_alarms(replicas, wanted)
    could_be_spread = usable_nodes > 1 and len(replicas) > 1
    if could_be_spread and len({replica["address"] for replica in replicas}) == 1:
        alarms.append(f"all replicas are on {replicas[0]['node']}: `vsmgw up` spreads them")
    return alarms
