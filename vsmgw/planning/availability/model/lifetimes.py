"""How long a part stays up or down, for the simulation."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from vsmgw.reliability.data import Floats

DistributionKind = Literal["exponential", "weibull", "normal", "lognormal"]


class Distribution(NamedTuple):
    """The distribution of a lifetime or a repair time."""

    mean: float
    kind: DistributionKind = "exponential"
    # Weibull's shape, or else the standard deviation as a share of the mean.
    shape: float = 1.0

    def draw(self, random: np.random.Generator, size: tuple[int, ...]) -> Floats:
        if self.kind == "exponential":
            return random.exponential(self.mean, size)
        if self.kind == "weibull":
            return self.mean / math.gamma(1 + 1 / self.shape) * random.weibull(self.shape, size)
        if self.kind == "lognormal":
            variance = math.log1p(self.shape**2)
            return self.mean * random.lognormal(-variance / 2, math.sqrt(variance), size)
        # A normal distribution, cut off at zero and scaled back to its mean.
        kept = float(ndtr(1 / self.shape))
        density = math.exp(-0.5 / self.shape**2) / math.sqrt(2 * math.pi)
        times = 1 - self.shape * ndtri(kept * (1 - random.random(size)))
        return np.asarray(self.mean / (1 + self.shape * density / kept) * np.maximum(times, 0))

    def remaining(self, random: np.random.Generator, size: int) -> Floats:
        """What is left of the period in which a random moment falls, more often a long one."""
        if self.kind == "exponential":
            return self.draw(random, (size,))
        if self.kind == "weibull":
            power = 1 + 1 / self.shape
            whole = self.mean / math.gamma(power) * random.gamma(power, size=size) ** (power - 1)
        elif self.kind == "lognormal":
            whole = self.draw(random, (size,)) * (1 + self.shape**2)
        else:
            # By rejection: each time is kept with a chance in proportion to its length.
            whole = np.empty(0)
            while len(whole) < size:
                times = self.draw(random, (2 * size,))
                bar = random.uniform(0, self.mean * (1 + 7 * self.shape), 2 * size)
                whole = np.append(whole, times[times > bar])[:size]
        return whole * random.random(size)
