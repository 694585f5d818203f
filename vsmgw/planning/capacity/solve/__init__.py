"""Works out all that is reported of a capacity plan, with one module for each section."""

from dataclasses import dataclass
from pathlib import Path

from vsmgw.planning.capacity.schema import CapacityPlan, read_plan
from vsmgw.planning.capacity.solve.costs import CostComparison, compare_costs
from vsmgw.planning.capacity.solve.latency import NetworkLatency, solve_latency
from vsmgw.planning.capacity.solve.placement import ServerPlacement, place
from vsmgw.planning.capacity.solve.sites import ServerSites, choose_sites
from vsmgw.planning.capacity.solve.survival import Survival, fail_servers
from vsmgw.planning.files import errors_about
from vsmgw.planning.sources import Sources


@dataclass(frozen=True)
class CapacityResult:
    """A solved plan. The last three sections are there only if the file has their tables."""

    title: str
    plan: CapacityPlan
    placement: ServerPlacement
    survival: Survival
    latency: NetworkLatency | None
    sites: ServerSites | None
    costs: CostComparison | None


def solve(path: Path, sources: Sources) -> CapacityResult:
    plan = read_plan(path)
    with errors_about(path):
        placement = place(plan, sources)
        servers = placement.layout.servers
        # The quick sections first, so that a mistake in one is not reported after a wait.
        latency = solve_latency(plan.latency, plan, placement.layout) if plan.latency else None
        costs = compare_costs(plan.cost, plan, servers, sources) if plan.cost else None
        sites = choose_sites(plan.sites, servers) if plan.sites else None
        survival = fail_servers(plan, placement, sources)
    title = plan.title or f"Capacity: {path.stem}"
    return CapacityResult(title, plan, placement, survival, latency, sites, costs)
