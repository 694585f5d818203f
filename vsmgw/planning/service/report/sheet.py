"""A service's result, for the terminal and the report."""

from functools import partial

from vsmgw.planning.service.model.chain import ChainSolution
from vsmgw.planning.service.model.compare import Strategies
from vsmgw.planning.service.model.interval import BestInterval
from vsmgw.planning.service.model.model import ServiceModel
from vsmgw.planning.service.report import plots
from vsmgw.planning.service.solve import ServiceResult
from vsmgw.planning.uncertainty import HOURS_A_YEAR
from vsmgw.planning.wording import (
    duration,
    percent_like,
    ranged,
    ranged_percent,
    rate_cells,
    time_a_year,
)
from vsmgw.report.sheet import Sheet
from vsmgw.report.wording import count

_COLUMNS = ("Availability", "Performability", "Downtime a year")
_STRONGEST = 8


def _cells(solution: ChainSolution, result: ServiceResult) -> list[str]:
    return [
        percent_like(solution.availability, result.figures.availability),
        percent_like(solution.performability, result.figures.performability),
        time_a_year(solution.unavailability),
    ]


def _every(best: BestInterval) -> str:
    return f"every {duration(best.interval_h)}" if best.interval_h else "never"


def _design(model: ServiceModel) -> str:
    names = [layer.name for layer in model.layers]
    triggers = []
    if model.interval_h:
        triggers.append(f"every {duration(model.interval_h)}")
    if model.threshold:
        triggers.append(f"at a performance of {model.threshold:g} or less")
    rejuvenation = "none"
    if triggers:
        when = " and ".join(triggers)
        rejuvenation = f"{model.strategy}, from {names[model.rejuvenated]} up, {when}"
    standby = "none"
    if model.replicas:
        replicas = count(model.replicas, f"{model.standby_kind} replica")
        standby = f"{replicas}, from {names[model.replicated]} up"
    return f"Layers: {', '.join(names)}. Rejuvenation: {rejuvenation}. Standby: {standby}."


def to_sheet(result: ServiceResult) -> Sheet:
    found = result.figures
    sheet = Sheet(result.plan.title, f"A Markov reward model of {count(result.states, 'state')}")
    sheet.text(_design(result.plan.model))
    sheet.tiles(
        [
            ("Availability", ranged_percent(found.availability)),
            ("Performability", ranged_percent(found.performability)),
            ("Downtime a year", ranged(found.downtime_h_per_year, duration)),
            ("Between outages, planned too", ranged(found.mttf_h, duration)),
            ("Mean outage", ranged(found.mttr_h, duration)),
        ]
    )
    if found.draws_solved:
        sheet.text("In brackets: 95 % intervals, from the uncertainty of the inputs.")
    _causes(sheet, result)
    if result.plan.ageing:
        _measured_ageing(sheet, result)
    if result.strategies:
        _strategies(sheet, result, result.strategies)
    _replicas(sheet, result)
    _sensitivities(sheet, result)
    sheet.heading("Failures and repairs", page_only=True)
    rows = ((mode, *rate_cells(each), each.origin) for mode, each in result.plan.rates.items())
    sheet.table(("Failure", "MTTF when fresh", "MTTR", "From"), rows, page_only=True)
    return sheet


def _causes(sheet: Sheet, result: ServiceResult) -> None:
    sheet.heading("Where the downtime comes from")
    total = sum(result.causes.values())
    rows = (
        (cause, time_a_year(share), f"{100 * share / total:.1f} %")
        for cause, share in result.causes.items()
    )
    sheet.table(("Cause", "A year", "Share"), rows)
    sheet.figure(partial(plots.causes, result.causes), "Downtime by what the service waits for.")
    if result.aged:
        shares = ", ".join(f"{name} {100 * share:.3g} %" for name, share in result.aged.items())
        sheet.text(f"Time spent serving while aged: {shares}.")


def _measured_ageing(sheet: Sheet, result: ServiceResult) -> None:
    sheet.heading("Measured ageing")
    for mode, text in result.plan.ageing.items():
        sheet.text(f"{mode}: {text}")
    model = result.plan.model
    if not any(layer.wearing for layer in model.layers):
        return
    if missing := model.triggered(model.strategy, interval_h=1.0).missing():
        sheet.text(f"To get the best interval, give {', '.join(missing)}.")
    elif result.sweep and not result.sweep.for_availability.interval_h:
        sheet.text("Still, no timer saves as much downtime as its planned restarts cost.")


def _strategies(sheet: Sheet, result: ServiceResult, found: Strategies) -> None:
    model = result.plan.model
    sheet.heading(f"Rejuvenation, from {model.layers[model.rejuvenated].name} up")
    if sweep := result.sweep:
        sheet.text(
            f"The best timer ({model.strategy}): {_every(sweep.for_availability)} for "
            f"availability, {_every(sweep.for_performability)} for performability."
        )
    rows = [["none", "never", *_cells(found.never, result)]]
    for strategy, solution in found.by_threshold.items():
        rows.append([strategy, f"threshold {found.threshold:g}", *_cells(solution, result)])
    for strategy, each in found.by_timer.items():
        for goal, best in (("A", each.for_availability), ("P", each.for_performability)):
            if best.interval_h:
                rows.append([strategy, f"{_every(best)} ({goal})", *_cells(best.solution, result)])
    sheet.table(("Strategy", "When", *_COLUMNS), rows)
    if found.by_timer:
        sheet.text("(A) is the best timer for availability, and (P) for performability, if any.")
        sheet.figure(
            partial(plots.intervals, found),
            "A timer alone, with no threshold. Lower is better, and a dot marks the best interval.",
        )


def _replicas(sheet: Sheet, result: ServiceResult) -> None:
    model = result.plan.model
    sheet.heading(f"Standby replicas, from {model.layers[model.replicated].name} up")
    rows = []
    for (kind, number), solution in result.replicas.items():
        switch = duration(model.hours(f"standby.{kind}_switch_s")) if kind else ""
        rows.append([f"{number} {kind}" if kind else "none", switch, *_cells(solution, result)])
    sheet.table(("Replicas", "Switch-over", *_COLUMNS), rows)
    coverage = model.inputs["standby.coverage"]
    alarms_per_h = model.inputs["standby.false_alarms_per_h"]
    sheet.text(
        f"This takes {100 * coverage:g} % of switch-overs to work, with "
        f"{alarms_per_h * HOURS_A_YEAR:.3g} false alarms a year. Set these under [standby]."
    )


def _sensitivities(sheet: Sheet, result: ServiceResult) -> None:
    sheet.heading("What matters most")
    sheet.text("The change in per cent when an input rises by one per cent.")
    rows = [
        (key, f"{each.value:.6g}", f"{each.downtime:+z.3f}", f"{each.loss:+z.3f}")
        for key, each in result.sensitivities.items()
    ]
    headers = ("Input", "Value", "Downtime", "Lost performance")
    sheet.table(headers, rows[:_STRONGEST])
    sheet.figure(partial(plots.sensitivities, result.sensitivities), "The strongest inputs.")
    if rows[_STRONGEST:]:
        sheet.heading("The other inputs", page_only=True)
        sheet.table(headers, rows[_STRONGEST:], page_only=True)
