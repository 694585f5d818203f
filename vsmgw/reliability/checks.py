"""Does a model describe the failures, and would it have predicted them?

`goodness` compares the fitted and the observed share of the failures over time, and takes its
p-value from simulated residuals. `prequential` replays the second half of the data: it fits to the
past alone, predicts the next failure or count, and tests whether those predictions were honest.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, kolmogorov, pdtr

from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.models import Values
from vsmgw.reliability.objectives import objective_for, spread
from vsmgw.reliability.search import find_peak

# Neither check says anything about fewer failures or predictions.
_FEWEST = 5
_CELLS = 100
_DRAWS = 2000
# Siegmund's constant: by so many steps' deviations a random walk's peak falls short of a path's.
_OVERSHOOT = 0.5826
# Between refits the last parameters are kept, so each prediction still uses only its past.
_REFITS = 20
# A search over two shape coordinates costs ten times as much.
_COSTLY_REFITS = 8


@dataclass(frozen=True)
class Goodness:
    """The Kolmogorov distance between fitted and observed shares of the failures over time."""

    distance: float
    p_value: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Prequential:
    """One-step-ahead predictions of the second half of the data.

    `u` holds, sorted, the predicted chance of an outcome below the one that came. Good
    predictions make it uniform; `distance` and `p_value` test that.
    """

    loglik: float
    u: Floats
    distance: float
    p_value: float

    def __repr__(self) -> str:
        return f"<Prequential {len(self.u)} steps, loglik={self.loglik:.4g}, p={self.p_value:.2g}>"


def goodness(fit: Fit, data: FailureData) -> Goodness | None:
    curve = fit.curve
    if curve is None or data.n < _FEWEST:
        return None
    if data.counts is None:
        distance = _distance_from_uniform(curve.mean(data.times) / curve.mean(data.end))
        times = np.union1d(np.linspace(0, 1, 2001), np.geomspace(1e-12, 1, 2001))[1:] * data.end
        # A sample's distance falls short of the limiting distribution by about 1 / (6n).
        scaled = math.sqrt(data.n) * (distance + 1 / (6 * data.n))
        compared_at = math.inf
    else:
        times = data.times[data.times > 0]
        seen = data.cumulative[data.times > 0]
        distance = float(np.abs(seen / data.n - _shares(curve, times)).max())
        scaled = math.sqrt(data.n) * distance
        compared_at = len(times)
    # Cells of about equal expectation, as far as the intervals allow.
    cuts = np.searchsorted(_shares(curve, times), np.arange(1, _CELLS) / _CELLS)
    edges = times[np.union1d(cuts, [len(times) - 1])]
    if fit.method != "mle" or len(edges) <= len(fit.model.parameters):
        return Goodness(distance, None)
    drawn = _distances_by_chance(curve, edges, _shares(curve, edges))
    # The draws see only the cells' edges, and so miss the peaks between them.
    if len(edges) > _CELLS / 2:
        drawn += _OVERSHOOT * (len(edges) ** -0.5 - compared_at**-0.5)
    exceeded = np.count_nonzero(drawn >= scaled)
    return Goodness(distance, float(exceeded + 1) / (_DRAWS + 1))


def _distances_by_chance(curve: Curve, edges: Floats, shares: Floats) -> Values:
    """Draws of √n times the distance that a fit of the true model would show.

    A fitted curve lies closer to its data than the true one, so Kolmogorov's table would pass
    bad fits. Instead, draw residuals and take out of them what a fit would have absorbed.
    """
    roots = np.sqrt(np.diff(shares, prepend=0).clip(1e-12))
    absorbed = [roots]
    for index, axis in enumerate(curve.model.axes):
        if curve.shape[index] > axis.low:
            shape = list(curve.shape)
            shape[index] = shape[index] + 1e-5
            moved = _shares(Curve(curve.model, curve.size, shape, curve.span), edges)
            absorbed.append(np.diff(moved - shares, prepend=0) / roots)
    basis, _ = np.linalg.qr(np.transpose(absorbed))
    noise = np.random.default_rng(0).standard_normal((_DRAWS, len(edges)))
    residuals = (noise - noise @ basis @ basis.T) * roots
    return np.abs(np.cumsum(residuals, axis=1)).max(axis=1)


def prequential(fit: Fit, data: FailureData) -> Prequential | None:
    rows = len(data.times)
    has_enough_past = (data.cumulative >= _FEWEST) & (data.times > 0)
    if fit.curve is None or not has_enough_past.any():
        return None
    first = max(rows // 2, int(np.argmax(has_enough_past)) + 1, 3)
    if rows - first < _FEWEST:
        return None
    refits = _COSTLY_REFITS if len(fit.model.axes) == 2 else _REFITS
    stops = first + 1 + spread(rows - first, refits)
    starts = data.starts
    random = np.random.default_rng(0)
    loglik = 0.0
    chances = []
    for begin, stop in zip([first, *stops[:-1]], stops, strict=True):
        curve = _refit(fit, data.first(begin))
        ends = data.times[begin:stop]
        log_means = curve.log_between(starts[begin:stop], ends)
        means = np.exp(log_means)
        if data.counts is None:
            loglik += np.sum(curve.log_intensity(ends) - means)
            chances.append(-np.expm1(-means))
        else:
            counts = data.counts[begin:stop]
            logs = counts * np.where(counts > 0, log_means, 0) - means - gammaln(counts + 1)
            loglik += logs.sum()
            # A count's chance is a step; only a random point on the step is uniform.
            chances.append(pdtr(counts, means) - random.random(len(counts)) * np.exp(logs))
    u = np.sort(np.concatenate(chances)).clip(0, 1)
    distance, p_value = _test_uniformity(u)
    return Prequential(float(loglik), u, distance, p_value)


def _distance_from_uniform(u: Floats) -> float:
    """Kolmogorov's distance, on both sides of each step. The values must be sorted."""
    steps = np.arange(len(u) + 1) / len(u)
    return float(max((steps[1:] - u).max(), (u - steps[:-1]).max()))


def _test_uniformity(u: Floats) -> tuple[float, float]:
    """Kolmogorov's distance of sorted values from the uniform distribution, and its p-value."""
    distance = _distance_from_uniform(u)
    root = math.sqrt(len(u))
    # Stephens's correction for small samples.
    return distance, float(kolmogorov((root + 0.12 + 0.11 / root) * distance))


def _shares(curve: Curve, times: Floats) -> Values:
    means = curve.mean(times)
    return means / means[-1]


def _refit(fit: Fit, past: FailureData) -> Curve:
    """A rough fit. Where the past has no finite estimate, the limiting curve predicts."""
    points = 64 if len(fit.model.axes) == 2 else 512
    objective = objective_for(fit.method, fit.model, past, points)
    shape = find_peak(objective, zooms=3).shape
    return Curve.through(fit.model, objective.total(shape), shape, past.end)
