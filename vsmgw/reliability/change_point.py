"""Did the failure rate change in one step, at a time that nobody recorded?

The best smooth curve of any model is compared with the best curve that is multiplied by a factor
from some time on. So growth or wear that a model explains is no step. The likelihood ratio is
divided by the scatter that remains, and its p-value allows for the search over all times.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from vsmgw.reliability.cells import Cells
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.json_values import Json
from vsmgw.reliability.models import Model, Shape, Values
from vsmgw.reliability.objectives import spread
from vsmgw.reliability.plain_numbers import refuse_calendar_values
from vsmgw.reliability.posterior import Posterior

_SIGNIFICANCE = 0.02
_FEWEST = 10
# The side with the higher rate needs so many failures.
_FEWEST_ON_A_SIDE = 4
# What a shape parameter must add to the log-likelihood to be worth having.
_PARAMETER_COST = 2.0
# Growth is easily taken for a fall, which is good news. So each parameter costs more with a fall.
_FALL_COST = 1.75
# A lull at the very end is often only reports that have not come in yet. So a fall must have lasted
# for this share of the record.
_SHORTEST_FALL = 0.1
_TIMES_TRIED = 100
# A late step matters most, so each of the last rows is tried.
_LAST_ROWS = 30
_SHAPES_TRIED = 120


@dataclass(frozen=True)
class ChangePoint:
    """A step in the failure rate: the fitted rate just before it, and the mean rate since."""

    time: float
    rate_before: float
    rate_after: float
    failures_after: int
    p_value: float

    def to_json(self) -> Json:
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class _Step:
    """The best step under one model. `before` is the curve up to it."""

    score: float
    time: float
    failures_before: float
    before: Curve


def find_change(data: FailureData, smooth: list[Posterior]) -> tuple[ChangePoint, Curve] | None:
    """A significant step, if there is one, and the curve that leads up to it."""
    times, seen = _candidates(data)
    if data.n < _FEWEST or not len(times) or not smooth:
        return None
    cells = Cells.of(data)
    best_smooth = -math.inf
    steps = []
    for each in smooth:
        best_smooth = max(best_smooth, each.loglik.max() - _cost(each.model))
        # With two shape parameters and a step besides, a curve could follow any noise.
        if len(each.model.axes) < 2:
            steps.append(_best_step(each, cells, data, times, seen))
    step = max(steps, key=lambda each: each.score)
    if step.score <= best_smooth:
        return None
    statistic = 2 * (step.score - best_smooth) / _dispersion(step, cells, data)
    p_value = _p_value(statistic, data.n)
    if p_value >= _SIGNIFICANCE:
        return None
    failures_after = data.n - int(step.failures_before)
    rate_before = float(step.before.intensity(step.time))
    rate_after = failures_after / (data.end - step.time)
    return ChangePoint(step.time, rate_before, rate_after, failures_after, p_value), step.before


def _candidates(data: FailureData) -> tuple[Floats, Floats]:
    """The times at which a step is tried, and the failures up to and at each."""
    inner = np.unique(data.times[(data.times > 0) & (data.times < data.end)])
    if data.counts is None and data.n and data.times[-1] == data.end:
        # Observation that stops at a failure makes the last gap look like a rate without limit.
        inner = inner[:-1]
    if not len(inner):
        return inner, inner
    times = np.union1d(inner[spread(len(inner), _TIMES_TRIED)], inner[-_LAST_ROWS:])
    return times, data.cumulative[np.searchsorted(data.times, times, side="right") - 1]


def _cost(model: Model) -> float:
    return _PARAMETER_COST * len(model.axes)


def _shapes(smooth: Posterior) -> Shape:
    """Shapes near the smooth fit, and far from it: a step may have bent that fit."""
    if not smooth.shape:
        return ()
    ((centre, width),) = smooth.model.prior
    (near,) = smooth.draw(_SHAPES_TRIED // 4)
    return [np.append(near, centre + width * np.linspace(-4, 4, _SHAPES_TRIED))]


def _best_step(
    smooth: Posterior, cells: Cells, data: FailureData, times: Floats, seen: Floats
) -> _Step:
    model = smooth.model
    shape = _shapes(smooth)
    curves = Curve.through(model, data.n, [each[:, None] for each in shape], data.end)
    expected_before = np.atleast_2d(curves.mean(times))
    expected_after = np.atleast_2d(curves.between(times, data.end))
    rises = seen < expected_before
    enough = np.where(rises, data.n - seen, seen) >= _FEWEST_ON_A_SIDE
    enough &= rises | (times <= (1 - _SHORTEST_FALL) * data.end)
    gain = _gain(seen, expected_before) + _gain(data.n - seen, expected_after)
    with np.errstate(invalid="ignore"):
        scores = cells.loglik(model, shape)[:, None] + gain - _cost(model)
    scores -= np.where(rises, 0, _FALL_COST * len(model.parameters))
    scores = np.where(enough & np.isfinite(scores), scores, -np.inf)
    row, column = np.unravel_index(np.argmax(scores), scores.shape)
    with np.errstate(all="ignore"):
        total = data.n * seen[column] / expected_before[row, column]
    before = Curve.through(model, total, [each[row] for each in shape], data.end)
    return _Step(float(scores[row, column]), float(times[column]), float(seen[column]), before)


def _gain(seen: Values, expected: Values) -> Values:
    """What the log-likelihood gains when a side's expectation is scaled to its count."""
    with np.errstate(all="ignore"):
        return xlogy(seen, seen / expected)


def _dispersion(step: _Step, cells: Cells, data: FailureData) -> float:
    ends = cells.ends * data.end
    later = step.before.between(step.time, ends)
    factor = (data.n - step.failures_before) / max(later[-1], 1e-300)
    expected = step.before.mean(np.minimum(ends, step.time)) + factor * later
    scatter = cells.scatter(expected, len(step.before.model.parameters) + 1)
    # Scatter that chance explains would only cost the test its power.
    return scatter.dispersion if scatter.p_value < 0.1 else 1.0


def _p_value(statistic: float, n: int) -> float:
    """The chance that the largest of the likelihood ratios is so large without a step."""
    z = math.sqrt(statistic)
    one_time = math.erfc(z / math.sqrt(2))
    # Miller and Siegmund's approximation for a maximally selected chi-square.
    density = math.exp(-statistic / 2) / math.sqrt(2 * math.pi)
    return min(1.0, one_time + density * z * 2 * math.log(n))


@dataclass(frozen=True, eq=False, repr=False)
class Spliced(Curve):
    """One curve up to a change point, and another whose clock starts there."""

    before: Curve
    time: float
    after: Curve

    @classmethod
    def join(cls, before: Curve, time: float, after: Curve) -> "Spliced":
        return cls(after.model, after.size, after.shape, before.span, before, time, after)

    @property
    def params(self) -> dict[str, Values]:
        return self.after.params

    def log_between(self, start: Values, stop: Values) -> Values:
        late = self.after.log_between(self._since(start), self._since(stop))
        early = self.before.log_between(np.minimum(start, self.time), np.minimum(stop, self.time))
        return np.logaddexp(early, late)

    def log_intensity(self, t: Values) -> Values:
        late = self.after.log_intensity(self._since(t))
        return np.where(np.greater(t, self.time), late, self.before.log_intensity(t))

    def _since(self, t: Values) -> Values:
        refuse_calendar_values("the time", t)
        return np.maximum(np.subtract(t, self.time), 0.0)
