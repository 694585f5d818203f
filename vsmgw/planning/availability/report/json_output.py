"""What `vsmgw plan availability --json` prints."""

from typing import Any

from vsmgw.planning.availability.model.exact import Importance
from vsmgw.planning.availability.model.simulation import SimulatedFigure, SimulationResult
from vsmgw.planning.availability.schema.parts import DiagramPart
from vsmgw.planning.availability.solve import AvailabilityResult
from vsmgw.planning.uncertainty import HOURS_A_YEAR, Uncertain


def to_json(result: AvailabilityResult) -> dict[str, Any]:
    plan = result.plan
    solution = result.solution
    cuts = result.cuts
    first = result.duplicate_first()
    return {
        "title": plan.title,
        **solution.availability.to_json("availability"),
        **solution.unavailability.to_json("unavailability"),
        **solution.unavailability.scaled(HOURS_A_YEAR).to_json("downtime_h_per_year"),
        **_optional("mttf_h", solution.mttf_h),
        **_optional("mttr_h", solution.mttr_h),
        "observed": plan.observed,
        "components": {part.name: _component(part) for part in plan.parts},
        "importance": {part.name: _importance(each) for part, each in result.ranked()},
        "duplicate_first": first.part.name if first else None,
        "target": result.target,
        "verdict": result.verdict,
        "duplicates": _duplicates(result),
        "single_points_of_failure": plan.structure.single_points(),
        "cut_set_count": cuts.total,
        "cut_sets_complete": cuts.total == len(cuts.likeliest),
        "cut_sets": [result.names(cut.parts) for cut in cuts.likeliest],
        "cut_set_probabilities": [cut.probability for cut in cuts.likeliest],
        "monte_carlo": _simulation(result.simulation) if result.simulation else None,
    }


def _optional(key: str, figure: Uncertain | SimulatedFigure | None) -> dict[str, Any]:
    if figure is None:
        return {key: None, f"{key}_interval": None}
    if isinstance(figure, Uncertain):
        return figure.to_json(key)
    return {key: figure.value, f"{key}_interval": [figure.low, figure.high]}


def _component(part: DiagramPart) -> dict[str, Any]:
    rates = part.rates.to_json() if part.rates else {"origin": part.origin}
    return {**part.availability.to_json("availability"), **rates, "cost": part.cost}


def _importance(importance: Importance) -> dict[str, Any]:
    return {
        **importance.birnbaum.to_json("birnbaum"),
        **importance.criticality.to_json("criticality"),
        **importance.gain.scaled(HOURS_A_YEAR).to_json("duplicate_saves_h_per_year"),
    }


def _duplicates(result: AvailabilityResult) -> dict[str, Any] | None:
    duplicates = result.duplicates
    if duplicates is None:
        return None
    is_in_doubt = bool(result.caveats) or (result.verdict == "undecided" and not duplicates.parts)
    return {
        "parts": result.names(duplicates.parts),
        "cost": duplicates.cost,
        "availability": 1 - duplicates.unavailability,
        "downtime_h_per_year": duplicates.unavailability * HOURS_A_YEAR,
        "reached": duplicates.reached and not is_in_doubt,
        "exact": duplicates.exact,
    }


def _simulation(found: SimulationResult) -> dict[str, Any]:
    return {
        "runs": found.runs,
        "mission_h": found.mission_h,
        **_optional("availability", found.availability),
        **_optional("mission_availability", found.mission_availability),
        **_optional("reliability", found.reliability),
        **_optional("time_to_first_failure_h", found.first_failure_h),
    }
