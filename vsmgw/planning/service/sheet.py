"""A service's result, for the terminal and the report."""

from types import ModuleType

from vsmgw.analysis.wording import count
from vsmgw.planning.service.model.chain import Solution
from vsmgw.planning.service.model.compare import Strategies
from vsmgw.planning.service.model.interval import Best
from vsmgw.planning.service.model.model import Model
from vsmgw.planning.service.study import Study
from vsmgw.planning.uncertainty import HOURS_A_YEAR
from vsmgw.planning.wording import duration, percent, ranged
from vsmgw.report.sheet import Sheet

_COLUMNS = ("Availability", "Performability", "Downtime a year")
_STRONGEST = 8


def _plots() -> ModuleType:
    """Only a report pays for loading matplotlib."""
    from vsmgw.planning.service import plots

    return plots


def _cells(solution: Solution) -> list[str]:
    downtime = duration(solution.unavailability * HOURS_A_YEAR)
    return [percent(solution.availability), percent(solution.performability), downtime]


def _every(best: Best) -> str:
    return f"every {duration(best.interval_h)}" if best.interval_h else "never"


def _design(model: Model) -> str:
    names = [layer.name for layer in model.layers]
    triggers = [f"every {duration(model.interval_h)}"] if model.interval_h else []
    triggers += [f"at a performance of {model.threshold:g} or less"] if model.threshold else []
    rejuvenation = "none"
    if triggers:
        rejuvenation = f"{model.strategy}, from {names[model.rejuvenated]} up, "
    standby = "none"
    if model.replicas:
        standby = (
            f"{count(model.replicas, f'{model.kind} replica')}, from {names[model.replicated]} up"
        )
    return (
        f"Layers: {', '.join(names)}. Rejuvenation: {rejuvenation}{' and '.join(triggers)}. "
        f"Standby: {standby}."
    )


def describe(study: Study) -> Sheet:
    found = study.figures
    sheet = Sheet(study.plan.title, f"A Markov reward model of {count(study.states, 'state')}")
    sheet.text(_design(study.plan.model))
    sheet.tiles(
        [
            ("Availability", ranged(found.availability, percent)),
            ("Performability", ranged(found.performability, percent)),
            ("Downtime a year", ranged(found.downtime_h_per_year, duration)),
            ("Between outages, planned too", ranged(found.mttf_h, duration)),
            ("Mean outage", ranged(found.mttr_h, duration)),
        ]
    )
    if found.draws_solved:
        sheet.text("In brackets: 95 % intervals, from the uncertainty of the inputs.")
    _causes(sheet, study)
    if study.strategies:
        _strategies(sheet, study, study.strategies)
    _replicas(sheet, study)
    _sensitivities(sheet, study)
    sheet.heading("Failures and repairs", page_only=True)
    rows = (
        (mode, ranged(each.mttf_h, duration), ranged(each.mttr_h, duration), each.origin)
        for mode, each in study.plan.rates.items()
    )
    sheet.table(("Failure", "MTTF when fresh", "MTTR", "From"), rows, page_only=True)
    return sheet


def _causes(sheet: Sheet, study: Study) -> None:
    sheet.heading("Where the downtime comes from")
    total = sum(study.causes.values())
    rows = (
        (cause, duration(share * HOURS_A_YEAR), f"{100 * share / total:.1f} %")
        for cause, share in study.causes.items()
    )
    sheet.table(("Cause", "A year", "Share"), rows)
    sheet.figure(lambda: _plots().causes(study.causes), "Downtime by what the service waits for.")
    if study.aged:
        shares = ", ".join(f"{name} {100 * share:.3g} %" for name, share in study.aged.items())
        sheet.text(f"Time spent serving while aged: {shares}.")


def _strategies(sheet: Sheet, study: Study, found: Strategies) -> None:
    model = study.plan.model
    sheet.heading(f"Rejuvenation, from {model.layers[model.rejuvenated].name} up")
    if sweep := study.sweep:
        sheet.text(
            f"The best timer ({model.strategy}): {_every(sweep.for_availability)} for "
            f"availability, {_every(sweep.for_performability)} for performability."
        )
    rows = [["none", "never", *_cells(found.never)]]
    for strategy, solution in found.by_threshold.items():
        rows.append([strategy, f"threshold {found.threshold:g}", *_cells(solution)])
    for strategy, each in found.by_timer.items():
        for goal, best in (("A", each.for_availability), ("P", each.for_performability)):
            if best.interval_h:
                rows.append([strategy, f"{_every(best)} ({goal})", *_cells(best.solution)])
    sheet.table(("Strategy", "When", *_COLUMNS), rows)
    if found.by_timer:
        sheet.text("(A) is the best timer for availability, and (P) for performability, if any.")
        sheet.figure(
            lambda: _plots().intervals(found),
            "A timer alone, with no threshold. Lower is better, and a dot marks the best interval.",
        )


def _replicas(sheet: Sheet, study: Study) -> None:
    model = study.plan.model
    sheet.heading(f"Standby replicas, from {model.layers[model.replicated].name} up")
    rows = []
    for (kind, number), solution in study.replicas.items():
        switch = duration(model.hours(f"standby.{kind}_switch_s")) if kind else ""
        rows.append([f"{number} {kind}" if kind else "none", switch, *_cells(solution)])
    sheet.table(("Replicas", "Switch-over", *_COLUMNS), rows)
    coverage, alarms = (model.inputs[f"standby.{x}"] for x in ("coverage", "false_alarms_per_h"))
    sheet.text(
        f"This takes {100 * coverage:g} % of switch-overs to work, with "
        f"{alarms * HOURS_A_YEAR:.3g} false alarms a year. Set these under [standby]."
    )


def _sensitivities(sheet: Sheet, study: Study) -> None:
    sheet.heading("What matters most")
    sheet.text("The change in per cent when an input rises by one per cent.")
    rows = [
        (key, f"{each.value:.6g}", f"{each.downtime:+z.3f}", f"{each.loss:+z.3f}")
        for key, each in study.sensitivities.items()
    ]
    headers = ("Input", "Value", "Downtime", "Lost performance")
    sheet.table(headers, rows[:_STRONGEST])
    sheet.figure(lambda: _plots().sensitivities(study.sensitivities), "The strongest inputs.")
    if rows[_STRONGEST:]:
        sheet.heading("The other inputs", page_only=True)
        sheet.table(headers, rows[_STRONGEST:], page_only=True)
