"""Seeded failure times from a known model."""

import math
import random
from collections.abc import Iterator

import numpy as np

from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.plain_numbers import refuse_calendar_values


def musa_okumoto_times(lambda0: float, theta: float, seed: int) -> Iterator[float]:
    """An endless stream of rising failure times. Those beyond a float's range are infinite."""
    Curve.of("musa_okumoto", lambda0=lambda0, theta=theta)  # Refuses bad parameters at once.

    def stream() -> Iterator[float]:
        # Python keeps the numbers of `random()` the same across releases.
        source = random.Random(seed)
        mean = 0.0
        while True:
            # On the scale of μ(t), failures are a Poisson process with rate 1.
            mean -= math.log(1 - source.random())
            yield math.expm1(theta * mean) / (lambda0 * theta) if theta * mean < 709 else math.inf

    return stream()


def simulate(curve: Curve, end: float, seed: int) -> FailureData:
    """One log of failure times from any curve, observed up to `end`."""
    refuse_calendar_values("end", end)
    source = np.random.default_rng(seed)
    total = float(curve.mean(end))
    means = np.sort(source.uniform(0, total, source.poisson(total)))
    # Invert μ by bisecting ln(t / end), which keeps the digits of early failures.
    width = 128.0
    low = np.full(len(means), -width)
    for _ in range(50):
        width /= 2
        middle = low + width
        low = np.where(curve.mean(end * np.exp(middle)) < means, middle, low)
    return FailureData.from_times(np.sort(end * np.exp(low)), end)
