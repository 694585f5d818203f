"""The same service under the other strategies, and with other replicas."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from vsmgw.planning.service.model.chain import Chain, ChainSolution, TooManyStatesError
from vsmgw.planning.service.model.interval import Sweep, sweep
from vsmgw.planning.service.model.model import (
    STANDBY_KINDS,
    STRATEGIES,
    ServiceModel,
    StandbyKind,
    Strategy,
)

Note = Callable[[str], None]


@dataclass(frozen=True)
class Strategies:
    """The service with no rejuvenation, and with each strategy by `threshold` and by a timer."""

    never: ChainSolution
    threshold: float | None
    by_threshold: dict[Strategy, ChainSolution] = field(default_factory=dict)
    by_timer: dict[Strategy, Sweep] = field(default_factory=dict)


class Replicas(NamedTuple):
    # Without a replica there is no kind.
    kind: StandbyKind | None
    number: int


def compare_strategies(model: ServiceModel, note: Note, progress: Note) -> Strategies | None:
    """None if nothing ages that a rejuvenation would reach."""
    reached = model.layers[model.rejuvenated :]
    if not any(layer.ages for layer in reached):
        return None
    ageing = [layer for layer in reached if layer.stages]
    steps = [model.inputs[f"{layer.name}.aged_loss"] / layer.stages for layer in ageing]
    smallest_loss = min((step for step in steps if step), default=None)
    # Without a threshold in the file, take the one that the first sign of ageing reaches.
    threshold = model.threshold or (1 - smallest_loss if smallest_loss else None)
    found = Strategies(never=Chain(model.triggered("cold")).solve(), threshold=threshold)
    # The other strategies keep the layers above alive, so they need some.
    on_top = model.rejuvenated == len(model.layers) - 1
    possible: tuple[Strategy, ...] = ("cold",) if on_top else STRATEGIES
    for strategy in possible:
        progress(f"Trying {strategy} rejuvenation")
        timed = model.triggered(strategy, interval_h=1.0)
        watched = model.triggered(strategy, threshold=threshold)
        if missing := watched.missing() or timed.missing():
            note(f"To compare {strategy} rejuvenation in full, give {', '.join(missing)}.")
        try:
            if threshold is not None and not watched.missing():
                found.by_threshold[strategy] = Chain(watched).solve()
            if not timed.missing():
                found.by_timer[strategy] = sweep(model, strategy, found.never)
        except TooManyStatesError:
            note(f"The search for the best {strategy} rejuvenation is left out: too many states.")
    return found


def compare_replicas(
    model: ServiceModel, note: Note, progress: Note
) -> dict[Replicas, ChainSolution]:
    """With none, one, two and the file's number of replicas, of each kind."""
    found = {}
    for count in sorted({0, 1, 2, model.replicas}):
        progress(f"Trying replicas: {count}")
        kinds = STANDBY_KINDS if count else (None,)
        for kind in kinds:
            other = replace(model, standby_kind=kind or "cold", replicas=count)
            if missing := other.missing():
                note(f"To compare replicas, give {', '.join(missing)}.")
                continue
            try:
                found[Replicas(kind, count)] = Chain(other).solve()
            except TooManyStatesError:
                note(f"The comparison with replicas = {count} is cut short: too many states.")
    return found
