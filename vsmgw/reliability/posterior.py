"""Which shapes of a model do the data allow, and how well does the model explain them at all?

This is Bayes's rule by importance sampling. A fixed, even cloud of shapes is moved and stretched
until it covers the posterior. The mean of its weights is the model's evidence. The size needs no
sampling: it depends on the number of failures alone, and in the same way for every model.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from vsmgw.reliability.cells import Cells
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import Floats
from vsmgw.reliability.models import Model, Shape, Values

_POINTS_PER_AXIS = 256
_MOST_MOVES = 16
# Priors and the cloud are Student's t. Its long tails let clear data overrule a prior.
_FREEDOM = 4
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Posterior:
    """One model's shapes, each with its log-likelihood and its posterior probability."""

    model: Model
    shape: Shape
    loglik: Floats
    probabilities: Floats
    log_evidence: float

    def best(self, total: float, end: float) -> Curve:
        """The curve with the highest likelihood."""
        index = np.argmax(self.loglik)
        return Curve.through(self.model, total, [each[index] for each in self.shape], end)

    def draw(self, count: int) -> Shape:
        """So many equally probable shapes."""
        chosen = np.searchsorted(np.cumsum(self.probabilities), midpoints(count))
        return [coordinate[chosen] for coordinate in self.shape]


def midpoints(count: int) -> Floats:
    """Evenly spread chances, in rising order."""
    return (np.arange(count) + 0.5) / count


def shuffled_midpoints(count: int) -> Floats:
    """The same chances, in an order that covers the square evenly when paired with those."""
    return midpoints(count)[np.argsort(np.argsort(np.arange(count) * _GOLDEN_RATIO % 1))]


def posterior(model: Model, cells: Cells, dispersion: float = 1.0) -> Posterior:
    """Counts that scatter `dispersion` times as much as Poisson's weigh that much less."""
    if not model.axes:
        loglik = cells.loglik(model, ())
        return Posterior(model, (), loglik, np.ones(1), float(loglik[0]) / dispersion)
    cloud = _cloud(len(model.axes))
    prior_centre, prior_spread = np.transpose(model.prior)
    lows = [axis.low for axis in model.axes]
    highs = [axis.high for axis in model.axes]
    centre = prior_centre
    stretch = np.diag(prior_spread)
    for _ in range(_MOST_MOVES):
        points = centre + cloud @ stretch.T
        shape = list(points.clip(lows, highs).T)
        loglik = cells.loglik(model, shape)
        log_prior = (
            _log_density((points - prior_centre) / prior_spread) - np.log(prior_spread).sum()
        )
        log_proposal = _log_density(cloud) - np.log(np.diag(stretch)).sum()
        log_weights = (loglik / dispersion).clip(-1e300) + log_prior - log_proposal
        if _effective_share(log_weights) > 0.3:
            break
        centre, stretch = _moments(points, log_weights)
    log_evidence = float(logsumexp(log_weights) - np.log(len(cloud)))
    return Posterior(model, shape, loglik, softmax(log_weights), log_evidence)


@cache
def _cloud(dimensions: int) -> Floats:
    count = _POINTS_PER_AXIS * dimensions
    chances = [midpoints(count), shuffled_midpoints(count)][:dimensions]
    return np.asarray(stdtrit(_FREEDOM, np.transpose(chances)))


def _log_density(points: Values) -> Values:
    """Up to a constant, which cancels between the prior and the cloud."""
    return -(_FREEDOM + 1) / 2 * np.log1p(points**2 / _FREEDOM).sum(axis=1)


def _effective_share(log_weights: Floats) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def _moments(points: Floats, log_weights: Floats) -> tuple[Floats, Values]:
    """The weighted mean, and a square root of the covariance."""
    # Flatten the weights until enough points count, or the cloud would collapse onto one.
    for _ in range(30):
        if _effective_share(log_weights) > 0.02:
            break
        log_weights = log_weights / 2
    weights = softmax(log_weights)
    centre = weights @ points
    offsets = points - centre
    covariance = (offsets.T * weights) @ offsets + 1e-12 * np.eye(len(centre))
    return centre, np.linalg.cholesky(covariance)
