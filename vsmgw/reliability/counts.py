"""How many failures will one run have? That scatters more than its mean is uncertain.

The mean is spread over its confidence interval, normally on the square-root scale and on each
side by itself. Given the mean, the count is negative binomial: Poisson, widened by the scatter
that the record has shown.
"""

import math
from bisect import bisect_left

import numpy as np
from scipy.special import betainc, gammaincc, ndtri

from vsmgw.reliability.data import Floats
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.posterior import midpoints

_NORMAL_SCORES = ndtri(midpoints(400))
# Beyond this a float no longer tells neighbouring counts apart.
_MOST = 1e14


def predict_count(mean: Estimate, dispersion: float, confidence: float) -> Estimate:
    """The expected count, with the whole numbers between which the real one should lie."""
    value = mean.value or 0.0
    low = value if mean.low is None else mean.low
    high = value if mean.high is None else mean.high
    if value > _MOST:
        return Estimate(mean.value, low, high)
    tail = (1 - confidence) / 2
    reach = _NORMAL_SCORES / ndtri(1 - tail)
    ends = np.where(reach < 0, low, min(high, _MOST))
    roots = math.sqrt(value) + np.abs(reach) * (np.sqrt(ends) - math.sqrt(value))
    means = roots.clip(1e-15) ** 2
    most = math.inf if high > _MOST else _quantile(means, dispersion, 1 - tail)
    return Estimate(mean.value, _quantile(means, dispersion, tail), most)


def _quantile(means: Floats, dispersion: float, chance: float) -> float:
    def is_reached(count: int) -> bool:
        if dispersion < 1.001:
            return bool(gammaincc(count + 1, means).mean() >= chance)
        return bool(betainc(means / (dispersion - 1), count + 1, 1 / dispersion).mean() >= chance)

    limit = int(2 * means.max() + 50 * dispersion)
    return float(bisect_left(range(limit), True, key=is_reached))
