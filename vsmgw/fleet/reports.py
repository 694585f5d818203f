"""What replicas report to the database, and what that says of their service as a whole."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from vsmgw.service.ops import Status
from vsmgw.site import Site
from vsmgw.site.backend import open_backend

# Each replica counts these for itself. The others are the whole service's, or a worst case.
_SUMMED_FIGURES = {
    "connections",
    "accepted",
    "refused",
    "flagged",
    "forwarded",
    "results",
    "stored",
    "duplicates",
    "conflicts",
    "cpu_s",
    "written_bytes",
    "resident_bytes",
    "descriptors",
}


class Report(NamedTuple):
    """What one replica last said of itself. `name` is its host name.

    On Swarm that is the start of its container's id, and on Kubernetes its pod's name.
    """

    service_name: str
    name: str
    status: Status


def read(site: Site) -> list[Report]:
    """Blocks. Raises UnavailableError while the database is away."""
    return [
        Report(each.service_name, each.name, msgspec.json.decode(each.status, type=Status))
        for each in open_backend(site).replicas()
    ]


def merged(statuses: Sequence[Status]) -> Status | None:
    """The status of a service, which is ready while any of its replicas is."""
    if not statuses:
        return None
    known_values: dict[str, list[float]] = {}
    alarms: list[str] = []
    for status in statuses:
        alarms += status.alarms
        for key, value in status.figures.items():
            values = known_values.setdefault(key, [])
            if value is not None:
                values.append(value)
    figures = {
        key: sum(values) if key in _SUMMED_FIGURES else max(values, default=None)
        for key, values in known_values.items()
    }
    best = min(statuses, key=lambda status: (bool(status.unhealthy), bool(status.unready)))
    return msgspec.structs.replace(best, alarms=list(dict.fromkeys(alarms)), figures=figures)
