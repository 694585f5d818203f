"""What the servers have used so far, and what that comes to for each reading."""

import asyncio

import msgspec

from loadtests.sites import has_database_server
from vsmgw.fleet import orchestrators, reports
from vsmgw.fleet.services import Fleet
from vsmgw.site import CONCENTRATOR

# Replicas on a cluster report twice a second.
_REPORT_DELAY_S = 0.7


class Usage(msgspec.Struct):
    cpu_s: float = 0
    # None where a database server does the writing.
    written_bytes: float | None = None
    hosts_mib: float = 0
    concentrator_mib: float = 0
    database_cpu_s: float | None = None
    # On a cluster, each replica's part of `cpu_s`, by its service's name and its own.
    replica_cpu_s: dict[tuple[str, str], float] = {}


async def usage_of(fleet: Fleet) -> Usage:
    """Of the services that answer."""
    total = Usage()
    if orchestrators.runs_on_cluster(fleet.site):
        await asyncio.sleep(_REPORT_DELAY_S)
        for report in await fleet.call(reports.read, fleet.site):
            cpu_s = report.status.figures["cpu_s"] or 0
            total.replica_cpu_s[report.service_name, report.name] = cpu_s
    written_bytes = 0.0
    for service_name in fleet.service_names:
        status = await fleet.status(service_name, 10)
        if status is None:
            continue
        total.cpu_s += status.figures["cpu_s"] or 0
        written_bytes += status.figures["written_bytes"] or 0
        resident_mib = (status.figures["resident_bytes"] or 0) / 2**20
        if service_name == CONCENTRATOR:
            total.concentrator_mib = resident_mib
        else:
            total.hosts_mib += resident_mib
    if not has_database_server(fleet.site):
        total.written_bytes = written_bytes
    return total


def cpu_us_each(before: Usage, after: Usage, count: int) -> float:
    return (after.cpu_s - before.cpu_s) * 1e6 / count


def _has_same_replicas(before: Usage, after: Usage) -> bool:
    """One that ends takes its CPU time with it. A container that restarts keeps its pod's name."""
    if before.replica_cpu_s.keys() != after.replica_cpu_s.keys():
        return False
    return all(after.replica_cpu_s[key] >= cpu_s for key, cpu_s in before.replica_cpu_s.items())


def costs_of(before: Usage, after: Usage, readings: int) -> dict[str, float]:
    """For each reading, by the names of the metrics."""
    costs = {}
    if _has_same_replicas(before, after):
        costs["cpu"] = cpu_us_each(before, after, readings)
    if after.database_cpu_s is not None and before.database_cpu_s is not None:
        costs["database_cpu"] = (after.database_cpu_s - before.database_cpu_s) * 1e6 / readings
    if after.written_bytes is not None and before.written_bytes is not None:
        costs["written"] = (after.written_bytes - before.written_bytes) / readings
    return costs
