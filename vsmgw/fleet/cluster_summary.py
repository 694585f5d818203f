"""The parts of `vsmgw status --json` that are the same on every cluster."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from vsmgw.fleet.aging import BEING_REJUVENATED
from vsmgw.fleet.summary import state_of
from vsmgw.service.ops import Status
from vsmgw.site import Site, digests
from vsmgw.site.layout import Address
from vsmgw.storage.errors import UnavailableError


def no_reports_alarm(error: UnavailableError) -> str:
    return f"the replicas' reports cannot be read from the database: {error}"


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


def described(site: Site, entrance: str) -> dict[str, Any]:
    """`Site.describe`, with the addresses that clients of the cluster use."""
    description = site.describe()
    for addresses in (description, *description["gateways"]):
        _point_at(addresses, entrance)
    return description


def _point_at(addresses: dict[str, Any], host: str) -> None:
    addresses["lmn"] = {**addresses["lmn"], "host": host}
    for key in addresses.keys() & {"han_url", "concentrator_url"}:
        port = urlsplit(addresses[key]).port or 443
        addresses[key] = f"https://{Address(host, port)}"
    # They are reached only from inside the cluster.
    for key in addresses.keys() & {"gateway_ops_url", "concentrator_ops_url"}:
        addresses[key] = None
