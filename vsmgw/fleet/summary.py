"""The parts of `vsmgw status --json` that are the same under every orchestrator."""

from collections.abc import Mapping, Sequence
from typing import Any

from vsmgw.fleet.deployment import Deployment
from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR, Site, digests
from vsmgw.site.layout import Address, Interface

OTHER_SETTINGS = "it runs with other settings than vsmgw.toml now has"


def has_other_settings(site: Site, status: Status | None) -> bool:
    """False if it is unknown, as for a service of a release that does not tell."""
    # `vsmgw replica`, which may be started by hand, also reads [rejuvenation].
    current = (digests.of_service(site.config), digests.of_replica(site.config))
    return status is not None and status.settings not in (None, *current)


def site_summary(
    site: Site, deployment: Deployment, network_prefix: str | None, supervisor_pid: int | None
) -> dict[str, Any]:
    return {
        "runtime": deployment.kind,
        "image": deployment.image,
        "network_prefix": network_prefix,
        "supervisor_pid": supervisor_pid,
        "failure_log": str(site.failure_log),
    }


def state_of(status: Status | None, *, running: bool) -> str:
    if status is None:
        return "not answering" if running else "stopped"
    if status.unhealthy:
        return "unhealthy"
    return "not ready" if status.unready else "ready"


def service_summary(
    identity: str,
    instance: str | None,
    status: Status | None,
    listeners: Mapping[Interface, Address],
    alarms: Sequence[str | None],
) -> dict[str, Any]:
    """`instance` names what runs the service. `alarms` are those raised from outside."""
    own_alarms = [status.unhealthy, status.unready, *status.alarms] if status else []
    return {
        "name": identity,
        "role": CONCENTRATOR if identity == CONCENTRATOR else "host",
        "state": state_of(status, running=instance is not None),
        "instance": instance,
        "version": status.version if status else None,
        "build": status.build if status else None,
        "listeners": {interface: str(address) for interface, address in listeners.items()},
        "alarms": [alarm for alarm in (*own_alarms, *alarms) if alarm],
        "figures": status.figures if status else {},
    }
