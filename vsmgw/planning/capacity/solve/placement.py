"""How many servers the town needs."""

from dataclasses import dataclass

from vsmgw.planning.capacity.model.failures import check_work
from vsmgw.planning.capacity.model.layout import ServerLayout
from vsmgw.planning.capacity.model.packing import pack, servers_needed
from vsmgw.planning.capacity.schema import CapacityPlan
from vsmgw.planning.capacity.schema.demands import Demand, demands_of, town_of
from vsmgw.planning.sources import Sources


@dataclass(frozen=True)
class ServerPlacement:
    """The services on the servers, before any has failed."""

    demands: dict[str, Demand]
    # What the load limit asks for. The layout has more if the file says so.
    servers_needed: int
    layout: ServerLayout

    @property
    def mean_load(self) -> dict[str, float]:
        """By resource. Memory is there only if the servers' memory is given."""
        means = self.layout.loads().mean(axis=0).tolist()
        return dict(zip(("cpu", "memory"), means, strict=False))


def place(plan: CapacityPlan, sources: Sources) -> ServerPlacement:
    demands = demands_of(plan, sources)
    town = town_of(plan, demands, sources.seed)
    needed = servers_needed(town, plan.servers.load_limit)
    check_work(town, plan.servers.count or needed, plan.failures.repeats)
    layout = pack(town, plan.servers.load_limit, plan.servers.count)
    return ServerPlacement(demands, needed, layout)
