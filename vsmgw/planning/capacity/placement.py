"""The section on how many servers the town needs."""

from typing import Any

from vsmgw.analysis.wording import count, number
from vsmgw.planning.capacity.demands import demands_of, town_of
from vsmgw.planning.capacity.model.failures import check_work
from vsmgw.planning.capacity.model.packing import pack, servers_needed
from vsmgw.planning.capacity.model.town import OPTIONAL
from vsmgw.planning.capacity.schema import Plan
from vsmgw.planning.sources import Sources
from vsmgw.report.sheet import Sheet


class Placement:
    def __init__(self, plan: Plan, sources: Sources) -> None:
        self.plan, self.demands = plan, demands_of(plan, sources)
        self.town = town_of(plan, self.demands, sources.seed)
        self.needed = servers_needed(self.town, plan.servers.load_limit)
        check_work(self.town, plan.servers.count or self.needed, plan.failures.repeats)
        self.layout = pack(self.town, plan.servers.load_limit, plan.servers.count)
        means = self.layout.loads().mean(axis=0).tolist()
        self.load = dict(zip(("cpu", "memory"), means, strict=False))

    def to_json(self) -> dict[str, Any]:
        town, servers = self.town, self.plan.servers
        return {
            "households": town.households,
            "neighbourhoods": town.neighbourhoods,
            "interval_s": self.plan.interval_s,
            "servers": self.layout.servers,
            "placement": {
                "servers_needed": self.needed,
                "server": {"cpu": servers.cpu, "memory_mib": servers.memory_mib},
                "load_limit": servers.load_limit,
                "overhead": servers.overhead,
                "mean_load": self.load,
                "highest_load": float(self.layout.loads().max()),
                "services": {
                    name: {"count": int(town.counts[kind]), **each._asdict()}
                    for kind, (name, each) in enumerate(self.demands.items())
                },
                "by_server": dict(zip(town.names, self.layout.running.T.tolist(), strict=True)),
            },
        }

    def write(self, sheet: Sheet) -> None:
        town, servers = self.town, self.plan.servers
        memory = f" and {number(servers.memory_mib)} MiB" if servers.memory_mib else ""
        loads = f"CPU at {100 * self.load['cpu']:.1f} %"
        if "memory" in self.load:
            loads += f" and memory at {100 * self.load['memory']:.1f} %"
        sheet.heading("Placement")
        sheet.text(
            f"It takes {count(self.needed, 'server')} with a CPU of {number(servers.cpu)}{memory}, "
            f"filled up to {100 * servers.load_limit:g} %. On {self.layout.servers:,}, the mean "
            f"load is {loads}. All services fill {number(town.servers_worth())} servers, and "
            f"gateways and concentrators alone {number(town.servers_worth(OPTIONAL))}."
        )
        sheet.table(
            ["Service", "Number", "CPU each", "MiB each", "From"],
            (
                [name, f"{n:,}", number(each.cpu), number(each.memory_mib or None), each.origin]
                for n, (name, each) in zip(town.counts, self.demands.items(), strict=True)
            ),
        )
        if self.plan.benchmark:
            sheet.text(f"CPU is in cores, with a reading every {self.plan.interval_s:g} s.")
        if servers.overhead != 1:
            sheet.text(f"CPU includes an overhead of × {servers.overhead:g}.")
