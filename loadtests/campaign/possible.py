"""Fits a scenario to where it is to run: what cannot be done there is left out, or refused."""

from msgspec.structs import replace

from loadtests.campaign.scenario import Scenario
from loadtests.faults.injector import CLUSTER_KINDS, IN_SHIM, ON_LINK
from loadtests.faults.inside import find_libfaketime, shim_works_here
from vsmgw.errors import InputError
from vsmgw.site.config import Rejuvenation

_ON_NODE = ("node_cut", "node_loss")


def _obstacle_on_swarm(kind: str, nodes: int | None) -> str | None:
    if kind in ON_LINK:
        return "no proxy stands in a swarm's links; see replica_cut"
    if kind in IN_SHIM or kind == "clock_jump":
        return "the harness loads nothing into a swarm's replicas"
    if kind in (*_ON_NODE, "replica_cut", "database_crash") and not nodes:
        return "it is done only to a throwaway cluster; use --nodes"
    return "the swarm has no worker; use --nodes 2" if kind in _ON_NODE and nodes == 1 else None


def _obstacle_elsewhere(kind: str, runtime: str, postgres: bool) -> str | None:
    if kind in CLUSTER_KINDS:
        return "it needs --runtime swarm"
    if kind == "clock_jump" and find_libfaketime() is None:
        return "libfaketime is not installed"
    if kind in IN_SHIM and postgres:
        return "it works through SQLite, and the store is PostgreSQL"
    if kind in IN_SHIM and runtime == "process" and not shim_works_here():
        return "this Python hides its SQLite; use containers"
    return None


def _check_swarm(scenario: Scenario, nodes: int | None) -> None:
    if scenario.growth:
        raise InputError("[growth] needs the supervisor, which a swarm does not have")
    if any(variant.rejuvenation != Rejuvenation() for variant in scenario.variant):
        raise InputError("rejuvenation needs the supervisor, which a swarm does not have")
    if not nodes or nodes == 1:
        return
    if scenario.random_faults and "node_loss" in scenario.random_faults.kinds:
        raise InputError("a lost node never comes back: give node_loss as a [[fault]]")
    lost = 0
    for fault in sorted(scenario.fault, key=lambda fault: fault.at_s):
        if fault.kind in _ON_NODE and lost == nodes - 1:
            raise InputError(f"no worker is left for {fault.kind}: raise --nodes")
        lost += fault.kind == "node_loss"
    if lost == nodes - 1 and scenario.random_faults and "node_cut" in scenario.random_faults.kinds:
        raise InputError("no worker is left for node_cut: raise --nodes")


def possible(
    scenario: Scenario, runtime: str, nodes: int | None = None, store: str | None = None
) -> tuple[Scenario, list[str]]:
    """Random faults that cannot be done here are left out, and the report says so."""
    postgres = bool(nodes or store)
    if runtime == "swarm":
        _check_swarm(scenario, nodes)
        found = {kind: _obstacle_on_swarm(kind, nodes) for kind in scenario.kinds}
    elif scenario.replicated:
        raise InputError("this scenario has replicas: use --runtime swarm, with --nodes 3")
    else:
        found = {kind: _obstacle_elsewhere(kind, runtime, postgres) for kind in scenario.kinds}
    if postgres and not scenario.site.fsync:
        raise InputError("[site] fsync = false works only with SQLite")
    missing = {kind: why for kind, why in found.items() if why}
    plan = scenario.random_faults
    kinds = tuple(kind for kind in (plan.kinds if plan else ()) if kind not in missing)
    for kind, why in missing.items():
        if (
            (plan and not kinds)
            or scenario.at_least.of_each_kind
            or any(fault.kind == kind for fault in scenario.fault)
        ):
            raise InputError(f"cannot inject {kind}: {why}")
    left_out = [
        f"Left out {', '.join(kind for kind in missing if missing[kind] == why)}: {why}."
        for why in dict.fromkeys(missing.values())
    ]
    return replace(scenario, random_faults=plan and replace(plan, kinds=kinds)), left_out
