"""Figures that are only estimates. A model is solved for each draw, which gives its interval."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri

from vsmgw.reliability.data import Floats

DRAWS, CONFIDENCE = 1000, 0.95
HOURS_A_YEAR = 8760.0


@dataclass(frozen=True, eq=False)
class Uncertain:
    """`draws` is None for a figure that is taken as exact. Any first few are a fair sample."""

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

    def to_json(self, key: str) -> dict[str, Any]:
        """As `key` and `key_interval`, so that the figure itself stays a plain number."""
        interval = self.interval
        return {key: self.value, f"{key}_interval": interval and list(interval)}


@dataclass(frozen=True, eq=False)
class Rates:
    """How one part fails and is repaired. `origin` says where the figures come from."""

    mttf_h: Uncertain
    mttr_h: Uncertain
    origin: str = "typed"

    @property
    def unavailability(self) -> Uncertain:
        up, down = self.mttf_h, self.mttr_h
        exact = up.draws is None and down.draws is None
        draws = None if exact else down.spread / (up.spread + down.spread)
        return Uncertain(down.value / (up.value + down.value), draws)

    def to_json(self) -> dict[str, Any]:
        times = self.mttf_h.to_json("mttf_h") | self.mttr_h.to_json("mttr_h")
        return times | {"origin": self.origin}


def levels(seed: int, key: str) -> Floats:
    """Evenly spaced probabilities, shuffled. Figures with one key err together."""
    digest = hashlib.sha256(key.encode(errors="replace")).digest()
    generator = np.random.default_rng([seed, int.from_bytes(digest[:8])])
    return (generator.permutation(DRAWS) + 0.5) / DRAWS


def from_interval(
    value: float, low: float, high: float, at: Floats, confidence: float = CONFIDENCE
) -> Uncertain:
    """Log-normal on each side of the value, so that a lopsided interval comes out as it went in."""
    steps = ndtri(at) / ndtri((1 + confidence) / 2)
    return Uncertain(value, value * np.where(steps < 0, value / low, high / value) ** steps)


def from_count(failures: int, up_time: float, at: Floats) -> Uncertain:
    """The MTTF at a constant rate, under Jeffreys' prior. No failure counts as half a one."""
    return Uncertain(up_time / (failures or 0.5), up_time / gammaincinv(failures + 0.5, 1 - at))
