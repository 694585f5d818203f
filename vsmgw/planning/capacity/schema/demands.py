"""Each service's CPU and memory: typed, or else from a benchmark."""

import math
from typing import NamedTuple

import numpy as np

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model.town import Town, subscribers
from vsmgw.planning.capacity.schema.benchmark import MeasuredDemand, read_benchmark
from vsmgw.planning.capacity.schema.tables import CapacityPlan
from vsmgw.planning.sources import Sources


class Demand(NamedTuple):
    """What one instance of a service needs, and where those figures come from."""

    cpu: float
    memory_mib: float
    origin: str = "typed"


def _gateway(plan: CapacityPlan, measured: MeasuredDemand | None) -> Demand:
    cpu = plan.gateway.cpu
    memory = plan.gateway.memory_mib
    origin = "typed"
    if measured and cpu is None:
        cpu = measured.cpu_s / plan.interval_s
        origin = measured.origin
    if measured and memory is None and plan.servers.memory_mib:
        if measured.memory_mib is None:
            raise InputError(
                f"{measured.origin} has no memory for a gateway: give gateway.memory_mib"
            )
        memory = measured.memory_mib
        origin = measured.origin
    if not cpu:
        raise InputError("gateway: give a cpu above 0, or a [benchmark]")
    return Demand(cpu, memory or 0.0, origin)


def _concentrator(plan: CapacityPlan, measured: MeasuredDemand | None) -> Demand:
    table = plan.concentrator
    cpu_per_household = table.cpu_per_household
    origin = "typed"
    if cpu_per_household is None and measured:
        cpu_per_household = measured.database_cpu_s / plan.interval_s
        origin = measured.origin
    if cpu_per_household is None and table.cpu is None:
        raise InputError("concentrator: give cpu or cpu_per_household, or a [benchmark]")
    households = math.ceil(plan.households / plan.neighbourhoods)
    cpu = (table.cpu or 0) + households * (cpu_per_household or 0.0)
    memory_mib = (table.memory_mib or 0) + households * table.memory_mib_per_household
    return Demand(cpu, memory_mib, origin)


def demands_of(plan: CapacityPlan, sources: Sources) -> dict[str, Demand]:
    measured = read_benchmark(plan.benchmark, sources) if plan.benchmark else None
    gateway = _gateway(plan, measured)
    demands = {"concentrator": _concentrator(plan, measured), "gateway": gateway}
    for name, service in plan.optional.items():
        if service.cpu is None:
            raise InputError(f"optional.{name}: give cpu")
        demands[name] = Demand(service.cpu, service.memory_mib or 0.0)
    if not plan.servers.memory_mib and any(each.memory_mib for each in demands.values()):
        sources.note("Memory limits nothing, since servers.memory_mib is not given.")
    overhead = plan.servers.overhead
    return {name: each._replace(cpu=each.cpu * overhead) for name, each in demands.items()}


def town_of(plan: CapacityPlan, demands: dict[str, Demand], seed: int) -> Town:
    servers = plan.servers
    # Memory is a resource of the model only if the servers' memory is given.
    if servers.memory_mib:
        needs = [(each.cpu, each.memory_mib) for each in demands.values()]
        shares = np.array(needs) / (servers.cpu, servers.memory_mib)
    else:
        shares = np.array([[each.cpu] for each in demands.values()]) / servers.cpu
    takes = subscribers(plan.households, [each.share for each in plan.optional.values()], seed)
    return Town(plan.households, plan.neighbourhoods, tuple(demands), shares, takes)
