"""Confidence intervals for any quantity that follows from a fit.

The profile-likelihood interval of a quantity is its range over all curves whose likelihood is
close enough to the best. So those curves are laid out once, and each interval is a minimum and a
maximum over them. A bootstrap gives a family of curves too, and quantiles instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaincinv, ndtri

from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.models import MODELS, Axis, Model, Shape, Values
from vsmgw.reliability.objectives import Likelihood, Squares
from vsmgw.reliability.search import Peak, extent, profile, profile_height

Quantity = Callable[[Curve], Values]

_REPLICATES = 1000


@dataclass(frozen=True)
class Estimate:
    """A value and its interval. An end that the data leave open is 0 or infinite.

    `value` is None where the data give only a bound, and the ends are None for given parameters.
    """

    value: float | None
    low: float | None = None
    high: float | None = None

    @classmethod
    def around(cls, value: float | None, low: Values, high: Values) -> "Estimate":
        """An estimate whose interval is stretched, if need be, to hold its value."""
        if value is None:
            return cls(None, float(low), float(high))
        return cls(value, min(float(low), value), max(float(high), value))

    def describe(self) -> str:
        """The value and its interval in a few characters."""
        value = "unknown" if self.value is None else f"{self.value:.4g}"
        return value if self.low is None else f"{value} ({self.low:.4g} to {self.high:.4g})"

    def map(self, function: Callable[[Values], Values]) -> "Estimate":
        """The estimate of a function that only rises or only falls."""
        with np.errstate(all="ignore"):
            value, *ends = (
                None if x is None else float(function(np.float64(x)))
                for x in (self.value, self.low, self.high)
            )
        return Estimate(value, *sorted(end for end in ends if end is not None))


@dataclass(frozen=True, eq=False)
class Family:
    """The curves that the data allow."""

    method: str
    curves: Curve
    # The same curves, but those at an edge of the search are moved past it. If that moves an end
    # of a quantity's interval, the search limited that end and not the data, so it is open.
    beyond: Curve
    # The share of the curves that is left out on each side.
    tail: float = 0.0

    def bounds(self, quantity: Quantity) -> tuple[Values, Values]:
        """The interval of a non-negative quantity. The curves run along its last axis."""
        low, high = self._range(quantity(self.curves))
        if self.beyond is self.curves:
            return low, high
        lower, higher = self._range(quantity(self.beyond))
        low = np.where(lower < 0.9 * low, 0.0, low)
        high = np.where(higher > 1.1 * high, np.inf, high)
        return low, high

    def _range(self, values: Values) -> tuple[Values, Values]:
        ordered = np.sort(values, axis=-1)
        left_out = int(self.tail * ordered.shape[-1])
        return ordered[..., left_out], ordered[..., -1 - left_out]


def poisson_family(data: FailureData, confidence: float) -> Family:
    """The exact interval of a constant rate. Without a failure it is one-sided."""
    tail = (1 - confidence) / 2
    if data.n:
        method = "exact Poisson"
        totals = gammaincinv([data.n, data.n + 1], [tail, 1 - tail])
    else:
        method = "one-sided exact Poisson"
        totals = np.array([0, -math.log(1 - confidence)])
    curves = Curve.through(MODELS["constant"], totals, (), data.end)
    return Family(method, curves, curves)


def profile_family(likelihood: Likelihood, peak: Peak, end: float, confidence: float) -> Family:
    """Curves along the edge of the region where the likelihood is close enough to the best."""
    axes = likelihood.model.axes
    level = peak.value - ndtri((1 + confidence) / 2) ** 2 / 2
    centre = np.array(peak.shape[0])
    low, high = extent(partial(profile_height, likelihood), centre, axes[0], level)
    if len(axes) == 1:
        shape = [_fill(centre, low, high, 200)]
    else:
        firsts = _fill(centre, low, high, 40)
        _, (ridge,) = profile(likelihood, firsts)
        column = firsts[:, None]
        low, high = extent(partial(likelihood, column), ridge, axes[1], level)
        shape = list(np.broadcast_arrays(column, _fill(ridge, low, high, 12)))
    # What a shape leaves of the allowed drop in likelihood can be spent on the size.
    spare = likelihood(*shape) - level
    allowed = spare >= -1e-9
    totals = _poisson_reach(likelihood.n, spare[allowed])
    shape = [np.tile(coordinate[allowed], 2) for coordinate in shape]
    return _family("profile likelihood", likelihood.model, totals, shape, end)


def bootstrap_family(curve: Curve, data: FailureData, confidence: float) -> Family:
    """Least-squares fits to logs simulated from the curve. The seed is fixed."""
    model = curve.model
    squares = Squares(model, data, 128)
    means = np.diff(curve.mean(squares.x * data.end), prepend=0).clip(0)
    logs = np.random.default_rng(0).poisson(means, (_REPLICATES, len(means))).cumsum(axis=1)
    # All logs are fitted at once, against one set of shapes that is densest near the estimate.
    points = 1500 if len(model.axes) == 1 else 70
    lines = [
        _around(centre, axis, points) for centre, axis in zip(curve.shape, model.axes, strict=True)
    ]
    shapes = [mesh.ravel() for mesh in np.meshgrid(*lines)]
    shares = np.nan_to_num(squares.shares([shape[:, None] for shape in shapes]))
    norms = np.sqrt(shares**2 @ squares.weights).clip(1e-150)
    # A log's best shape is the one onto which its projection is longest.
    directions = (shares * squares.weights / norms[:, None]).T
    best = np.concatenate([np.argmax(part @ directions, axis=1) for part in np.split(logs, 20)])
    totals = np.sum(logs * directions.T[best], axis=1) / norms[best]
    found = [coordinate[best] for coordinate in shapes]
    # A log without failures has no shape; the floor keeps its parameters defined.
    totals = totals.clip(1e-12)
    return _family("parametric bootstrap", model, totals, found, data.end, (1 - confidence) / 2)


def _family(
    method: str, model: Model, totals: Values, shape: Shape, end: float, tail: float = 0.0
) -> Family:
    moved = []
    for coordinate, axis in zip(shape, model.axes, strict=True):
        step = (axis.high - axis.low) / 5
        shift = np.zeros(np.shape(coordinate))
        # Only an edge with a reason stands for a limit. The others are values of the model.
        if axis.at_low is not None:
            shift[coordinate <= axis.low + 1e-9] = -step
        if axis.at_high is not None:
            shift[coordinate >= axis.high - 1e-9] = step
        moved.append(coordinate + shift)
    curves = Curve.through(model, totals, shape, end)
    if all(map(np.array_equal, moved, shape)):
        return Family(method, curves, curves, tail)
    return Family(method, curves, Curve.through(model, totals, moved, end), tail)


def _fill(centre: Values, low: Values, high: Values, points: int) -> Values:
    """Points on both sides of the centre, denser at it and at the ends, where things bend."""
    share = (1 - np.cos(np.linspace(0, np.pi, points))) / 2
    sides = [centre[..., None] + (end - centre)[..., None] * share for end in (low, high)]
    return np.concatenate(sides, axis=-1)


def _around(centre: float, axis: Axis, points: int) -> Values:
    """Points across the whole axis, densest at the centre."""
    share = np.sinh(np.linspace(0, 8, points)) / np.sinh(8)
    return np.append(centre + (axis.low - centre) * share, centre + (axis.high - centre) * share)


def _poisson_reach(n: int, drop: Values) -> Values:
    """The lower, then the upper, Poisson means whose log-likelihood for n is `drop` below best."""
    goal = np.tile(np.maximum(drop / n, 1e-18), 2)
    log_ratio = np.sqrt(2 * goal) * np.repeat([-1, 1], len(drop))
    # Newton's method on exp(r) − 1 − r = goal, with r = ln(mean / n).
    for _ in range(20):
        log_ratio -= (np.expm1(log_ratio) - log_ratio - goal) / np.expm1(log_ratio)
    return n * np.exp(log_ratio)
