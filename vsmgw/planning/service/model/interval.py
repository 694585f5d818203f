"""Searches for the best interval of a rejuvenation timer."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from vsmgw.planning.service.model.chain import Chain, Solution
from vsmgw.planning.service.model.model import Model, Strategy

# The shortest interval tried has this many units, which finds the best to within 2 %.
_UNITS = 64
# A smaller gain over no timer is rounding.
_WORTHWHILE = 1e-9
_MAX_DOUBLINGS = 48


@dataclass(frozen=True)
class Best:
    """An interval of None is never."""

    interval_h: float | None
    solution: Solution


@dataclass(frozen=True)
class Sweep:
    curve: dict[float, Solution]
    for_availability: Best
    for_performability: Best


def sweep(model: Model, strategy: Strategy, never: Solution) -> Sweep:
    """Doubles the interval from one outage's length to far beyond ageing, then closes in."""
    model = model.triggered(strategy, interval_h=1.0)
    chain = Chain(model)
    shortest = sum(map(model.hours, model.pause(model.rejuvenated, strategy)))
    if model.replicas:
        shortest = min(shortest, model.hours(f"standby.{model.kind}_switch_s"))
    ageing = [model.inputs[f"{each.name}.ageing_h"] for each in model.layers if each.stages]
    longest = 8 * max([shortest, *ageing])
    last = math.ceil(math.log2(longest))
    first = max(math.floor(math.log2(shortest)), last - _MAX_DOUBLINGS)
    timer = chain.timer(model, 2.0**first / _UNITS)
    grid = [_UNITS << doublings for doublings in range(last - first + 1)]
    solved = {units: chain.timed(model, timer, units) for units in grid}

    def best(cost: Callable[[Solution], float]) -> Best:
        def at(units: int) -> float:
            if units not in solved:
                solved[units] = chain.timed(model, timer, units)
            return cost(solved[units])

        units = min(grid, key=at)
        if at(units) >= cost(never) * (1 - _WORTHWHILE):
            return Best(None, never)
        step = units // 2
        for _ in range(int(math.log2(_UNITS))):
            units = min(units, units - step, units + step, key=at)
            step //= 2
        return Best(units * timer.unit_h, solved[units])

    bests = best(lambda each: each.unavailability), best(lambda each: each.performance_loss)
    return Sweep({units * timer.unit_h: solved[units] for units in sorted(solved)}, *bests)
