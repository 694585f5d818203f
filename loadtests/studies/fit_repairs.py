"""How often does the MTTR's 95 % interval cover the true mean, for skewed repair times?

python -m loadtests.studies.fit_repairs
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vsmgw.reliability.data import Floats
from vsmgw.reliability.repairs import mean_repair

SIZES = (5, 10, 20, 40, 100)


class Repairs(NamedTuple):
    """A distribution of repair times in seconds."""

    mean: float
    draw: Callable[[np.random.Generator, int], Floats]


def _one_in_twenty(source: np.random.Generator, n: int) -> Floats:
    return np.where(source.random(n) < 0.05, 3600, source.exponential(3, n))


DISTRIBUTIONS = {
    "within 20 %": Repairs(3, lambda source, n: source.gamma(25, 3 / 25, n)),
    "exponential": Repairs(3, lambda source, n: source.exponential(3, n)),
    "log-normal, σ 1": Repairs(math.exp(0.5), lambda source, n: source.lognormal(0, 1, n)),
    "log-normal, σ 1.5": Repairs(math.exp(1.125), lambda source, n: source.lognormal(0, 1.5, n)),
    "one in twenty takes an hour": Repairs(0.05 * 3600 + 0.95 * 3, _one_in_twenty),
}


def coverage(repairs: Repairs, n: int, samples: int = 4000) -> tuple[float, float]:
    """The share of samples covered, and the median upper bound as a multiple of the truth."""
    source = np.random.default_rng(n)
    found = [mean_repair(repairs.draw(source, n), 0.95) for _ in range(samples)]
    lows, highs = np.transpose([(each.low, each.high) for each in found if each]) / repairs.mean
    return float(np.mean((lows <= 1) & (highs >= 1))), float(np.median(highs))


def main() -> None:
    for name, repairs in DISTRIBUTIONS.items():
        print(name)
        for n in SIZES:
            covered, upper_bound = coverage(repairs, n)
            print(f"  {n} repairs: {covered:.1%} covered, upper bound {upper_bound:.2f} × truth")


if __name__ == "__main__":
    main()
