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
# Repairs differ in a way that matters from this factor on.
_FAR_SLOWER = 2
# By chance, the highest of the rank sums' scores exceeds this in about 1 % of records.
_SLOWED_SCORE = 3.2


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


def differ(first: Floats, second: Floats, confidence: float) -> bool:
    """Whether one set of repairs takes far longer than the other, and not by chance."""
    means = [mean_repair(repairs, confidence) for repairs in (first, second)]
    known = [mean for mean in means if mean]
    if len(known) < 2:
        return False
    quick, slow = sorted(known, key=lambda mean: mean.value or 0)
    is_far = (slow.value or 0) > _FAR_SLOWER * (quick.value or 0)
    return is_far and (slow.low or 0) > (quick.high or 0)


def slowed(repairs: Floats) -> Floats | None:
    """The latest repairs, if they take far longer than those before. `repairs` are in time order.

    Wilcoxon's rank sum is tried for each number of last repairs, up to half of all.
    """
    total = len(repairs)
    lasts = np.arange(1, total // 2 + 1)
    if not len(lasts):
        return None
    ordered = np.sort(repairs)
    # Equal repairs share their ranks.
    ranks = (np.searchsorted(ordered, repairs) + np.searchsorted(ordered, repairs, "right")) / 2
    excess = np.cumsum(ranks[::-1] - total / 2)[: len(lasts)]
    scores = excess / np.sqrt(lasts * (total - lasts) * (total + 1) / 12)
    split = total - lasts[np.argmax(scores)]
    latest = repairs[split:]
    is_far = latest.mean() > _FAR_SLOWER * repairs[:split].mean()
    return latest if is_far and scores.max() > _SLOWED_SCORE else None
