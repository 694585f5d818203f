"""What a fit maximises, as a function of the shape alone: likelihood or negative squared error."""

from abc import ABC, abstractmethod

import numpy as np

from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.models import Model, Shape, Values

# Terms evaluated at once: few enough to stay in the processor's cache.
_CHUNK = 1 << 15
# Longer data are condensed to about so many points for a search. Estimates move by less than a
# thousandth of their standard error, and the search costs the same for any length.
POINTS = 4096


class Objective(ABC):
    """How well each shape of a model fits the data. Higher is better."""

    model: Model
    # How many numbers one shape's value is summed from.
    terms: int

    def __call__(self, *shape: Values) -> Floats:
        """The value for each of the shapes, which broadcast. Impossible ones give −inf."""
        arrays = np.broadcast_arrays(*shape)
        flat = [np.reshape(array, (-1, 1)) for array in arrays]
        step = max(1, _CHUNK // self.terms)
        with np.errstate(all="ignore"):
            parts = [
                self._evaluate([column[i : i + step] for column in flat])
                for i in range(0, len(flat[0]), step)
            ]
        values = np.concatenate(parts).reshape(arrays[0].shape)
        return np.where(np.isfinite(values), values, -np.inf)

    @abstractmethod
    def _evaluate(self, shape: Shape) -> Values: ...

    @abstractmethod
    def total(self, shape: Shape) -> float:
        """The best μ(end) for one shape."""


class Likelihood(Objective):
    """The log-likelihood given the number of failures, which alone decides the size."""

    def __init__(self, model: Model, data: FailureData, points: int = POINTS) -> None:
        self.model = model
        self.n = data.n
        x = data.times / data.end
        self._starts: Floats | None = None
        self._at_zero = data.at_zero
        if data.counts is None:
            self._x, self._weights = _condense(x[x > 0], points)
        else:
            ends = x[x > 0]
            counts = data.counts[x > 0]
            # Merging intervals loses information, so only a rough search may ask for it.
            if points < POINTS:
                keep = spread(len(ends), points)
                ends = ends[keep]
                counts = np.diff(np.cumsum(counts)[keep], prepend=0)
            seen = counts > 0
            self._starts = np.append(0.0, ends[:-1])[seen]
            self._x = ends[seen]
            self._weights = counts[seen]
        self.terms = len(self._x) + 1

    def _evaluate(self, shape: Shape) -> Values:
        if self._starts is None:
            terms = self.model.log_rate(self._x, shape)
        else:
            terms = self.model.log_mass(self._starts, self._x, shape)
        whole = self.model.log_mass(0.0, 1.0, shape)
        value = (terms - whole) @ self._weights
        if self._at_zero:
            value += self._at_zero * (self.model.log_rate(0.0, shape) - whole)[:, 0]
        return value

    def total(self, shape: Shape) -> float:
        return self.n


class Squares(Objective):
    """The squared distance between μ(t) and the cumulative failures, negated."""

    def __init__(self, model: Model, data: FailureData, points: int = POINTS) -> None:
        self.model = model
        self.n = data.n
        times, seen = staircase(data)
        # Long data are averaged in groups of neighbouring rows.
        firsts = np.unique(np.linspace(0, len(times), points, endpoint=False).astype(int))
        sizes = np.diff(firsts, append=len(times))
        self.x = np.add.reduceat(times, firsts) / sizes / data.end
        self._seen = np.add.reduceat(seen, firsts) / sizes
        self.weights = sizes / len(times)
        self.terms = len(self.x)

    def shares(self, shape: Shape) -> Values:
        """μ(t) / μ(end) at each point."""
        with np.errstate(all="ignore"):
            mass = self.model.log_mass(0.0, self.x, shape) - self.model.log_mass(0.0, 1.0, shape)
            return np.where(self.x > 0, np.exp(mass), 0.0)

    def error(self, total: Values, shape: Shape) -> Values:
        """The mean squared error of the curves with μ(end) = total."""
        return (total[..., None] * self.shares(shape) - self._seen) ** 2 @ self.weights

    def _total(self, shares: Values) -> Values:
        return (shares @ (self.weights * self._seen)) / (shares**2 @ self.weights)

    def _evaluate(self, shape: Shape) -> Values:
        shares = self.shares(shape)
        errors = self._total(shares)[:, None] * shares - self._seen
        # Dividing by n gives it about the scale of a log-likelihood, so one tolerance serves both.
        return -(errors**2 @ self.weights) / self.n

    def total(self, shape: Shape) -> float:
        with np.errstate(all="ignore"):
            return float(self._total(self.shares(shape)))


def objective_for(method: str, model: Model, data: FailureData, points: int = POINTS) -> Objective:
    if method == "mle":
        return Likelihood(model, data, points)
    return Squares(model, data, points)


def staircase(data: FailureData) -> tuple[Floats, Floats]:
    """The points that least squares fits: each row as written, and the end of observation."""
    if len(data.times) and data.times[-1] == data.end:
        return data.times, data.cumulative
    return np.append(data.times, data.end), np.append(data.cumulative, data.n)


def spread(length: int, most: int) -> Values:
    """At most so many evenly spread indices, always with the last."""
    return np.unique(np.ceil(np.linspace(0, length, most + 1)[1:]).astype(int) - 1)[:length]


def _condense(x: Floats, points: int) -> tuple[Floats, Floats]:
    """Weighted points with the count, mean and variance of each narrow stretch of `x`."""
    if len(x) <= points:
        return x, np.ones(len(x))
    # Stretches are narrow both in ratio and in their share of the failures.
    by_ratio = np.searchsorted(x, np.geomspace(x[0], x[-1], points // 4, endpoint=False))
    by_share = np.linspace(0, len(x), points // 4, endpoint=False).astype(int)
    firsts = np.union1d(by_ratio[by_ratio < len(x)], by_share)
    sizes = np.diff(firsts, append=len(x))
    means = np.add.reduceat(x, firsts) / sizes
    deviations = np.sqrt(np.add.reduceat((x - np.repeat(means, sizes)) ** 2, firsts) / sizes)
    deviations = np.minimum(deviations, 0.9 * means)
    return np.append(means - deviations, means + deviations), np.tile(sizes / 2, 2)
