"""When servers fail: what each backup strategy loses, and how many servers to run."""

from dataclasses import dataclass
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.capacity.model.backup import STRATEGIES
from vsmgw.planning.capacity.model.expectation import ServedShare
from vsmgw.planning.capacity.model.failures import (
    HOUSEHOLDS,
    SERVICES,
    Losses,
    fail_one_by_one,
    lost_without_backup,
)
from vsmgw.planning.capacity.model.layout import ServerLayout
from vsmgw.planning.capacity.schema import CapacityPlan
from vsmgw.planning.capacity.solve.placement import ServerPlacement
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import Rates, Uncertain
from vsmgw.planning.verdict import judge
from vsmgw.reliability.answers import Verdict


class ServerCounts(NamedTuple):
    """A number of servers for each of two aims. The second lets optional services stop."""

    losing_nothing: int
    losing_no_household: int


class ServersForTarget(NamedTuple):
    """How many servers serve a share of the households. None if no number does."""

    served: float
    servers: int | None
    servers_at_lower_end: int | None
    # For the number of servers that the plan has.
    verdict: Verdict


@dataclass(frozen=True)
class Survival:
    """The dictionaries are by backup strategy. The advice assumes all-for-all backup."""

    losses: dict[str, Losses]
    # The fewest servers that may be left.
    fewest: dict[str, ServerCounts]
    # The servers to run, so that as many may fail at once as the file asks.
    advised: ServerCounts
    # The rest needs the rates at which a server fails and is repaired.
    rates: Rates | None
    served: dict[str, Uncertain]
    for_target: ServersForTarget | None


def fail_servers(plan: CapacityPlan, placement: ServerPlacement, sources: Sources) -> Survival:
    asked = plan.failures
    needed = placement.servers_needed
    rates = _server_rates(plan, sources)
    losses = {}
    for name, strategy in STRATEGIES.items():
        sources.progress(f"Failing servers: {strategy.title.lower()}")
        losses[name] = fail_one_by_one(placement.layout, name, asked.repeats, sources.seed)
    fewest = {
        name: ServerCounts(each.holds_down_to(HOUSEHOLDS, SERVICES), each.holds_down_to(HOUSEHOLDS))
        for name, each in losses.items()
    }
    advised = ServerCounts(*(max(needed, left + asked.survive) for left in fewest["all_for_all"]))
    if rates is None:
        return Survival(losses, fewest, advised, rates=None, served={}, for_target=None)

    failover_h = (asked.failover_s or 0) / 3600
    shares = _served_shares(placement.layout, losses, rates, failover_h)
    served = {name: share.served() for name, share in shares.items()}
    for_target = None
    if asked.target:
        share = shares["all_for_all"]
        for_target = ServersForTarget(
            served=asked.target,
            servers=share.servers_for(asked.target, needed),
            servers_at_lower_end=share.servers_for(asked.target, needed, at_lower_end=True),
            verdict=judge(served["all_for_all"], asked.target, rates.caveats),
        )
    return Survival(losses, fewest, advised, rates, served, for_target)


def _server_rates(plan: CapacityPlan, sources: Sources) -> Rates | None:
    asked = plan.failures
    if plan.servers.rate_keys:
        if asked.failover_s is None:
            sources.note("Failover takes no time here, which flatters backup: give failover_s.")
        return sources.rates("servers", plan.servers)
    for key, value in (("target", asked.target), ("failover_s", asked.failover_s)):
        if value is not None:
            raise InputError(f"failures.{key} needs mttf_h and mttr_h in [servers], a log or a fit")
    return None


def _served_shares(
    layout: ServerLayout, losses: dict[str, Losses], rates: Rates, failover_h: float
) -> dict[str, ServedShare]:
    households = layout.town.households
    # Without backup the loss is known exactly, so the simulated one is not used.
    unprotected = lost_without_backup(layout) / households
    dependent = layout.servers * unprotected[1]
    shares = {}
    for name, simulated in losses.items():
        lost = unprotected if name == "none" else simulated.mean(HOUSEHOLDS) / households
        shares[name] = ServedShare(lost, dependent, rates, failover_h)
    return shares
