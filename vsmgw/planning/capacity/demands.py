"""Each service's CPU and memory: typed, or else from a benchmark."""

import math
from typing import NamedTuple

import numpy as np

from vsmgw.errors import InputError
from vsmgw.planning.capacity.benchmark import Measured, measured
from vsmgw.planning.capacity.model.town import Town, subscribers
from vsmgw.planning.capacity.schema import Plan
from vsmgw.planning.sources import Sources


class Demand(NamedTuple):
    cpu: float
    memory_mib: float
    origin: str = "typed"


def _gateway(plan: Plan, found: Measured | None) -> Demand:
    cpu, memory, origin = plan.gateway.cpu, plan.gateway.memory_mib, "typed"
    if found and cpu is None:
        cpu, origin = found.cpu_s / plan.interval_s, found.origin
    if found and memory is None and plan.servers.memory_mib:
        if found.memory_mib is None:
            raise InputError(f"{found.origin} has no memory for a gateway: give gateway.memory_mib")
        memory, origin = found.memory_mib, found.origin
    if not cpu:
        raise InputError("gateway: give a cpu above 0, or a [benchmark]")
    return Demand(cpu, memory or 0.0, origin)


def _concentrator(plan: Plan, found: Measured | None) -> Demand:
    given, origin = plan.concentrator, "typed"
    each = given.cpu_per_household
    if each is None and found:
        each, origin = found.database_cpu_s / plan.interval_s, found.origin
    if each is None and given.cpu is None:
        raise InputError("concentrator: give cpu or cpu_per_household, or a [benchmark]")
    size = math.ceil(plan.households / plan.neighbourhoods)
    memory = (given.memory_mib or 0) + size * given.memory_mib_per_household
    return Demand((given.cpu or 0) + size * (each or 0.0), memory, origin)


def demands_of(plan: Plan, sources: Sources) -> dict[str, Demand]:
    found = measured(plan.benchmark, sources) if plan.benchmark else None
    gateway = _gateway(plan, found)
    demands = {"concentrator": _concentrator(plan, found), "gateway": gateway}
    for name, service in plan.optional.items():
        if service.cpu is None:
            raise InputError(f"optional.{name}: give cpu")
        demands[name] = Demand(service.cpu, service.memory_mib or 0.0)
    if not plan.servers.memory_mib and any(each.memory_mib for each in demands.values()):
        sources.note("Memory limits nothing, since servers.memory_mib is not given.")
    overhead = plan.servers.overhead
    return {name: each._replace(cpu=each.cpu * overhead) for name, each in demands.items()}


def town_of(plan: Plan, demands: dict[str, Demand], seed: int) -> Town:
    offered = [plan.servers.cpu, *filter(None, [plan.servers.memory_mib])]
    shares = np.array([each[: len(offered)] for each in demands.values()]) / offered
    takes = subscribers(plan.households, [each.share for each in plan.optional.values()], seed)
    return Town(plan.households, plan.neighbourhoods, tuple(demands), shares, takes)
