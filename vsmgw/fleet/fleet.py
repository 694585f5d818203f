# mypy: ignore-errors
"""Names that have moved, until their callers have."""

from vsmgw.fleet.local.fleet import LocalFleet, store_path  # noqa: F401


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
