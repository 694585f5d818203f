"""Figures that are only estimates.

An uncertain figure is a best value and `DRAWS` plausible ones. A model is solved for the best
values, and again for each draw, and the spread of those results is its interval. Draw i of every
input belongs to the same trial, so figures that come from one log err together.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri

from vsmgw.reliability.data import Floats

DRAWS = 1000
CONFIDENCE = 0.95
HOURS_A_YEAR = 8760.0
# An upper end beyond so many times the estimate is as good as open, and its draws would overflow.
_WIDEST = 1e12


@dataclass(frozen=True, eq=False)
class Uncertain:
    """A figure and its draws, which are None if it is exact. Any first few are a fair sample."""

    value: float
    draws: Floats | None = None

    @property
    def spread(self) -> Floats:
        """The draws, also of an exact figure."""
        return np.full(DRAWS, self.value) if self.draws is None else self.draws

    @property
    def interval(self) -> tuple[float, float] | None:
        if self.draws is None:
            return None
        low, high = np.quantile(self.draws, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
        return float(low), float(high)

    @property
    def width(self) -> float:
        """Of the interval."""
        low, high = self.interval or (0.0, 0.0)
        return high - low

    def scaled(self, factor: float) -> "Uncertain":
        draws = None if self.draws is None else self.draws * factor
        return Uncertain(self.value * factor, draws)

    def to_json(self, key: str) -> dict[str, Any]:
        """As `key` and `key_interval`, so that the figure itself stays a plain number."""
        interval = self.interval
        return {key: self.value, f"{key}_interval": list(interval) if interval else None}


def combine(function: Callable[[Any, Any], Any], first: Uncertain, second: Uncertain) -> Uncertain:
    """Applies the function to the two values, and to each pair of draws."""
    value = function(first.value, second.value)
    if first.draws is None and second.draws is None:
        return Uncertain(value)
    return Uncertain(value, function(first.spread, second.spread))


@dataclass(frozen=True, eq=False)
class MeasuredAgeing:
    """The Weibull law of the age at which a part fails, counted from its last restart."""

    # Whether the record shows that the failure rate rises with age.
    rises: bool
    shape: Uncertain
    scale_h: Uncertain
    # Of the failures that the law leaves out, such as those with a common cause.
    other_failures_per_h: float
    # The greatest age that the record saw.
    oldest_h: float
    weibull_fits: bool

    def to_json(self) -> dict[str, Any]:
        law = self.shape.to_json("shape") | self.scale_h.to_json("scale_h")
        return {"rises": self.rises, **law}


@dataclass(frozen=True, eq=False)
class Rates:
    """How one part fails and is repaired. `origin` says where the figures come from."""

    mttf_h: Uncertain
    mttr_h: Uncertain
    origin: str = "typed"
    # The doubts about the record that the intervals do not cover.
    caveats: tuple[str, ...] = ()
    ageing: MeasuredAgeing | None = None

    @property
    def unavailability(self) -> Uncertain:
        return combine(lambda up, down: down / (up + down), self.mttf_h, self.mttr_h)

    @property
    def failures_per_h(self) -> Uncertain:
        """In an hour of calendar time, which includes the repairs."""
        return combine(lambda up, down: 1 / (up + down), self.mttf_h, self.mttr_h)

    def to_json(self) -> dict[str, Any]:
        times = self.mttf_h.to_json("mttf_h") | self.mttr_h.to_json("mttr_h")
        ageing = self.ageing.to_json() if self.ageing else None
        return times | {"origin": self.origin, "caveats": list(self.caveats), "ageing": ageing}


def levels(seed: int, key: str) -> Floats:
    """The quantile at which each draw is taken: evenly spaced, and shuffled by seed and key.

    Figures with the same key get the same order, and so err together.
    """
    digest = hashlib.sha256(key.encode(errors="replace")).digest()
    generator = np.random.default_rng([seed, int.from_bytes(digest[:8])])
    return (generator.permutation(DRAWS) + 0.5) / DRAWS


def from_interval(
    value: float, low: float, high: float, quantiles: Floats, confidence: float = CONFIDENCE
) -> Uncertain:
    """Log-normal on each side of the value, so that a lopsided interval comes out as it went in."""
    steps = ndtri(quantiles) / ndtri((1 + confidence) / 2)
    factors = np.where(steps < 0, value / low, min(high / value, _WIDEST)) ** steps
    return Uncertain(value, value * factors)


def from_count(failures: int, up_time: float, quantiles: Floats) -> Uncertain:
    """The MTTF at a constant rate, under Jeffreys' prior. No failure counts as half a one."""
    return Uncertain(
        up_time / (failures or 0.5), up_time / gammaincinv(failures + 0.5, 1 - quantiles)
    )
