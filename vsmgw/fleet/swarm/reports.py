"""What replicas report to the database, and what that says of their service as a whole."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from vsmgw.service.ops import Status
from vsmgw.site import Site, store
from vsmgw.storage.postgres import replicas
from vsmgw.storage.postgres.database import Database

# Each replica counts these for itself. The others are the whole service's, or a worst case.
_ADDED = {
    *("connections", "accepted", "refused", "flagged", "forwarded", "results"),
    *("stored", "duplicates", "conflicts"),
    *("cpu_s", "written_bytes", "resident_bytes", "descriptors"),
}


class Report(NamedTuple):
    """`name` is the start of its container's id."""

    service_name: str
    name: str
    status: Status


def read(site: Site) -> list[Report]:
    """Blocks. Raises UnavailableError while the database is away."""

    async def ask() -> list[replicas.Replica]:
        database = Database(store.access(site), 1)
        try:
            return await replicas.alive(database)
        finally:
            await database.close()

    return [
        Report(each.service_name, each.name, msgspec.json.decode(each.status, type=Status))
        for each in asyncio.run(ask())
    ]


def merged(statuses: Sequence[Status]) -> Status | None:
    """A service is ready while any of its replicas is."""
    if not statuses:
        return None
    best = min(statuses, key=lambda each: (bool(each.unhealthy), bool(each.unready)))
    figures: dict[str, float | None] = {}
    for key in dict.fromkeys(key for each in statuses for key in each.figures):
        values = [value for each in statuses if (value := each.figures.get(key)) is not None]
        figures[key] = sum(values) if key in _ADDED else max(values, default=None)
    alarms = list(dict.fromkeys(alarm for each in statuses for alarm in each.alarms))
    return msgspec.structs.replace(best, alarms=alarms, figures=figures)
