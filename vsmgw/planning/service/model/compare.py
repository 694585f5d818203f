"""The same service under the other strategies, and with other replicas."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from vsmgw.planning.service.model.chain import Chain, Solution, TooManyStatesError
from vsmgw.planning.service.model.interval import Sweep, sweep
from vsmgw.planning.service.model.model import KINDS, STRATEGIES, Kind, Model, Strategy

Note = Callable[[str], None]


@dataclass(frozen=True)
class Strategies:
    """`threshold` is the one that `by_threshold` uses."""

    never: Solution
    threshold: float | None
    by_threshold: dict[Strategy, Solution] = field(default_factory=dict)
    by_timer: dict[Strategy, Sweep] = field(default_factory=dict)


def strategies(model: Model, note: Note, progress: Note) -> Strategies | None:
    """None if nothing ages that a rejuvenation would reach."""
    ageing = [layer for layer in model.layers[model.rejuvenated :] if layer.stages]
    if not ageing:
        return None
    steps = [model.inputs[f"{layer.name}.aged_loss"] / layer.stages for layer in ageing]
    first_sign = min((step for step in steps if step), default=None)
    threshold = model.threshold or (1 - first_sign if first_sign else None)
    found = Strategies(Chain(model.triggered("cold")).solve(), threshold)
    on_top = model.rejuvenated == len(model.layers) - 1
    for strategy in STRATEGIES[: 1 if on_top else None]:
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


def replicas(model: Model, note: Note, progress: Note) -> dict[tuple[Kind | None, int], Solution]:
    """By kind and number. Without a replica there is no kind."""
    found: dict[tuple[Kind | None, int], Solution] = {}
    for count in sorted({0, 1, 2, model.replicas}):
        progress(f"Trying replicas: {count}")
        for kind in KINDS if count else KINDS[:1]:
            other = replace(model, kind=kind, replicas=count)
            if missing := other.missing():
                note(f"To compare replicas, give {', '.join(missing)}.")
                continue
            try:
                found[kind if count else None, count] = Chain(other).solve()
            except TooManyStatesError:
                note(f"The comparison with replicas = {count} is cut short: too many states.")
    return found
