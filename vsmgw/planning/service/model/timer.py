"""A chain that a clock interrupts at fixed intervals, solved as a Markov regenerative process.

The states just before each tick form a chain of their own. The matrix exponential between ticks
comes from a series and squarings of non-negative terms only, which keeps small entries accurate.

The series is uniformisation: all states jump at one common rate, the slower ones mostly to
themselves, so the number of jumps in a short step is Poisson. Squaring the step's matrix doubles
its length, and an interval is the product of the powers that its binary digits name.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from vsmgw.planning.service.model.steady import steady_dense
from vsmgw.reliability.data import Floats

# With at most a quarter of a jump expected in a step, the series leaves out less than 1e-17.
_JUMPS = 0.25
_TERMS = 13
# A step is the timer's unit, halved at least so often.
_MIN_HALVINGS = 4


class Timer:
    """Solves a chain for intervals that are whole multiples of `unit_h`, and so share their work.

    `after_tick` gives, for each state, the one to which a tick takes it.
    """

    def __init__(self, rates: Any, after_tick: list[int], unit_h: float) -> None:
        leaving = np.asarray(rates.sum(axis=1)).ravel()
        fastest = float(leaving.max())
        self.unit_h = unit_h
        self._after_tick = after_tick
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
        # Entry i is the matrix of 2^i steps.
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
        before = steady_dense(period[self._after_tick])
        start: Any = np.bincount(self._after_tick, before, len(before))
        # Sums the probabilities at the start of every step, by doubling.
        total = np.zeros(len(before))
        for bit in bits:
            block = start
            for power in self._powers[:bit]:
                block = block + block @ power
            total += block
            start = start @ self._powers[bit]
        # Spreads that sum over the jumps within a step.
        mean = np.zeros(len(before))
        back = self._jump.T
        for share in self._shares:
            mean += share * total
            total = back @ total
        return mean / float(mean.sum()), before


def _stochastic(matrix: Floats) -> Floats:
    """Scales each row to sum to 1, or its rounding error would double with each squaring."""
    matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix
