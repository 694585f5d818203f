"""Elasticities: the percentage by which a figure moves when an input rises by one per cent."""

from dataclasses import dataclass

import numpy as np

from vsmgw.planning.service.model.chain import Chain, ChainSolution, TooManyStatesError
from vsmgw.planning.service.model.model import COVERAGE, INTERVAL

# The solvers keep some 14 digits, so a step this small leaves about six.
_STEP = 1e-6


@dataclass(frozen=True)
class Elasticity:
    """One input's value, and the elasticity of each figure with respect to it."""

    value: float
    # Of the unavailability.
    downtime: float
    # Of 1 − performability.
    loss: float
    availability: float
    performability: float


def elasticities(chain: Chain, base: ChainSolution) -> dict[str, Elasticity]:
    """For every input that the model uses, with the strongest on downtime first."""
    model = chain.model
    move_rates = chain.move_rates(model)
    found = {}
    for key, value in model.inputs.items():
        # Downwards, since shares end at 1.
        other = model.changed({key: value * (1 - _STEP)})
        changes_a_rate = not np.array_equal(move_rates, chain.move_rates(other))
        is_used = changes_a_rate or key == INTERVAL or key.endswith(".aged_loss")
        if not value or not is_used:
            continue
        # Below full coverage a switch-over can fail, which adds states.
        adds_states = key == COVERAGE and value == 1
        try:
            near = Chain(other).solve() if adds_states else chain.solve(other)
        except TooManyStatesError:
            continue
        down = (base.unavailability - near.unavailability) / _STEP
        lost = (base.performance_loss - near.performance_loss) / _STEP
        found[key] = Elasticity(
            value=value,
            downtime=down / base.unavailability,
            loss=lost / base.performance_loss,
            availability=-down / base.availability,
            performability=-lost / base.performability if base.performability else 0.0,
        )
    strongest_first = sorted(found, key=lambda key: -round(abs(found[key].downtime), 6))
    return {key: found[key] for key in strongest_first}
