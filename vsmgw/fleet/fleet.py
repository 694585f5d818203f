# mypy: ignore-errors
"""Names that have moved, until their callers have."""

from vsmgw.fleet.local.fleet import LocalFleet


def store_path(site, service):
    return site.data_file(service)


class Fleet:
    def __new__(cls, site, orchestrator):
        fleet = orchestrator.fleet()
        if isinstance(fleet, LocalFleet):
            fleet.swarm = None
            fleet.runtime._additions = lambda name: getattr(fleet.runtime, "additions", old)(name)
            from vsmgw.fleet.local.runtime import no_additions as old
        else:
            fleet.swarm = fleet.runtime = orchestrator
        return fleet
