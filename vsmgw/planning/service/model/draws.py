"""Carries the inputs' uncertainty through to the figures.

Solving a chain for every draw would take too long. Only the first few draws are solved, and each of
the others borrows the result of a solved draw that is like it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vsmgw.planning.service.model.chain import Chain, ChainSolution
from vsmgw.planning.uncertainty import DRAWS, HOURS_A_YEAR, Uncertain
from vsmgw.reliability.data import Floats

# How many draws are solved. Both divide DRAWS.
_SOLVED = 200
_SOLVED_IF_LARGE = 50
# Above so many states a chain is large.
_LARGE = 1000
_LARGE_WITH_TIMER = 300


@dataclass(frozen=True)
class ServiceFigures:
    availability: Uncertain
    unavailability: Uncertain
    performability: Uncertain
    downtime_h_per_year: Uncertain
    mttf_h: Uncertain
    mttr_h: Uncertain
    draws_solved: int


def figures(chain: Chain, solution: ChainSolution, draws: Mapping[str, Floats]) -> ServiceFigures:
    """`solution` is that for the best values, and `draws` has those of each uncertain input."""
    solved = []
    order = None
    if draws:
        large = _LARGE_WITH_TIMER if chain.model.interval_h else _LARGE
        count = _SOLVED_IF_LARGE if len(chain.states) > large else _SOLVED
        for index in range(count):
            inputs = {key: float(values[index]) for key, values in draws.items()}
            solved.append(chain.solve(chain.model.changed(inputs)))
        order = _stand_ins(draws, np.array([each.unavailability for each in solved]))

    def figure(value_of: Callable[[ChainSolution], float]) -> Uncertain:
        if order is None:
            return Uncertain(value_of(solution))
        values = np.array([value_of(each) for each in solved])
        return Uncertain(value_of(solution), values[order])

    unavailability = figure(lambda each: each.unavailability)
    return ServiceFigures(
        availability=figure(lambda each: each.availability),
        unavailability=unavailability,
        performability=figure(lambda each: each.performability),
        downtime_h_per_year=unavailability.scaled(HOURS_A_YEAR),
        mttf_h=figure(lambda each: each.mttf_h),
        mttr_h=figure(lambda each: each.mttr_h),
        draws_solved=len(solved),
    )


def _stand_ins(draws: Mapping[str, Floats], solved: Floats) -> Any:
    """For every draw, the solved one that stands for it.

    Each stands in equally often, which keeps the interval. They are matched by rank, through a
    log-linear fit, so that in a diagram the service still errs with parts from the same log.
    """
    count = len(solved)
    inputs = np.column_stack([np.ones(DRAWS), *map(np.log, draws.values())])
    slopes, *_ = np.linalg.lstsq(inputs[:count], np.log(solved), rcond=None)
    order = np.arange(DRAWS)
    ranks = np.argsort(inputs[count:] @ slopes)
    order[count + ranks] = np.repeat(np.argsort(solved), DRAWS // count - 1)
    return order
