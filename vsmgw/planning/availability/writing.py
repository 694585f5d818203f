"""A block diagram's result in words and tables."""

from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING

from vsmgw.analysis.wording import count, level
from vsmgw.planning.availability.model.duplicates import Choice
from vsmgw.planning.availability.model.simulation import Measured, Simulated
from vsmgw.planning.availability.result import Result, listed, yearly
from vsmgw.planning.uncertainty import CONFIDENCE, HOURS_A_YEAR
from vsmgw.planning.wording import duration, percent, ranged
from vsmgw.report.sheet import Sheet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CUT_ROWS = 20


def _plot(name: str, subject: Result | Simulated) -> Callable[[], "Figure"]:
    def draw() -> "Figure":
        from vsmgw.planning.availability import plots

        figure: Figure = getattr(plots, name)(subject)
        return figure

    return draw


def _digits(value: float) -> str:
    return f"{value:.4g}"


def write_sheet(result: Result) -> Sheet:
    solution = result.solution
    sheet = Sheet(result.title, f"{result.file}: {count(len(result.parts), 'part')}")
    tiles = [("Availability", ranged(solution.availability, percent))]
    if result.observed is not None:
        tiles = [("Predicted availability", tiles[0][1]), ("Observed", percent(result.observed))]
    tiles.append(("Downtime a year", ranged(yearly(solution.unavailability), duration)))
    if solution.mttf_h and solution.mttr_h:
        tiles.append(("MTTF", ranged(solution.mttf_h, duration)))
        tiles.append(("MTTR", ranged(solution.mttr_h, duration)))
    sheet.tiles(tiles)
    if solution.draws:
        sheet.text(f"Ranges are {level(CONFIDENCE)} intervals, from the parts' uncertain rates.")
    if result.observed is not None:
        _observed(sheet, result, result.observed)
    if result.choice and result.target is not None:
        _target(sheet, result, result.choice, result.target)
    sheet.figure(
        _plot("diagram", result),
        "The system is up while a path leads from left to right. The darker a part, the more of "
        "the downtime hangs on it. A dashed part appears more than once, and is the same part.",
    )
    _importance(sheet, result)
    _cuts(sheet, result)
    if result.simulated:
        _simulated(sheet, result.simulated)
    _parts(sheet, result)
    return sheet


def _observed(sheet: Sheet, result: Result, observed: float) -> None:
    predicted = result.solution.availability
    gap = 100 * (observed - predicted.value)
    text = f"The observed availability is {abs(gap):.3g} percentage points "
    text += f"{'below' if gap < 0 else 'above'} the prediction"
    if interval := predicted.interval:
        inside = interval[0] <= observed <= interval[1]
        sheet.verdict(f"{text}, {'inside' if inside else 'outside'} its interval.", inside)
    else:
        sheet.text(f"{text}.")


def _target(sheet: Sheet, result: Result, choice: Choice, target: float) -> None:
    goal, then = f"The target of {level(target)}", percent(1 - choice.unavailability)
    if not choice.reached:
        sheet.verdict(f"{goal} is out of reach: a duplicate of every part gives {then}.", False)
    elif not choice.parts:
        interval = result.solution.availability.interval
        doubt = (
            ", though the interval reaches below it" if interval and interval[0] < target else ""
        )
        sheet.verdict(f"{goal} is met with no duplicate{doubt}.", True)
    else:
        names = listed(result.names(choice.parts), 40)
        proof = (
            "No cheaper set reaches it."
            if choice.exact
            else "There are too many sets to try them all, so a cheaper one may exist."
        )
        sheet.verdict(
            f"{goal} is missed. Duplicate {names}, at a cost of {choice.cost:,.10g}, "
            f"to get {then}. {proof}",
            False,
        )


def _importance(sheet: Sheet, result: Result) -> None:
    sheet.heading("Which part matters most")
    if first := result.duplicate_first():
        gain = first[1].gain.value
        equal = sum(each.gain.value > gain * (1 - 1e-9) for each in result.solution.importance) - 1
        sheet.text(
            f"Duplicate {first[0].name} first: that saves {duration(gain * HOURS_A_YEAR)} of "
            "downtime a year." + f" {count(equal, 'other part')} would save as much." * (equal > 0)
        )
    else:
        sheet.text("No single duplicate would save any downtime.")
    sheet.table(
        ["Part", "Availability", "Birnbaum", "Criticality", "A duplicate saves, a year"],
        [
            [
                part.name,
                percent(part.availability.value),
                ranged(each.birnbaum, _digits),
                ranged(each.criticality, _digits),
                duration(each.gain.value * HOURS_A_YEAR),
            ]
            for part, each in result.ranked()
        ],
    )
    sheet.text(
        "Birnbaum is the share of all time in which the system hangs on the part. Criticality is "
        "the share of the downtime in which repairing that part alone would end the outage.",
        page_only=True,
    )
    if first and len(result.parts) > 1:
        sheet.figure(_plot("savings", result), "The downtime that one duplicate would save.")


def _cuts(sheet: Sheet, result: Result) -> None:
    total, shown = result.cuts.total, result.cuts.likeliest[:_CUT_ROWS]
    sheet.heading("Minimal cut sets")
    many = count(total, "set") if total < 10**12 else f"about {Decimal(total):.2e} sets"
    text = f"The system is down when all parts of one set are. It has {many}"
    sheet.text(
        text + f"; the list is cut to the likeliest {len(shown)}" * (total > len(shown)) + "."
    )
    if alone := result.structure.single_points():
        sheet.text(f"Single points of failure: {listed(alone)}.")
    sheet.table(
        ["Parts", "Probability", "Down together, a year"],
        [
            [listed(result.names(parts)), _digits(chance), duration(chance * HOURS_A_YEAR)]
            for parts, chance in shown
        ],
    )


def _simulated(sheet: Sheet, found: Simulated) -> None:
    def row(label: str, figure: Measured | None, write: Callable[[float], str]) -> list[str]:
        if figure is None:
            return [label, "not found", "–"]
        return [label, write(figure.value), f"{write(figure.low)} to {write(figure.high)}"]

    mission = duration(found.mission_h)
    sheet.heading(f"Monte Carlo: {count(found.runs, 'run')} of {mission}")
    sheet.table(
        ["", "Estimate", f"{level(CONFIDENCE)} interval"],
        [
            row("Availability in the long run", found.availability, percent),
            row(f"Availability in the first {mission}", found.mission_availability, percent),
            row(f"No outage in the first {mission}", found.reliability, percent),
            row("Mean time to the first outage", found.first_failure_h, duration),
        ],
    )
    sheet.figure(_plot("survival", found), "The chance of no outage so far, from all parts new.")


def _parts(sheet: Sheet, result: Result) -> None:
    sheet.heading("The parts", page_only=True)
    rows = []
    for part in result.parts:
        times = (part.rates.mttf_h, part.rates.mttr_h) if part.rates else ()
        hours = [ranged(time, duration) for time in times] or ["–", "–"]
        share = ranged(part.availability, percent)
        rows.append([part.name, share, *hours, f"{part.cost:,.10g}", part.origin])
    sheet.table(["Part", "Availability", "MTTF", "MTTR", "Cost", "Source"], rows, page_only=True)
