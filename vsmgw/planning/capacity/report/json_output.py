"""What `vsmgw plan capacity --json` prints."""

import math
from typing import Any

from vsmgw.planning.capacity.model.failures import HOUSEHOLDS, LOAD, SERVICES
from vsmgw.planning.capacity.solve import CapacityResult
from vsmgw.planning.capacity.solve.costs import CostComparison, PricedDesign
from vsmgw.planning.capacity.solve.latency import NetworkLatency
from vsmgw.planning.capacity.solve.sites import ServerSites
from vsmgw.planning.capacity.solve.survival import Survival

_CURVES = {"households_lost": HOUSEHOLDS, "optional_lost": SERVICES, "load": LOAD}


def to_json(result: CapacityResult) -> dict[str, Any]:
    found = {
        "title": result.title,
        "households": result.plan.households,
        "neighbourhoods": result.plan.neighbourhoods,
        "interval_s": result.plan.interval_s,
        "servers": result.placement.layout.servers,
        "placement": _placement(result),
        "failures": _failures(result),
    }
    if result.latency:
        found["latency"] = _latency(result.latency)
    if result.sites:
        found["sites"] = _sites(result.sites)
    if result.costs:
        found["cost"] = _costs(result.costs)
    return found


def _placement(result: CapacityResult) -> dict[str, Any]:
    placement = result.placement
    layout = placement.layout
    servers = result.plan.servers
    return {
        "servers_needed": placement.servers_needed,
        "server": {"cpu": servers.cpu, "memory_mib": servers.memory_mib},
        "load_limit": servers.load_limit,
        "overhead": servers.overhead,
        "mean_load": placement.mean_load,
        "highest_load": float(layout.loads().max()),
        "services": {
            name: {"count": int(layout.town.counts[kind]), **demand._asdict()}
            for kind, (name, demand) in enumerate(placement.demands.items())
        },
        "by_server": dict(zip(layout.town.names, layout.running.T.tolist(), strict=True)),
    }


def _failures(result: CapacityResult) -> dict[str, Any]:
    asked = result.plan.failures
    survival = result.survival
    return {
        "repeats": asked.repeats,
        "failover_s": asked.failover_s or 0,
        "server": survival.rates.to_json() if survival.rates else None,
        "survive": {
            "failures": asked.survive,
            "servers_losing_nothing": survival.advised.losing_nothing,
            "servers_losing_no_household": survival.advised.losing_no_household,
        },
        "target": survival.for_target._asdict() if survival.for_target else None,
        "servers_left": list(range(result.placement.layout.servers, -1, -1)),
        "strategies": {name: _strategy(survival, name) for name in survival.losses},
    }


def _strategy(survival: Survival, name: str) -> dict[str, Any]:
    losses = survival.losses[name]
    found: dict[str, Any] = {
        "nothing_lost_down_to": survival.fewest[name].losing_nothing,
        "no_household_lost_down_to": survival.fewest[name].losing_no_household,
    }
    if name in survival.served:
        found |= survival.served[name].to_json("expected_served")
    for key, what in _CURVES.items():
        low, high = losses.band(what)
        lines = {"mean": losses.mean(what), "low": low, "high": high}
        found[key] = {line: values.round(6).tolist() for line, values in lines.items()}
    return found


def _ms(seconds: float) -> float | None:
    return 1000 * seconds if math.isfinite(seconds) else None


def _latency(latency: NetworkLatency) -> dict[str, Any]:
    return {
        "limit_ms": latency.limit_ms,
        "paths": {
            name: {
                "stations": path.stations,
                "mean_ms": _ms(path.mean_s),
                "slowest_servers_ms": _ms(path.slowest_servers_s),
                "within_limit": path.within_limit,
            }
            for name, path in latency.paths.items()
        },
        "stations": {
            name: {
                "service_ms": _ms(delay.service_s),
                "wait_ms": _ms(delay.wait_s),
                "utilisation": delay.utilisation,
            }
            for name, delay in latency.delays.items()
        },
        "overloaded": latency.overloaded,
    }


def _sites(sites: ServerSites) -> dict[str, Any]:
    has_gaps = len(sites.gaps_km) > 0
    return {
        "objective": sites.objective,
        "proven_best": sites.proven_best,
        "smallest_distance_km": float(sites.gaps_km.min()) if has_gaps else None,
        "mean_distance_km": float(sites.gaps_km.mean()) if has_gaps else None,
        "most_servers_at_a_site": sites.most_servers_at_a_site,
        "worst_outage": sites.worst_outage._asdict() if sites.worst_outage else None,
        "chosen_km": dict(zip(sites.names, sites.chosen_km.round(6).tolist(), strict=True)),
    }


def _costs(costs: CostComparison) -> dict[str, Any]:
    return {
        "currency": costs.table.currency,
        "hours": costs.table.hours,
        "energy_per_kwh": costs.table.energy_per_kwh,
        "outage_per_household_h": costs.table.outage_per_household_h,
        "hardware": _design(costs.hardware, costs.households),
        "virtual": _design(costs.virtual, costs.households),
        **costs.saving.to_json("saving"),
        "break_even_hours": costs.break_even_hours,
        "break_even_households": costs.break_even_households,
    }


def _design(priced: PricedDesign, households: float) -> dict[str, Any]:
    return {
        "availability": priced.design.availability,
        "parts": {
            item.name: {
                "number": int(item.number(households)),
                "price": item.price,
                "once": item.once,
                "watts": item.watts,
                "repair_per_h": item.repair_per_h,
                "rates": item.rates.to_json() if item.rates else None,
            }
            for item in priced.design.items
        },
        **priced.terms,
        **priced.total.to_json("total"),
    }
