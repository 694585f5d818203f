"""Elasticities: the percentage by which a figure moves when an input rises by one per cent."""

from dataclasses import dataclass

import numpy as np

from vsmgw.planning.service.model.chain import Chain, Solution, TooManyStatesError
from vsmgw.planning.service.model.model import COVERAGE, INTERVAL

# The solvers keep some 14 digits, so a step this small leaves about six.
_STEP = 1e-6


@dataclass(frozen=True)
class Elasticity:
    """`downtime` is that of the unavailability, and `loss` that of 1 - performability."""

    value: float
    downtime: float
    loss: float
    availability: float
    performability: float


def elasticities(chain: Chain, base: Solution) -> dict[str, Elasticity]:
    """Of every input that the model uses, with the strongest on downtime first."""
    model, found = chain.model, {}
    flows = chain.flows(model)
    for key, value in model.inputs.items():
        # Downwards, since shares end at 1.
        other = model.changed({key: value * (1 - _STEP)})
        same = np.array_equal(flows, chain.flows(other))
        if not value or (same and key != INTERVAL and not key.endswith(".aged_loss")):
            continue
        try:
            # Below full coverage there are more states.
            near = Chain(other).solve() if (key, value) == (COVERAGE, 1) else chain.solve(other)
        except TooManyStatesError:
            continue
        down = (base.unavailability - near.unavailability) / _STEP
        lost = (base.performance_loss - near.performance_loss) / _STEP
        found[key] = Elasticity(
            value,
            down / base.unavailability,
            lost / base.performance_loss,
            -down / base.availability,
            -lost / base.performability if base.performability else 0.0,
        )
    return dict(sorted(found.items(), key=lambda item: -round(abs(item[1].downtime), 6)))
