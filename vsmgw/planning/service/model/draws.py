"""Carries the inputs' uncertainty through to the figures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vsmgw.planning.service.model.chain import Chain, Solution
from vsmgw.planning.uncertainty import DRAWS, HOURS_A_YEAR, Uncertain
from vsmgw.reliability.data import Floats

# Both divide DRAWS.
_SOLVED, _SOLVED_IF_DEAR = 200, 50
_DEAR_STATES, _DEAR_TIMER_STATES = 1000, 300


@dataclass(frozen=True)
class Figures:
    availability: Uncertain
    unavailability: Uncertain
    performability: Uncertain
    downtime_h_per_year: Uncertain
    mttf_h: Uncertain
    mttr_h: Uncertain
    draws_solved: int


def figures(chain: Chain, solution: Solution, draws: Mapping[str, Floats]) -> Figures:
    dear = len(chain.states) > (_DEAR_TIMER_STATES if chain.model.interval_h else _DEAR_STATES)
    count = (_SOLVED_IF_DEAR if dear else _SOLVED) if draws else 0
    solved = [
        chain.solve(chain.model.changed({key: float(each[i]) for key, each in draws.items()}))
        for i in range(count)
    ]
    order = _stand_ins(draws, np.array([each.unavailability for each in solved])) if draws else None

    def figure(name: str, scale: float = 1.0) -> Uncertain:
        values = np.array([getattr(each, name) * scale for each in solved])
        return Uncertain(getattr(solution, name) * scale, values[order] if solved else None)

    shares = map(figure, ("availability", "unavailability", "performability"))
    up, down, performing = shares
    yearly = figure("unavailability", HOURS_A_YEAR)
    return Figures(up, down, performing, yearly, figure("mttf_h"), figure("mttr_h"), count)


def _stand_ins(draws: Mapping[str, Floats], solved: Floats) -> Any:
    """For every draw, the solved one that stands for it.

    Each stands in equally often, which keeps the interval. They are matched by rank, through a
    log-linear fit, so that in a diagram the service still errs with parts from the same log.
    """
    count = len(solved)
    inputs = np.column_stack([np.ones(DRAWS), *map(np.log, draws.values())])
    slopes = np.linalg.lstsq(inputs[:count], np.log(solved), rcond=None)[0]
    order = np.arange(DRAWS)
    ranks = np.argsort(inputs[count:] @ slopes)
    order[count + ranks] = np.repeat(np.argsort(solved), DRAWS // count - 1)
    return order
