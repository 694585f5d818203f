"""A chain that a clock interrupts at fixed intervals, solved as a Markov regenerative process.

The states just before each tick form a chain of their own. The matrix exponential between ticks
comes from a series and squarings of non-negative terms only, which keeps small entries accurate.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from vsmgw.planning.service.model.steady import steady_dense
from vsmgw.reliability.data import Floats

# With at most a quarter of a jump expected in a step, the series leaves out less than 1e-17.
_JUMPS, _TERMS, _MIN_HALVINGS = 0.25, 13, 4


class Timer:
    """Solves for whole multiples of `unit_h`, which share their squarings."""

    def __init__(self, rates: Any, ticks: list[int], unit_h: float) -> None:
        leaving = np.asarray(rates.sum(axis=1)).ravel()
        fastest = float(leaving.max())
        self.unit_h, self._ticks = unit_h, ticks
        self._halvings = max(_MIN_HALVINGS, math.ceil(math.log2(fastest * unit_h / _JUMPS)))
        self._jump = ((rates + sparse.diags(fastest - leaving)) / fastest).tocsr()
        jumps = fastest * unit_h / 2.0**self._halvings
        poisson = np.array([jumps**k / math.factorial(k) for k in range(_TERMS + 1)])
        # The share of a step that is spent after exactly k jumps, but for a common factor.
        self._shares = np.cumsum(poisson[::-1])[::-1][1:]
        term = np.eye(len(leaving))
        step = term.copy()
        for weight in poisson[1:]:
            term = self._jump @ term
            step += weight * term
        self._powers = [_stochastic(step)]

    def solve(self, units: int) -> tuple[Floats, Floats]:
        """The states' probabilities on average over time, and just before a tick."""
        steps = units << self._halvings
        while len(self._powers) < steps.bit_length():
            self._powers.append(_stochastic(self._powers[-1] @ self._powers[-1]))
        bits = [bit for bit in range(steps.bit_length()) if steps >> bit & 1]
        period = self._powers[bits[0]]
        for bit in bits[1:]:
            period = period @ self._powers[bit]
        before = steady_dense(period[self._ticks])
        start: Any = np.bincount(self._ticks, before, len(before))
        # Sums the probabilities at the start of every step, by doubling.
        total = np.zeros(len(before))
        for bit in bits:
            block = start
            for power in self._powers[:bit]:
                block = block + block @ power
            total += block
            start = start @ self._powers[bit]
        mean, back = np.zeros(len(before)), self._jump.T
        for share in self._shares:
            mean += share * total
            total = back @ total
        return mean / float(mean.sum()), before


def _stochastic(matrix: Floats) -> Floats:
    """Or rounding errors in the rows' sums would double with each squaring."""
    matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix
