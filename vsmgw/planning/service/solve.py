"""Works out all that is reported of a service."""

from dataclasses import dataclass
from pathlib import Path

from vsmgw.planning.files import errors_about
from vsmgw.planning.service.model.chain import Chain, ChainSolution
from vsmgw.planning.service.model.compare import (
    Replicas,
    Strategies,
    compare_replicas,
    compare_strategies,
)
from vsmgw.planning.service.model.draws import ServiceFigures, figures
from vsmgw.planning.service.model.interval import Sweep
from vsmgw.planning.service.model.sensitivity import Elasticity, elasticities
from vsmgw.planning.service.schema import ServicePlan, read_plan
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import DRAWS, Rates


@dataclass(frozen=True)
class ServiceResult:
    """A solved service, beside the same service with other strategies and replicas."""

    plan: ServicePlan
    states: int
    figures: ServiceFigures
    # Shares of the time: down, by cause, and serving while aged, by layer.
    causes: dict[str, float]
    aged: dict[str, float]
    sensitivities: dict[str, Elasticity]
    strategies: Strategies | None
    replicas: dict[Replicas, ChainSolution]

    @property
    def sweep(self) -> Sweep | None:
        """The search for the best interval, for the file's own strategy."""
        return self.strategies.by_timer.get(self.plan.model.strategy) if self.strategies else None


def solve(path: Path, sources: Sources) -> ServiceResult:
    plan = read_plan(path, sources)
    with errors_about(path):
        chain = Chain(plan.model)
        solution = chain.solve()
        sources.progress(f"Solving {len(chain.states):,} states for each input and draw")
        found = figures(chain, solution, plan.draws)
        draws = found.draws_solved
        if 0 < draws < DRAWS // 10:
            sources.note(f"The model is large, so the intervals rest on {draws} draws.")
        return ServiceResult(
            plan=plan,
            states=len(chain.states),
            figures=found,
            causes=chain.causes(solution),
            aged=chain.aged(solution),
            sensitivities=elasticities(chain, solution),
            strategies=compare_strategies(plan.model, sources.note, sources.progress),
            replicas=compare_replicas(plan.model, sources.note, sources.progress),
        )


def as_part(path: Path, sources: Sources) -> Rates:
    """The two-state part that is down as long and as often as the service."""
    sources.files.add(path.resolve())
    plan = read_plan(path, sources)
    with errors_about(path):
        chain = Chain(plan.model)
        found = figures(chain, chain.solve(), plan.draws)
    return Rates(found.mttf_h, found.mttr_h, f"the service model {path.name}", plan.caveats)
