"""Failures counted in cells of time, and how much more than Poisson those counts scatter."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.models import Model, Shape, Values

# As shares of the time observed. Growth models bend most near 0, so cells are short there.
_ENDS = np.append(np.geomspace(1e-6, 1 / 16, 24, endpoint=False), np.arange(4, 65) / 64)
# Scatter is measured in long stretches, since slow swings are what spoils a forecast.
_MOST_STRETCHES = 12
_FAILURES_PER_STRETCH = 4


@dataclass(frozen=True)
class Scatter:
    """How far counts stray from a curve."""

    # Their variance as a multiple of a Poisson process's, and never below 1.
    dispersion: float = 1.0
    # The chance that a Poisson process strays as far.
    p_value: float = 1.0
    # The standard deviation that Poisson scatter leaves unexplained, as a share of the count.
    excess: float = 0.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Any record as at most 85 counts. Every model has a likelihood for them, even with t = 0."""

    # Where each cell ends, as a share of the time observed.
    ends: Floats
    counts: Floats

    @classmethod
    def of(cls, data: FailureData) -> "Cells":
        x = data.times / data.end
        if data.counts is not None:
            ends = np.unique(x[np.searchsorted(x, _ENDS)])
        elif data.at_zero:
            # A failure at 0 says only that it came before the clock's first tick.
            ends = _ENDS[np.searchsorted(_ENDS, x[x > 0].min(initial=1.0)) :]
        else:
            ends = _ENDS
        seen = np.append(0.0, data.cumulative)[np.searchsorted(x, ends, side="right")]
        return cls(ends, np.diff(seen, prepend=0))

    def loglik(self, model: Model, shape: Shape) -> Values:
        """The log-likelihood of each shape, given the number of failures."""
        seen = self.counts > 0
        starts = np.append(0.0, self.ends[:-1])
        columns = [coordinate[:, None] for coordinate in shape]
        with np.errstate(all="ignore"):
            masses = model.log_mass(starts[seen], self.ends[seen], columns)
            values = (masses - model.log_mass(0.0, 1.0, columns)) @ self.counts[seen]
        return np.atleast_1d(np.where(np.isfinite(values), values, -np.inf))

    def scatter(self, expected: Floats, parameters: int) -> Scatter:
        """Pearson's statistic, given the failures expected up to each cell's end."""
        n = self.counts.sum()
        stretches = min(_MOST_STRETCHES, int(n) // _FAILURES_PER_STRETCH)
        if stretches < parameters + 2 or not 0 < expected[-1] < np.inf:
            return Scatter()
        shares = expected / expected[-1]
        goals = np.arange(1, stretches) / stretches
        cuts = np.unique(np.abs(shares[:, None] - goals).argmin(axis=0))
        # A stretch that expects next to nothing would let one failure decide the statistic.
        cuts = cuts[(shares[cuts] * n >= 1) & ((1 - shares[cuts]) * n >= 1)]
        cuts = np.append(cuts, len(shares) - 1)
        freedom = len(cuts) - parameters
        if freedom < 2:
            return Scatter()
        means = n * np.diff(shares[cuts], prepend=0)
        seen = np.diff(np.cumsum(self.counts)[cuts], prepend=0)
        statistic = float(np.sum((seen - means) ** 2 / means.clip(1)))
        dispersion = max(1.0, statistic / freedom)
        excess = float(np.sqrt((dispersion - 1) * len(cuts) / n))
        return Scatter(dispersion, float(chdtrc(freedom, statistic)), excess)


def scatter_about(curve: Curve, data: FailureData) -> Scatter:
    """The scatter of the data about a curve that was fitted to them."""
    cells = Cells.of(data)
    return cells.scatter(curve.mean(cells.ends * data.end), len(curve.model.parameters))
