"""How many failures will one run have? That scatters more than its mean is uncertain.

The mean is spread over its confidence interval, normally on the square-root scale and on each
side by itself. Given the mean, the count is negative binomial: Poisson, widened by the scatter
that the record has shown.
"""

import math
from bisect import bisect_left
from functools import partial

import numpy as np
from scipy.special import betainc, gammaincc, ndtri

from vsmgw.reliability.data import Floats
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.posterior import midpoints

_NORMAL_SCORES = ndtri(midpoints(200))
# Beyond this a float no longer tells neighbouring counts apart.
_MOST = 1e14


def predict_count(mean: Estimate, dispersion: float, confidence: float) -> Estimate:
    """The expected count, with the whole numbers between which the real one should lie."""
    if (mean.value or 0) > _MOST:
        return mean
    tail = (1 - confidence) / 2
    means = _means(mean, confidence)
    counts = range(int(2 * means.max() + 50 * dispersion))
    at_most = partial(_chance_of_at_most, means, dispersion)
    fewest = bisect_left(counts, tail, key=at_most)
    most = math.inf if (mean.high or 0) > _MOST else bisect_left(counts, 1 - tail, key=at_most)
    return Estimate(mean.value, float(fewest), float(most))


def chance_of_at_least(count: int, mean: Estimate, dispersion: float, confidence: float) -> float:
    if count == 0:
        return 1.0
    return 1 - _chance_of_at_most(_means(mean, confidence), dispersion, count - 1)


def _means(mean: Estimate, confidence: float) -> Floats:
    """Equally probable values of the mean."""
    value = mean.value or 0.0
    known = [value, value if mean.low is None else mean.low, mean.high or value]
    centre, low, high = np.sqrt(np.minimum(known, _MOST))
    reach = _NORMAL_SCORES / ndtri((1 + confidence) / 2)
    roots = centre + reach * np.where(reach < 0, centre - low, high - centre)
    return np.asarray(roots.clip(1e-15) ** 2)


def _chance_of_at_most(means: Floats, dispersion: float, count: int) -> float:
    if dispersion < 1.001:
        return float(gammaincc(count + 1, means).mean())
    return float(betainc(means / (dispersion - 1), count + 1, 1 / dispersion).mean())
