"""Everything that is worked out for one file, and its JSON."""

from dataclasses import asdict, dataclass
from typing import Any

from vsmgw.planning.service.file import Plan
from vsmgw.planning.service.model import compare
from vsmgw.planning.service.model.chain import Chain, Solution
from vsmgw.planning.service.model.draws import Figures, figures
from vsmgw.planning.service.model.interval import Best, Sweep
from vsmgw.planning.service.model.model import Kind
from vsmgw.planning.service.model.sensitivity import Elasticity, elasticities
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import DRAWS, HOURS_A_YEAR, Uncertain


@dataclass(frozen=True)
class Study:
    plan: Plan
    states: int
    figures: Figures
    causes: dict[str, float]
    aged: dict[str, float]
    sensitivities: dict[str, Elasticity]
    strategies: compare.Strategies | None
    replicas: dict[tuple[Kind | None, int], Solution]

    @property
    def sweep(self) -> Sweep | None:
        """Of the file's own strategy."""
        return self.strategies.by_timer.get(self.plan.model.strategy) if self.strategies else None


def study(plan: Plan, sources: Sources) -> Study:
    chain = Chain(plan.model)
    solution = chain.solve()
    sources.progress(f"Solving {len(chain.states):,} states for each input and draw")
    found = figures(chain, solution, plan.draws)
    if 0 < found.draws_solved < DRAWS // 10:
        sources.note(f"The model is large, so the intervals rest on {found.draws_solved} draws.")
    return Study(
        plan,
        len(chain.states),
        found,
        chain.causes(solution),
        chain.aged(solution),
        elasticities(chain, solution),
        compare.strategies(plan.model, sources.note, sources.progress),
        compare.replicas(plan.model, sources.note, sources.progress),
    )


def _brief(solution: Solution) -> dict[str, Any]:
    return {
        "availability": solution.availability,
        "performability": solution.performability,
        "downtime_h_per_year": solution.unavailability * HOURS_A_YEAR,
    }


def _best(sweep: Sweep) -> dict[str, Any]:
    def one(best: Best) -> dict[str, Any]:
        return {"interval_h": best.interval_h} | _brief(best.solution)

    return {
        "for_availability": one(sweep.for_availability),
        "for_performability": one(sweep.for_performability),
    }


def _strategies(found: compare.Strategies) -> dict[str, Any]:
    return {
        "never": _brief(found.never),
        "threshold": {
            strategy: {"threshold": found.threshold} | _brief(solution)
            for strategy, solution in found.by_threshold.items()
        },
        "timer": {
            strategy: _best(sweep)
            | {"curve": [{"interval_h": h} | _brief(each) for h, each in sweep.curve.items()]}
            for strategy, sweep in found.by_timer.items()
        },
    }


def to_json(study: Study) -> dict[str, Any]:
    result: dict[str, Any] = {"title": study.plan.title}
    for key, figure in vars(study.figures).items():
        result |= figure.to_json(key) if isinstance(figure, Uncertain) else {key: figure}
    return result | {
        "states": study.states,
        "failures": {mode: rates.to_json() for mode, rates in study.plan.rates.items()},
        "downtime_h_per_year_by_cause": {
            cause: share * HOURS_A_YEAR for cause, share in study.causes.items()
        },
        "time_aged": study.aged,
        "sensitivities": {key: asdict(each) for key, each in study.sensitivities.items()},
        "best_interval": study.sweep and _best(study.sweep),
        "strategies": study.strategies and _strategies(study.strategies),
        "replicas": [
            {"kind": kind, "replicas": count} | _brief(solution)
            for (kind, count), solution in study.replicas.items()
        ],
    }
