"""Searches for the best interval of a rejuvenation timer."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from vsmgw.planning.service.model.chain import Chain, ChainSolution
from vsmgw.planning.service.model.model import INTERVAL, ServiceModel, Strategy

# The shortest interval tried has this many units, which finds the best to within 2 %.
_UNITS = 64
# A smaller gain over no timer is rounding.
_WORTHWHILE = 1e-9
_MAX_DOUBLINGS = 48
# Regular failures leave a window just under their age that a doubling can step over.
_SHARES_OF_SCALE = (0.6, 0.7, 0.8, 0.85, 0.9, 0.95)


@dataclass(frozen=True)
class BestInterval:
    """The best interval for one goal. It is None if no timer at all is best."""

    interval_h: float | None
    solution: ChainSolution


@dataclass(frozen=True)
class Sweep:
    """Every interval that was tried, in hours, and the best ones."""

    curve: dict[float, ChainSolution]
    for_availability: BestInterval
    for_performability: BestInterval


def sweep(model: ServiceModel, strategy: Strategy, never: ChainSolution) -> Sweep:
    """Doubles the interval from one outage's length to far beyond ageing, then closes in."""
    model = model.triggered(strategy, interval_h=1.0)
    chain = Chain(model)
    shortest = model.pause_h(model.rejuvenated, strategy)
    if model.replicas:
        shortest = min(shortest, model.switch_h)
    ageing = [model.inputs[f"{each.name}.ageing_h"] for each in model.layers if each.stages]
    scales = [model.inputs[f"{mode}.scale_h"] for each in model.layers for mode in each.wearing]
    longest = 8 * max([shortest, *ageing, *scales])
    # The intervals of the grid are the powers of two from 2^first to 2^last hours.
    last = math.ceil(math.log2(longest))
    first = max(math.floor(math.log2(shortest)), last - _MAX_DOUBLINGS)
    timer = chain.timer(model, 2.0**first / _UNITS)
    grid = [_UNITS << doublings for doublings in range(last - first + 1)]
    near = (round(share * scale / timer.unit_h) for scale in scales for share in _SHARES_OF_SCALE)
    grid += [units for units in near if units > _UNITS]

    def solve(units: int) -> ChainSolution:
        if scales:
            # The rates depend on the interval, so the intervals cannot share one timer.
            return chain.solve(model.changed({INTERVAL: units * timer.unit_h}))
        return chain.timed(model, timer, units)

    solved = {units: solve(units) for units in grid}

    def best(cost: Callable[[ChainSolution], float]) -> BestInterval:
        def cost_at(units: int) -> float:
            if units not in solved:
                solved[units] = solve(units)
            return cost(solved[units])

        units = min(grid, key=cost_at)
        if cost_at(units) >= cost(never) * (1 - _WORTHWHILE):
            return BestInterval(None, never)
        step = units // 2
        for _ in range(int(math.log2(_UNITS))):
            units = min(units, units - step, units + step, key=cost_at)
            step //= 2
        return BestInterval(units * timer.unit_h, solved[units])

    # Both searches add to `solved`, so they come before the curve.
    for_availability = best(lambda each: each.unavailability)
    for_performability = best(lambda each: each.performance_loss)
    curve = {units * timer.unit_h: solved[units] for units in sorted(solved)}
    return Sweep(curve, for_availability, for_performability)
