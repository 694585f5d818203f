"""What `vsmgw status` says of a site on Kubernetes. It has only the replicas' reports."""

from collections.abc import Mapping, Sequence
from typing import Any

from vsmgw.fleet import cluster_summary, reports
from vsmgw.fleet.kubernetes import HOW_TO_APPLY
from vsmgw.fleet.reports import Report
from vsmgw.fleet.services import identities
from vsmgw.fleet.summary import OTHER_SETTINGS, service_summary
from vsmgw.site import Site
from vsmgw.site.layout import Address, Interface

Endpoints = Mapping[Interface, Address]


def overview(site: Site, endpoints: Mapping[str, Endpoints]) -> dict[str, Any]:
    """`endpoints` has each service's, by its name."""
    reported, alarms = cluster_summary.reports_and_alarms(site)
    services = []
    for service_name, identity in identities(site.registry()).items():
        own = [report for report in reported or [] if report.service_name == service_name]
        service = _service(site, identity, own, endpoints[service_name])
        if reported is None:
            service["state"] = "unknown"
        elif not own:
            service["alarms"].append("no replica reports: see `kubectl get pods`")
        services.append(service)
    return {"alarms": alarms, "services": services}


def _service(
    site: Site, identity: str, reported: Sequence[Report], endpoints: Endpoints
) -> dict[str, Any]:
    statuses = [report.status for report in reported]
    replicas = [_replica(report) for report in reported]
    # Old and new replicas disagree while the number is being changed.
    told = [status.wanted_replicas for status in statuses if status.wanted_replicas is not None]
    wanted = max(told, default=None)

    alarms = cluster_summary.shortfall_alarms(replicas, wanted or 0)
    if any(cluster_summary.has_other_settings(site, status) for status in statuses):
        alarms.append(f"{OTHER_SETTINGS}: {HOW_TO_APPLY}")
    summary = service_summary(identity, None, reports.merged(statuses), endpoints, alarms)
    return {**summary, "wanted": wanted, "replicas": replicas}


def _replica(report: Report) -> dict[str, Any]:
    return {
        "name": report.name,
        "node": report.status.node,
        **cluster_summary.replica_summary(report.status),
    }
