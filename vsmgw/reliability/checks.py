"""Does a model describe the failures, and would it have predicted them?"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, kolmogorov, pdtr

from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.models import Values
from vsmgw.reliability.objectives import Likelihood, Squares, spread
from vsmgw.reliability.search import find_peak

# Neither check says anything about fewer failures or predictions.
_FEWEST = 5
_CELLS = 100
_DRAWS = 2000
# Between refits the last parameters are kept, so each prediction still uses only its past.
_REFITS = 20


@dataclass(frozen=True)
class Goodness:
    """The Kolmogorov distance between fitted and observed shares of the failures over time."""

    distance: float
    p_value: float | None


@dataclass(frozen=True, eq=False)
class Prequential:
    """One-step-ahead predictions of the second half of the data.

    `u` holds, sorted, the predicted chance of an outcome below the one that came. Good
    predictions make it uniform; `distance` and `p_value` test that.
    """

    loglik: float
    u: Floats
    distance: float
    p_value: float


def goodness(fit: Fit, data: FailureData) -> Goodness | None:
    if (curve := fit.curve) is None or data.n < _FEWEST:
        return None
    if data.counts is None:
        fine = np.union1d(np.linspace(0, 1, 2001), np.geomspace(1e-12, 1, 2001))[1:] * data.end
        seen = np.searchsorted(data.times, fine, side="right") * 1.0
    else:
        fine, seen = data.times[data.times > 0], data.cumulative[data.times > 0]
    # Cells of about equal expectation, as far as the intervals allow.
    cuts = np.searchsorted(_shares(curve, fine), np.arange(1, _CELLS) / _CELLS)
    cuts = np.union1d(cuts, [len(fine) - 1])
    edges = fine[cuts]
    shares = _shares(curve, edges)
    distance = float(np.abs(seen[cuts] / data.n - shares).max())
    if fit.method != "mle" or len(edges) <= len(fit.model.parameters):
        return Goodness(distance, None)

    # A fitted curve lies closer to its data than the true one, so Kolmogorov's table would pass
    # bad fits. Instead, draw residuals and take out of them what a fit would have absorbed.
    roots = np.sqrt(np.diff(shares, prepend=0).clip(1e-12))
    absorbed = [roots]
    for index, axis in enumerate(fit.model.axes):
        if curve.shape[index] > axis.low:
            shape = [value + 1e-5 * (i == index) for i, value in enumerate(curve.shape)]
            moved = _shares(Curve(fit.model, curve.size, shape, curve.span), edges)
            absorbed.append(np.diff(moved - shares, prepend=0) / roots)
    basis = np.linalg.qr(np.transpose(absorbed))[0]
    noise = np.random.default_rng(0).standard_normal((_DRAWS, len(edges)))
    drawn = np.abs(np.cumsum((noise - noise @ basis @ basis.T) * roots, axis=1)).max(axis=1)
    exceeded = np.count_nonzero(drawn >= distance * math.sqrt(data.n))
    return Goodness(distance, float(exceeded + 1) / (_DRAWS + 1))


def prequential(fit: Fit, data: FailureData) -> Prequential | None:
    rows = len(data.times)
    known = (data.cumulative >= _FEWEST) & (data.times > 0)
    if fit.curve is None or not known.any():
        return None
    first = max(rows // 2, int(np.argmax(known)) + 1, 3)
    if rows - first < _FEWEST:
        return None
    stops = first + 1 + spread(rows - first, _REFITS)
    starts, random = data.starts, np.random.default_rng(0)
    loglik, parts = 0.0, []
    for begin, stop in zip([first, *stops[:-1]], stops, strict=True):
        curve = _refit(fit, data.first(begin))
        ends = data.times[begin:stop]
        log_means = curve.log_between(starts[begin:stop], ends)
        means = np.exp(log_means)
        if data.counts is None:
            loglik += np.sum(curve.log_intensity(ends) - means)
            parts.append(-np.expm1(-means))
        else:
            counts = data.counts[begin:stop]
            logs = counts * np.where(counts > 0, log_means, 0) - means - gammaln(counts + 1)
            loglik += logs.sum()
            # A count's chance is a step; only a random point on the step is uniform.
            parts.append(pdtr(counts, means) - random.random(len(counts)) * np.exp(logs))
    u = np.sort(np.concatenate(parts)).clip(0, 1)
    steps = np.arange(len(u) + 1) / len(u)
    distance = float(max((steps[1:] - u).max(), (u - steps[:-1]).max()))
    root = math.sqrt(len(u))
    # Stephens's correction for small samples.
    p_value = float(kolmogorov((root + 0.12 + 0.11 / root) * distance))
    return Prequential(float(loglik), u, distance, p_value)


def _shares(curve: Curve, times: Floats) -> Values:
    means = curve.mean(times)
    return means / means[-1]


def _refit(fit: Fit, past: FailureData) -> Curve:
    """A rough fit. Where the past has no finite estimate, the limiting curve predicts."""
    points = 64 if len(fit.model.axes) == 2 else 512
    objective = (Likelihood if fit.method == "mle" else Squares)(fit.model, past, points)
    shape = find_peak(objective, zooms=3).shape
    return Curve.through(fit.model, objective.total(shape), shape, past.end)
