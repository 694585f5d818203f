"""A Weibull law for the age at which a run fails, where groups of runs differ in their rates.

Pooled, a good host and a bad one look like a rate that falls with age, since the old runs are all
the good host's. A rate of its own for each group errs the other way where groups have few
failures. So each group's rate is the common one times a factor from a gamma law with mean 1 (a
shared frailty), and the likelihood is summed over that factor.

The search is over the log of the shape, the log of the cumulative hazard at the failures' typical
age, and the factor's variance. Intervals come from the curvature at the peak.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import stdtrit

from vsmgw.reliability.data import Floats
from vsmgw.reliability.intervals import Estimate

# At this shape, nine in ten failures come within 1 % of one age. Equal ages have no best shape.
_MOST_SHAPE = 200.0
_LEAST_SHAPE = 0.02
_LEAST_VARIANCE = 1e-6
_MOST_VARIANCE = 1e4
# Keeps the search's wilder trials inside a float.
_MOST_EXPONENT = 300.0
_STEP = 1e-6


@dataclass(frozen=True)
class WeibullFit:
    """The best shape and scale, and the standard errors of their logarithms."""

    shape: float
    scale: float
    shape_error: float
    scale_error: float
    failures: int

    def hazard_by(self, ages: Floats) -> Floats:
        """The cumulative hazard of an average group."""
        with np.errstate(divide="ignore"):
            exponents = self.shape * np.log(ages / self.scale)
        return np.exp(np.minimum(exponents, _MOST_EXPONENT))

    def estimates(self, confidence: float) -> tuple[Estimate, Estimate]:
        """The shape and the scale."""
        # Few failures overstate the shape. So few degrees of freedom make up for it in simulation.
        reach = float(stdtrit((self.failures - 2) / 2, (1 + confidence) / 2))

        def estimate(value: float, error: float) -> Estimate:
            factor = math.exp(min(reach * error, _MOST_EXPONENT))
            return Estimate(value, value / factor, value * factor)

        return estimate(self.shape, self.shape_error), estimate(self.scale, self.scale_error)


class _Likelihood:
    """The log-likelihood of the runs, negated and per failure, as the search wants it."""

    def __init__(self, ages: Floats, has_failed: NDArray[np.bool_], groups: NDArray[np.intp]):
        self.log_typical_age = float(np.log(ages[has_failed]).mean())
        self._log_ages = np.log(ages) - self.log_typical_age
        self._groups = groups
        self._failures = np.bincount(groups, has_failed)
        self._total = int(has_failed.sum())
        # For each j from 0, the number of groups with more than j failures.
        self._groups_beyond = np.cumsum(np.bincount(self._failures.astype(int))[::-1])[::-1][1:]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        log_shape, level, variance = point
        powers = math.exp(log_shape) * self._log_ages
        hazards = np.exp(np.minimum(powers + level, _MOST_EXPONENT))
        expected = np.bincount(self._groups, hazards)
        ranks = np.arange(len(self._groups_beyond))
        logs = np.log1p(variance * expected)
        weights = 1 / variance + self._failures
        # What each group's own record makes of its factor.
        factors = weights * variance / (1 + variance * expected)
        value = self._total * (log_shape + level) - weights @ logs
        value += self._groups_beyond @ np.log1p(variance * ranks)
        by_shape = self._total - factors @ np.bincount(self._groups, hazards * powers)
        by_level = self._total - factors @ expected
        by_variance = logs.sum() / variance**2 - factors @ expected / variance
        by_variance += self._groups_beyond @ (ranks / (1 + variance * ranks))
        return -value / self._total, -np.array([by_shape, by_level, by_variance]) / self._total

    def curvature(self, point: Floats) -> Floats:
        slope = self(point)[1]
        rows = [(self(point + step)[1] - slope) / _STEP for step in _STEP * np.eye(3)]
        return np.array(rows) * self._total


def fit_weibull(
    ages: Floats, has_failed: NDArray[np.bool_], groups: NDArray[np.intp]
) -> WeibullFit | None:
    """Needs positive ages and three failures. None if the likelihood has no clear peak."""
    likelihood = _Likelihood(ages, has_failed, groups)
    level = math.log(has_failed.sum() / ages.sum()) + likelihood.log_typical_age
    bounds = [
        (math.log(_LEAST_SHAPE), math.log(_MOST_SHAPE)),
        (-_MOST_EXPONENT, _MOST_EXPONENT),
        (_LEAST_VARIANCE, _MOST_VARIANCE),
    ]
    options = {"ftol": 1e-13, "gtol": 1e-8}
    start = np.array([0.0, level, 0.5])
    peak = minimize(likelihood, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    log_shape, level, variance = peak.x
    shape = math.exp(log_shape)

    # A parameter that rests on its bound is not at a peak, and counts as known.
    free = 3 if variance > 2 * _LEAST_VARIANCE else 2
    curvature = likelihood.curvature(peak.x)[:free, :free]
    if math.isclose(shape, _MOST_SHAPE):
        # What uncensored ages would give.
        curvature[0, 0] = max(curvature[0, 0], has_failed.sum() * math.pi**2 / 6)
    log_scale = likelihood.log_typical_age - level / shape
    if np.linalg.eigvalsh(curvature).min() <= 0 or abs(log_scale) > _MOST_EXPONENT:
        return None
    covariance = np.linalg.inv(curvature)[:2, :2]
    scale_slope = np.array([level, -1]) / shape
    return WeibullFit(
        shape=shape,
        scale=math.exp(log_scale),
        shape_error=math.sqrt(covariance[0, 0]),
        scale_error=math.sqrt(scale_slope @ covariance @ scale_slope),
        failures=int(has_failed.sum()),
    )
