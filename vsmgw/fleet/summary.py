"""One service's entry in `vsmgw status`."""

from collections.abc import Mapping, Sequence
from typing import Any

from vsmgw.service.ops import Status
from vsmgw.site import CONCENTRATOR
from vsmgw.site.layout import Address, Interface


def state_of(status: Status | None, *, running: bool) -> str:
    if status is None:
        return "not answering" if running else "stopped"
    return "unhealthy" if status.unhealthy else "not ready" if status.unready else "ready"


def summary(
    service: str,
    instance: str | None,
    status: Status | None,
    listeners: Mapping[Interface, Address],
    alarms: Sequence[str | None],
) -> dict[str, Any]:
    problems = [status.unhealthy, status.unready, *status.alarms] if status else []
    return {
        "name": service,
        "role": CONCENTRATOR if service == CONCENTRATOR else "host",
        "state": state_of(status, running=instance is not None),
        "instance": instance,
        "version": status and status.version,
        "listeners": {name: str(address) for name, address in listeners.items()},
        "alarms": [problem for problem in (*problems, *alarms) if problem],
        "figures": status.figures if status else {},
    }
