"""The mean time to repair, with an interval that allows for a long tail.

A sample of skewed times usually lacks its longest ones, and then understates both the mean and the
spread. So the upper end comes from a Bayesian bootstrap of the sample plus one unseen repair that
is longer than all of them. The bootstrap's first three moments are known, so nothing is drawn.
"""

import math

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from vsmgw.reliability.data import Floats
from vsmgw.reliability.intervals import Estimate

# The unseen repair lies so many times as far above the mean as the longest one seen.
_UNSEEN_REACH = 2.5


def mean_repair(repairs: Floats, confidence: float) -> Estimate | None:
    """The mean repair time, with its interval. None if no repair took time."""
    if not repairs.any():
        return None
    mean = float(repairs.mean())
    ratios = repairs / mean
    n = len(repairs)
    level = (1 + confidence) / 2
    if n < 3:
        # Too few to show their spread, so take the exact interval of an exponential distribution.
        low, high = n / gammaincinv(n, [level, 1 - level])
    else:
        # Student's interval on the log scale.
        factor = math.exp(stdtrit(n - 1, level) * ratios.std(ddof=1) / math.sqrt(n))
        low = 1 / factor
        high = max(factor, _bootstrap_bound(ratios, level))
    return Estimate.around(mean, mean * low, mean * high)


def _bootstrap_bound(ratios: Floats, level: float) -> float:
    values = np.append(ratios, 1 + _UNSEEN_REACH * (ratios.max() - 1))
    n = len(values)
    centre = float(values.mean())
    deviation = math.sqrt(values.var() / (n + 1))
    if deviation < 1e-9:
        return centre
    skewness = 2 * np.mean((values - centre) ** 3) / ((n + 1) * (n + 2)) / deviation**3
    if skewness < 1e-3:
        return centre + float(ndtri(level)) * deviation
    # A shifted gamma distribution with the same three moments.
    shape = 4 / skewness**2
    return centre + deviation * float(gammaincinv(shape, level) - shape) / math.sqrt(shape)
