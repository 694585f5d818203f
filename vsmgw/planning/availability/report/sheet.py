"""A block diagram's result in words and tables."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial

from vsmgw.planning.availability.model.duplicates import Duplicates
from vsmgw.planning.availability.model.simulation import SimulatedFigure, SimulationResult
from vsmgw.planning.availability.report import plots
from vsmgw.planning.availability.report.drawing import diagram
from vsmgw.planning.availability.solve import AvailabilityResult
from vsmgw.planning.uncertainty import CONFIDENCE, HOURS_A_YEAR
from vsmgw.planning.verdict import IS_OK, why_undecided
from vsmgw.planning.wording import (
    duration,
    percent,
    percent_like,
    ranged,
    ranged_percent,
    rate_cells,
    time_a_year,
)
from vsmgw.report.sheet import Sheet
from vsmgw.report.wording import count, level, listed

_CUT_ROWS = 20


def _digits(value: float) -> str:
    return f"{value:.4g}"


def to_sheet(result: AvailabilityResult) -> Sheet:
    plan = result.plan
    sheet = Sheet(plan.title, f"{plan.file_name}: {count(len(plan.parts), 'part')}")
    sheet.tiles(_tiles(result))
    if result.solution.draws:
        sheet.text(f"Ranges are {level(CONFIDENCE)} intervals, from the parts' uncertain rates.")
    if plan.observed is not None:
        _observed(sheet, result, plan.observed)
    if result.duplicates and result.target is not None:
        _target(sheet, result, result.duplicates, result.target)
    sheet.figure(
        partial(diagram, result),
        "The system is up while a path leads from left to right. The darker a part, the more of "
        "the downtime hangs on it. A dashed part appears more than once, and is the same part.",
    )
    _importance(sheet, result)
    _cuts(sheet, result)
    if result.simulation:
        _simulation(sheet, result.simulation)
    _parts(sheet, result)
    return sheet


def _tiles(result: AvailabilityResult) -> list[tuple[str, str]]:
    solution = result.solution
    predicted = ranged_percent(solution.availability)
    if result.plan.observed is None:
        tiles = [("Availability", predicted)]
    else:
        tiles = [("Predicted availability", predicted), ("Observed", percent(result.plan.observed))]
    downtime_h = solution.unavailability.scaled(HOURS_A_YEAR)
    tiles.append(("Downtime a year", ranged(downtime_h, duration)))
    if solution.mttf_h and solution.mttr_h:
        tiles.append(("MTTF", ranged(solution.mttf_h, duration)))
        tiles.append(("MTTR", ranged(solution.mttr_h, duration)))
    return tiles


def _observed(sheet: Sheet, result: AvailabilityResult, observed: float) -> None:
    predicted = result.solution.availability
    gap = 100 * (observed - predicted.value)
    text = f"The observed availability is {abs(gap):.3g} percentage points "
    text += f"{'below' if gap < 0 else 'above'} the prediction"
    if interval := predicted.interval:
        low, high = interval
        inside = low <= observed <= high
        ok = None if inside and result.caveats else inside
        sheet.verdict(f"{text}, {'inside' if inside else 'outside'} its interval.", ok)
    else:
        sheet.text(f"{text}.")


def _target(
    sheet: Sheet, result: AvailabilityResult, duplicates: Duplicates, target: float
) -> None:
    verdict = result.verdict or "undecided"
    text = f"The target of {level(target)} is {verdict}"
    if verdict == "undecided":
        text += f": {why_undecided(result.caveats)}"
    if verdict == "met":
        text += " with no duplicate."
    elif duplicates.reached and not duplicates.parts:
        text += ". The estimates alone call for no duplicate."
    else:
        text += f". {_remedy(result, duplicates)}"
    sheet.verdict(text, IS_OK[verdict])


def _remedy(result: AvailabilityResult, duplicates: Duplicates) -> str:
    availability = result.solution.availability
    then = percent_like(1 - duplicates.unavailability, availability)
    if availability.interval:
        then += " by the estimates"
    if not duplicates.reached:
        return f"It is out of reach: a duplicate of every part gives {then}."
    names = listed(result.names(duplicates.parts), 40)
    proof = (
        "No cheaper set reaches it."
        if duplicates.exact
        else "There are too many sets to try them all, so a cheaper one may exist."
    )
    return f"Duplicate {names}, at a cost of {duplicates.cost:,.10g}, to get {then}. {proof}"


def _importance(sheet: Sheet, result: AvailabilityResult) -> None:
    sheet.heading("Which part matters most")
    if first := result.duplicate_first():
        gain = first.importance.gain.value
        as_good = [
            each for each in result.solution.importance if each.gain.value > gain * (1 - 1e-9)
        ]
        text = f"Duplicate {first.part.name} first: "
        text += f"that saves {time_a_year(gain)} of downtime a year."
        if len(as_good) > 1:
            text += f" {count(len(as_good) - 1, 'other part')} would save as much."
        sheet.text(text)
    else:
        sheet.text("No single duplicate would save any downtime.")
    sheet.table(
        ["Part", "Availability", "Birnbaum", "Criticality", "A duplicate saves, a year"],
        [
            [
                part.name,
                percent(part.availability.value, part.availability.width),
                ranged(each.birnbaum, _digits),
                ranged(each.criticality, _digits),
                time_a_year(each.gain.value),
            ]
            for part, each in result.ranked()
        ],
    )
    sheet.text(
        "Birnbaum is the share of all time in which the system hangs on the part. Criticality is "
        "the share of the downtime in which repairing that part alone would end the outage.",
        page_only=True,
    )
    if first and len(result.plan.parts) > 1:
        sheet.figure(partial(plots.savings, result), "The downtime that one duplicate would save.")


def _cuts(sheet: Sheet, result: AvailabilityResult) -> None:
    total = result.cuts.total
    shown = result.cuts.likeliest[:_CUT_ROWS]
    sheet.heading("Minimal cut sets")
    many = count(total, "set") if total < 10**12 else f"about {Decimal(total):.2e} sets"
    text = f"The system is down when all parts of one set are. It has {many}"
    if total > len(shown):
        text += f"; the list is cut to the likeliest {len(shown)}"
    sheet.text(f"{text}.")
    if alone := result.plan.structure.single_points():
        sheet.text(f"Single points of failure: {listed(alone)}.")
    sheet.table(
        ["Parts", "Probability", "Down together, a year"],
        [
            [listed(result.names(parts)), _digits(chance), time_a_year(chance)]
            for parts, chance in shown
        ],
    )


def _simulation(sheet: Sheet, found: SimulationResult) -> None:
    def row(label: str, figure: SimulatedFigure | None, write: Callable[[float], str]) -> list[str]:
        if figure is None:
            return [label, "not found", "–"]
        return [label, write(figure.value), f"{write(figure.low)} to {write(figure.high)}"]

    def share_row(label: str, figure: SimulatedFigure | None) -> list[str]:
        return row(label, figure, partial(percent, width=figure.high - figure.low if figure else 0))

    mission = duration(found.mission_h)
    sheet.heading(f"Monte Carlo: {count(found.runs, 'run')} of {mission}")
    sheet.table(
        ["", "Estimate", f"{level(CONFIDENCE)} interval"],
        [
            share_row("Availability in the long run", found.availability),
            share_row(f"Availability in the first {mission}", found.mission_availability),
            share_row(f"No outage in the first {mission}", found.reliability),
            row("Mean time to the first outage", found.first_failure_h, duration),
        ],
    )
    caption = "The chance of no outage so far, from all parts new."
    sheet.figure(partial(plots.survival, found), caption)


def _parts(sheet: Sheet, result: AvailabilityResult) -> None:
    sheet.heading("The parts", page_only=True)
    rows = []
    for part in result.plan.parts:
        hours = rate_cells(part.rates)
        share = ranged_percent(part.availability)
        rows.append([part.name, share, *hours, f"{part.cost:,.10g}", part.origin])
    sheet.table(["Part", "Availability", "MTTF", "MTTR", "Cost", "Source"], rows, page_only=True)
