"""A capacity plan's result in words and tables."""

import math
from collections.abc import Sequence
from functools import partial

from vsmgw.planning.capacity.model.backup import STRATEGIES
from vsmgw.planning.capacity.model.cost import searched_households
from vsmgw.planning.capacity.model.failures import HOUSEHOLDS, LOAD, SERVICES
from vsmgw.planning.capacity.model.town import OPTIONAL
from vsmgw.planning.capacity.report import plots
from vsmgw.planning.capacity.schema import CapacityPlan
from vsmgw.planning.capacity.solve import CapacityResult
from vsmgw.planning.capacity.solve.costs import CostComparison
from vsmgw.planning.capacity.solve.latency import NetworkLatency
from vsmgw.planning.capacity.solve.sites import ServerSites
from vsmgw.planning.capacity.solve.survival import ServerCounts, ServersForTarget, Survival
from vsmgw.planning.verdict import IS_OK, why_undecided
from vsmgw.planning.wording import duration, ranged, ranged_percent, rate_cells
from vsmgw.report.sheet import Sheet
from vsmgw.report.wording import count, level, number

_MAX_GRID_ROWS = 20


def to_sheet(result: CapacityResult) -> Sheet:
    plan = result.plan
    households = count(plan.households, "household")
    sheet = Sheet(result.title, f"{households} in {count(plan.neighbourhoods, 'neighbourhood')}")
    servers = result.placement.layout.servers
    fewest = result.survival.fewest["all_for_all"]
    spare = servers - fewest.losing_no_household
    sheet.verdict(_phases(fewest, servers), spare >= plan.failures.survive)
    sheet.tiles(
        [
            ("Servers", f"{servers:,}"),
            ("May fail with no loss", f"{servers - fewest.losing_nothing:,}"),
            ("May fail with no household lost", f"{spare:,}"),
        ]
    )
    _placement(sheet, result)
    _failures(sheet, result)
    if result.latency:
        _latency(sheet, result.latency, plan)
    if result.sites:
        _sites(sheet, result.sites)
    if result.costs:
        _costs(sheet, result.costs)
        _cost_inputs(sheet, result.costs)
    return sheet


def _phases(fewest: ServerCounts, servers: int) -> str:
    if fewest.losing_no_household == servers:
        return "Even with all-for-all backup, the first failure can lose households."
    left = count(fewest.losing_nothing, "server")
    text = f"With all-for-all backup nothing is lost down to {left}"
    if fewest.losing_no_household < fewest.losing_nothing:
        text += f", and only optional services down to {fewest.losing_no_household:,}"
    return f"{text}. Below that, households are lost."


def _placement(sheet: Sheet, result: CapacityResult) -> None:
    placement = result.placement
    town = placement.layout.town
    servers = result.plan.servers
    memory = f" and {number(servers.memory_mib)} MiB" if servers.memory_mib else ""
    load = placement.mean_load
    loads = f"CPU at {100 * load['cpu']:.1f} %"
    if "memory" in load:
        loads += f" and memory at {100 * load['memory']:.1f} %"
    sheet.heading("Placement")
    sheet.text(
        f"It takes {count(placement.servers_needed, 'server')} "
        f"with a CPU of {number(servers.cpu)}{memory}, "
        f"filled up to {100 * servers.load_limit:g} %. "
        f"On {placement.layout.servers:,}, the mean load is {loads}. "
        f"All services fill {number(town.servers_worth())} servers, "
        f"and gateways and concentrators alone {number(town.servers_worth(OPTIONAL))}."
    )
    rows = []
    for kind, (name, demand) in enumerate(placement.demands.items()):
        needs = [number(demand.cpu), number(demand.memory_mib or None)]
        rows.append([name, f"{town.counts[kind]:,}", *needs, demand.origin])
    sheet.table(["Service", "Number", "CPU each", "MiB each", "From"], rows)
    if result.plan.benchmark:
        sheet.text(f"CPU is in cores, with a reading every {result.plan.interval_s:g} s.")
    if servers.overhead != 1:
        sheet.text(f"CPU includes an overhead of × {servers.overhead:g}.")


def _failures(sheet: Sheet, result: CapacityResult) -> None:
    asked = result.plan.failures
    survival = result.survival
    layout = result.placement.layout
    sheet.heading("When servers fail")
    _strategies(sheet, survival)
    if rates := survival.rates:
        mttf, mttr = rate_cells(rates)
        sheet.text(
            f"A server's MTTF is {mttf} and its MTTR {mttr} ({rates.origin}). "
            f"A failover takes {asked.failover_s or 0:g} s. Only server failures count."
        )
    advised = survival.advised
    advice = f"run {count(advised.losing_nothing, 'server')}"
    if advised.losing_no_household < advised.losing_nothing:
        advice += f", or {advised.losing_no_household:,} if optional services may stop"
    sheet.text(
        f"To survive {count(asked.survive, 'failure')} at once with all-for-all backup, {advice}. "
        "No advice goes below what the load limit needs."
    )
    if rates and survival.for_target:
        _target(sheet, survival.for_target, rates.caveats)

    band = f"Lines are means of {count(asked.repeats, 'run')}, and bands span them all."
    captions = {HOUSEHOLDS: f"Households lost. {band} Dashes mark all-for-all's phases."}
    if layout.town.takes.any():
        captions[SERVICES] = "Optional services that have stopped, or whose household is lost."
    captions[LOAD] = "The mean load of the servers that are left."
    for what, caption in captions.items():
        sheet.figure(partial(plots.losses, survival, what), caption)


def _strategies(sheet: Sheet, survival: Survival) -> None:
    headers = ["Strategy", "Nothing lost down to", "No household lost down to", "One failure loses"]
    if survival.served:
        headers.append("Households served")
    rows = []
    for name, losses in survival.losses.items():
        # Both are by the number of servers that have failed.
        mean = losses.mean(HOUSEHOLDS)
        _, most = losses.band(HOUSEHOLDS)
        row = [
            STRATEGIES[name].title,
            count(survival.fewest[name].losing_nothing, "server"),
            count(survival.fewest[name].losing_no_household, "server"),
            f"{mean[1]:,.0f} households on average, at most {most[1]:,.0f}",
        ]
        if survival.served:
            row.append(ranged_percent(survival.served[name]))
        rows.append(row)
    sheet.table(headers, rows)


def _target(sheet: Sheet, target: ServersForTarget, caveats: Sequence[str]) -> None:
    share = level(target.served)
    if target.servers is None:
        text = f"No number of servers serves {share}: shorten failover or repair."
    else:
        text = f"To serve {share} with all-for-all, run {count(target.servers, 'server')}."
        if target.servers_at_lower_end != target.servers:
            remedy = target.servers_at_lower_end or "a shorter failover"
            text += f" At the interval's lower end it takes {remedy}."
    if target.verdict == "undecided":
        text = f"The target is undecided: {why_undecided(caveats)}. By the estimates: {text}"
    sheet.verdict(text, IS_OK[target.verdict])


def _in_ms(seconds: float) -> str:
    return f"{number(round(1000 * seconds, 3), 3)} ms" if math.isfinite(seconds) else "without end"


def _latency(sheet: Sheet, latency: NetworkLatency, plan: CapacityPlan) -> None:
    sheet.heading("Latency")
    for name in latency.overloaded:
        where = f"A server that runs {name}" if name in plan.services else name
        sheet.verdict(
            f"{where} is overloaded: it gets {100 * latency.delays[name].utilisation:,.0f} % of "
            "the work it can do, so its queue grows without end.",
            False,
        )
    if latency.limit_ms:
        late = ", ".join(name for name, path in latency.paths.items() if not path.within_limit)
        if late:
            sheet.verdict(f"Over the limit of {latency.limit_ms:g} ms: {late}.", False)
        else:
            sheet.verdict(f"Each path's mean is within {latency.limit_ms:g} ms.", True)
    paths = [
        [name, _in_ms(path.mean_s), _in_ms(path.slowest_servers_s)]
        for name, path in latency.paths.items()
    ]
    sheet.table(["Path", "Mean", "On the slowest servers"], paths)
    stations = [
        [name, _in_ms(delay.service_s), _in_ms(delay.wait_s), f"{100 * delay.utilisation:,.2f} %"]
        for name, delay in latency.delays.items()
    ]
    sheet.table(["Station", "Service", "Wait", "Busiest"], stations, page_only=True)


def _sites(sheet: Sheet, sites: ServerSites) -> None:
    sheet.heading("Sites")
    most = count(sites.most_servers_at_a_site, "server")
    text = f"{count(len(sites.names), 'site')} with up to {most}"
    if len(sites.gaps_km):
        method = "proven best" if sites.proven_best else "by a heuristic"
        text += (
            f" each, at least {number(sites.gaps_km.min(), 3)} km apart and "
            f"{number(sites.gaps_km.mean(), 3)} km on average ({sites.objective}, {method})"
        )
    sheet.text(f"{text}.")
    if outage := sites.worst_outage:
        sheet.text(
            f"An outage with a radius of {outage.radius_km:g} km takes at most "
            f"{count(outage.servers, 'server')}."
        )
    sheet.figure(partial(plots.sites, sites), "The chosen sites.")
    # A long list of grid points says no more than the plot. It is in the JSON.
    if sites.outline_km is None or len(sites.names) <= _MAX_GRID_ROWS:
        places = zip(sites.names, sites.chosen_km, strict=True)
        rows = [[name, f"{x:g}", f"{y:g}"] for name, (x, y) in places]
        sheet.table(["Site", "x km", "y km"], rows)


def _costs(sheet: Sheet, costs: CostComparison) -> None:
    def money(amount: float) -> str:
        return f"{amount:,.0f} {costs.table.currency}"

    sheet.heading("Cost")
    saving = ranged(costs.saving, lambda share: f"{100 * share:,.1f} %")
    dearer = ", so they cost more" if costs.saving.value < 0 else ""
    sheet.text(f"Over {duration(costs.table.hours)}, virtual gateways save {saving}{dearer}.")
    rows = [
        [term.capitalize(), money(amount), money(costs.virtual.terms[term])]
        for term, amount in costs.hardware.terms.items()
    ]
    rows.append(["Total", ranged(costs.hardware.total, money), ranged(costs.virtual.total, money)])
    sheet.table(["", "Hardware", "Virtual"], rows)
    sheet.text(f"{_break_even_time(costs)} {_break_even_size(costs)}")
    sheet.figure(partial(plots.costs, costs), "What each design has cost so far.")


def _break_even_time(costs: CostComparison) -> str:
    if costs.break_even_hours is None:
        cheaper = "virtual" if costs.saving.value > 0 else "hardware"
        return f"The {cheaper} design never costs more, however long it runs."
    dearer_to_buy = max(costs.designs, key=lambda priced: priced.terms["purchase"])
    after = duration(costs.break_even_hours)
    return f"The {dearer_to_buy.name} design costs more at first, and less after {after}."


def _break_even_size(costs: CostComparison) -> str:
    opening = f"Over {duration(costs.table.hours)}, virtual gateways"
    if costs.break_even_households is None:
        return f"{opening} do not pay even at {searched_households(costs.households):,} households."
    return f"{opening} pay from {count(costs.break_even_households, 'household')} on."


def _cost_inputs(sheet: Sheet, costs: CostComparison) -> None:
    table = costs.table
    sheet.text(
        f"Inputs, in {table.currency}: {table.energy_per_kwh:g} for a kWh, and "
        f"{table.outage_per_household_h:g} for an hour that a household is cut off. "
        f"Availability is {level(costs.hardware.design.availability)} with hardware "
        f"and {level(costs.virtual.design.availability)} virtual."
    )
    rows = []
    for priced in costs.designs:
        for item in priced.design.items:
            bought = f"{item.number(float(costs.households)):,.0f}"
            amounts = (item.price, item.once, item.watts, item.repair_per_h)
            cells = [f"{amount:,.12g}" for amount in amounts]
            rows.append([priced.name, item.name, bought, *cells, *rate_cells(item.rates)])
    headers = ["Design", "Part", "Number", "Price", "Once", "Watts", "Repair/h", "MTTF", "MTTR"]
    sheet.table(headers, rows)
