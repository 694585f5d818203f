"""What `vsmgw plan service --json` prints."""

from dataclasses import asdict
from typing import Any

from vsmgw.planning.service.model.chain import ChainSolution
from vsmgw.planning.service.model.compare import Strategies
from vsmgw.planning.service.model.interval import BestInterval, Sweep
from vsmgw.planning.service.solve import ServiceResult
from vsmgw.planning.uncertainty import HOURS_A_YEAR


def to_json(result: ServiceResult) -> dict[str, Any]:
    figures = result.figures
    return {
        "title": result.plan.title,
        **figures.availability.to_json("availability"),
        **figures.unavailability.to_json("unavailability"),
        **figures.performability.to_json("performability"),
        **figures.downtime_h_per_year.to_json("downtime_h_per_year"),
        **figures.mttf_h.to_json("mttf_h"),
        **figures.mttr_h.to_json("mttr_h"),
        "draws_solved": figures.draws_solved,
        "states": result.states,
        "failures": {mode: rates.to_json() for mode, rates in result.plan.rates.items()},
        "downtime_h_per_year_by_cause": {
            cause: share * HOURS_A_YEAR for cause, share in result.causes.items()
        },
        "ageing": result.plan.ageing,
        "time_aged": result.aged,
        "sensitivities": {key: asdict(each) for key, each in result.sensitivities.items()},
        "best_interval": _best_intervals(result.sweep) if result.sweep else None,
        "strategies": _strategies(result.strategies) if result.strategies else None,
        "replicas": [
            {"kind": replicas.kind, "replicas": replicas.number, **_brief(solution)}
            for replicas, solution in result.replicas.items()
        ],
    }


def _brief(solution: ChainSolution) -> dict[str, Any]:
    return {
        "availability": solution.availability,
        "performability": solution.performability,
        "downtime_h_per_year": solution.unavailability * HOURS_A_YEAR,
    }


def _best_intervals(sweep: Sweep) -> dict[str, Any]:
    def one(best: BestInterval) -> dict[str, Any]:
        return {"interval_h": best.interval_h, **_brief(best.solution)}

    return {
        "for_availability": one(sweep.for_availability),
        "for_performability": one(sweep.for_performability),
    }


def _timer(sweep: Sweep) -> dict[str, Any]:
    curve = [{"interval_h": hours, **_brief(each)} for hours, each in sweep.curve.items()]
    return {**_best_intervals(sweep), "curve": curve}


def _strategies(found: Strategies) -> dict[str, Any]:
    return {
        "never": _brief(found.never),
        "threshold": {
            strategy: {"threshold": found.threshold, **_brief(solution)}
            for strategy, solution in found.by_threshold.items()
        },
        "timer": {strategy: _timer(sweep) for strategy, sweep in found.by_timer.items()},
    }
