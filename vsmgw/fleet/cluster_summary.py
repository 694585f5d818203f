"""The parts of `vsmgw status --json` that are the same on every cluster."""

import shlex
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from vsmgw.fleet import reach, reports
from vsmgw.fleet.ageing import BEING_REJUVENATED
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.reports import Report
from vsmgw.fleet.summary import site_summary, state_of
from vsmgw.service.ops import Status
from vsmgw.site import Site, digests
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Address
from vsmgw.storage.errors import UnavailableError


def reports_and_alarms(site: Site) -> tuple[list[Report] | None, list[str]]:
    """The replicas' reports, or None while the database is away, and the whole site's alarms."""
    alarms = reach.problems(site)
    try:
        reported = reports.read(site)
    except UnavailableError as error:
        return None, [*alarms, f"the replicas' reports cannot be read from the database: {error}"]
    return reported, [*alarms, *_observer_alarms(site, reported)]


def has_other_settings(site: Site, status: Status) -> bool:
    """False if it is unknown, as for a replica of a release that does not tell."""
    return status.settings not in (None, digests.of_replica(site.config))


def replica_summary(status: Status | None) -> dict[str, Any]:
    is_retiring = status is not None and status.unready == BEING_REJUVENATED
    return {
        "state": "retiring" if is_retiring else state_of(status, running=True),
        "leader": bool(status and status.figures.get("leader")),
        "figures": status.figures if status else {},
    }


def shortfall_alarms(replicas: Sequence[dict[str, Any]], wanted: int) -> list[str]:
    # One that is retiring still serves, and does so only while another is ready.
    ready = [replica for replica in replicas if replica["state"] in ("ready", "retiring")]
    if len(ready) < wanted:
        return [f"{len(ready)} of {wanted} replicas are ready"]
    return []


def _observer_alarms(site: Site, reported: Sequence[Report]) -> list[str]:
    """There is none while no concentrator runs that could store what observers see."""
    if not any(report.status.takes_observations for report in reported):
        return []
    try:
        if open_backend(site).count_observers():
            return []
    except UnavailableError as error:
        return [f"it is not known whether an observer writes the failure log: {error}"]
    return ["no observer has written to the failure log lately, so outages go unrecorded"]


def cluster_site_summary(site: Site, deployed: Deployment, prefix: str | None) -> dict[str, Any]:
    return {**site_summary(site, deployed, prefix, supervisor_pid=None), "failure_log": "database"}


def failure_log_line(site: Site) -> str:
    command = shlex.join(["vsmgw", "fit", str(site.root)])
    return f"Failure log: in the database; `{command}` reads it"


def described_without_ops(site: Site) -> dict[str, Any]:
    """`Site.describe`, but for the ops ports, which are reached only from inside the cluster."""
    description = site.describe()
    for addresses in (description, *description["gateways"]):
        for key in addresses.keys() & {"gateway_ops_url", "concentrator_ops_url"}:
            addresses[key] = None
    return description


def described(site: Site, entrance: str) -> dict[str, Any]:
    """The same for a cluster that takes all connections at one name or address."""
    description = described_without_ops(site)
    for addresses in (description, *description["gateways"]):
        addresses["lmn"] = {**addresses["lmn"], "host": entrance}
        for key in addresses.keys() & {"han_url", "concentrator_url"}:
            port = urlsplit(addresses[key]).port or 443
            addresses[key] = f"https://{Address(entrance, port)}"
    return description
