"""The Laplace trend test: do failures lie earlier than a constant rate would put them?"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri

from vsmgw.reliability.data import FailureData, Floats

# With fewer failures, the factor is too far from normal to judge by.
_FEWEST = 3


@dataclass(frozen=True)
class Trend:
    """A negative factor means growth. It counts as evidence beyond ±`threshold`."""

    laplace: float | None
    p_value: float | None
    threshold: float
    verdict: Literal["growth", "none", "worsening"]


def laplace_test(data: FailureData, confidence: float = 0.95) -> Trend:
    threshold = float(ndtri((1 + confidence) / 2))
    _, factors = running_laplace(data)
    factor = float(factors[-1]) if len(factors) else math.nan
    if math.isnan(factor):
        return Trend(None, None, threshold, "none")
    p_value = float(2 * ndtr(-abs(factor)))
    if abs(factor) < threshold or data.n < _FEWEST:
        return Trend(factor, p_value, threshold, "none")
    return Trend(factor, p_value, threshold, "growth" if factor < 0 else "worsening")


def running_laplace(data: FailureData) -> tuple[Floats, Floats]:
    """Times, and the factor had observation ended at each; NaN where there is none yet."""
    x = data.times / data.end
    with np.errstate(all="ignore"):
        if data.counts is None:
            if data.n and data.times[-1] < data.end:
                x = np.append(x, 1.0)
            # A failure that ends the observation is not free to lie anywhere, so it is left out.
            n: Floats = np.arange(len(x), dtype=np.float64)
            sums = np.cumsum(x) - x
            variance = x**2 / 12
        else:
            widths = np.diff(x, prepend=0)
            n = data.cumulative
            sums = np.cumsum(data.counts * (x - widths / 2))
            # Midpoints vary less than exact times, by the variance within the intervals.
            variance = (x**3 - np.cumsum(widths**3)) / (12 * x)
        factors = (sums / n - x / 2) / np.sqrt(variance / n)
    return x * data.end, np.where(np.isfinite(factors), factors, np.nan)
