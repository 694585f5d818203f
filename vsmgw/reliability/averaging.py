"""The default answer: one leading model's estimate, with an interval that all models share.

Each model gets a weight: its prior weight times its evidence. Curves are drawn from the models'
posteriors in proportion to those weights, and a quantity's interval is the middle of its values
on those curves. It always includes the leading model's own interval.

The trend names the model that leads, unless the data clearly prefer another. After a change
point, all of this is done on the failures since then.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import gammaincinv, softmax

from vsmgw.reliability.cells import Cells, Scatter
from vsmgw.reliability.change_point import ChangePoint, Spliced, find_change
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.fitting import Fit, Method, fit_model
from vsmgw.reliability.intervals import Estimate, Family, Quantity
from vsmgw.reliability.models import MODELS, Values
from vsmgw.reliability.posterior import Posterior, posterior, shuffled_midpoints
from vsmgw.reliability.trend import laplace_test

_DRAWS = 2000
# The models that assume least about the future, for each trend.
_PREFERRED = {"growth": "musa_okumoto", "none": "constant", "worsening": "power_law"}
_WHY_PREFERRED = {
    "musa_okumoto": "failures are thinning out, and no other model is clearly better",
    "constant": "there is no evidence of growth",
    "power_law": "failures are becoming more frequent, and no other model is clearly better",
}
# Another model leads only with so many times the preferred one's weight, and so many failures.
_CLEARLY = 10
_FEWEST_TO_OVERRULE = 10
# The evidence counts with this power. The weights then keep a model that an unlucky run
# disfavours, which Bayes's rule alone drops more often than a 95 % interval may.
_CAUTION = 0.6
# Intervals must hold for each true model, not only on average over them. So only this share of
# the nominal tails is left out. `loadtests.studies.fit_default` measures the result.
_TAIL_SHARE = 0.6
# A lower end below this share of the median is set by the priors, not by the data, so it is open.
_OPEN_BELOW = 1e-6

Fitter = Callable[[str], Fit]


@dataclass(frozen=True, eq=False, repr=False)
class ModelAverage:
    """All models together. `fit` leads, and `curves` are equally probable draws from them all."""

    fit: Fit
    why: str
    weights: dict[str, float]
    curves: tuple[Curve, ...] = ()
    # About the curve that fits best.
    scatter: Scatter = field(default_factory=Scatter)
    change_point: ChangePoint | None = None

    def __repr__(self) -> str:
        return f"<ModelAverage led by {self.fit.model.name}>"

    def bounds(self, quantity: Quantity) -> tuple[Values, Values]:
        """The interval of a non-negative quantity, as `Family.bounds` gives it."""
        assert self.fit.family
        low, high = self.fit.family.bounds(quantity)
        if not self.curves:
            return low, high
        values = np.sort(np.concatenate([quantity(each) for each in self.curves], axis=-1))
        left_out = int(_TAIL_SHARE * (1 - self.fit.confidence) / 2 * values.shape[-1])
        low = np.minimum(low, values[..., left_out])
        high = np.maximum(high, values[..., -1 - left_out])
        is_open = low < _OPEN_BELOW * values[..., values.shape[-1] // 2]
        return np.where(is_open, 0.0, low), high

    def estimate(self, quantity: Quantity) -> Estimate:
        value = None if self.fit.curve is None else float(quantity(self.fit.curve))
        return Estimate.around(value, *self.bounds(quantity))

    def time_to(self, target: float, now: float, later: float) -> Estimate:
        """How long until the intensity is down to a target, and until each of its bounds is."""

        def bound(side: int, waits: Values) -> Values:
            return self.bounds(lambda curve: curve.intensity(now + waits[:, None]))[side]

        low = _first_wait(partial(bound, 0), target, now)
        high = _first_wait(partial(bound, 1), target, now)
        curve = self.fit.curve
        if curve is None:
            return Estimate(None, low, high)
        # A rate that rises passes any target in the end. That counts only if it does so soon.
        stays_below = np.all(curve.intensity(np.linspace(now, max(now, later), 50)) <= target)
        return Estimate.around(0.0 if stays_below else float(curve.time_to(target, now)), low, high)


def _first_wait(intensity: Callable[[Values], Values], target: float, now: float) -> float:
    """The shortest wait after which an intensity is at or below the target."""
    waits = now * np.append(0, np.logspace(-3, 30, 34))
    below = intensity(waits) <= target
    if not below.any():
        return np.inf
    if below[0]:
        return 0.0
    for _ in range(6):
        first = int(np.argmax(below))
        waits = np.linspace(waits[first - 1], waits[first], 8)
        below = np.r_[False, intensity(waits[1:-1]) <= target, True]
    return float(waits[np.argmax(below)])


def average_models(
    data: FailureData,
    method: Method = "mle",
    confidence: float = 0.95,
    fits: dict[str, Fit] | None = None,
) -> ModelAverage:
    """The default answer's source. `fits` saves fitting again, where they are at hand."""
    fitter = fits.__getitem__ if fits else partial(_usable_fit, data, method, confidence)
    posteriors = _posteriors(data)
    found = find_change(data, posteriors)
    if found is None:
        return _average(data, posteriors, fitter)
    change, before = found
    average = _average_since(change, data, method, confidence)
    splice = partial(Spliced.join, before, change.time)
    return replace(
        average,
        fit=_spliced_fit(average.fit, splice),
        why=f"the failure rate changed at {change.time:.4g}, and since then {average.why}",
        curves=tuple(map(splice, average.curves)),
        change_point=change,
    )


def _average_since(
    change: ChangePoint, data: FailureData, method: Method, confidence: float
) -> ModelAverage:
    recent = _since(data, change.time)
    fitter = partial(_usable_fit, recent, method, confidence)
    average = _average(recent, _posteriors(recent), fitter)
    now = average.estimate(lambda curve: curve.intensity(recent.end)).value or 0.0
    # A curve through a burst alone dies away, and would forget every failure before it.
    if change.rate_after > change.rate_before > now:
        why = "it came as a burst, which says nothing of what follows"
        return ModelAverage(fitter("constant"), why, {"constant": 1.0})
    return average


def fallback_fit(data: FailureData, method: Method, confidence: float) -> Fit | None:
    """Musa-Okumoto by least squares, where failures at t = 0 rule out maximum likelihood."""
    if method != "mle" or not data.at_zero:
        return None
    squares = fit_model(data, "musa_okumoto", "lse", confidence)
    return squares if squares.curve else None


def _usable_fit(data: FailureData, method: Method, confidence: float, name: str) -> Fit:
    fallback = fallback_fit(data, method, confidence) if name == "musa_okumoto" else None
    return fallback or fit_model(data, name, method, confidence)


def _posteriors(data: FailureData, dispersion: float = 1.0) -> list[Posterior]:
    """Nothing, if the data cannot show how the rate moves."""
    cells = Cells.of(data)
    if data.n == 0 or len(cells.ends) == 1:
        return []
    return [posterior(model, cells, dispersion) for model in MODELS.values()]


def _average(data: FailureData, posteriors: list[Posterior], fitter: Fitter) -> ModelAverage:
    if not posteriors:
        why = "one count cannot show a trend"
        if data.n == 0:
            why = "without a failure, only a bound on the rate can be given"
        return ModelAverage(fitter("constant"), why, {"constant": 1.0})
    cells = Cells.of(data)
    best = max(posteriors, key=lambda each: each.loglik.max() - len(each.shape))
    scatter = cells.scatter(best.best(data.n, 1.0).mean(cells.ends), len(best.model.parameters))
    if scatter.dispersion > 1:
        posteriors = _posteriors(data, scatter.dispersion)
    scores = [np.log(each.model.prior_weight) + _CAUTION * each.log_evidence for each in posteriors]
    weights = dict(zip(MODELS, map(float, softmax(scores)), strict=True))
    curves = []
    for each in posteriors:
        if count := round(_DRAWS * weights[each.model.name]):
            totals = _totals(data.n, scatter.dispersion, count)
            curves.append(Curve.through(each.model, totals, each.draw(count), data.end))
    fit, why = _leader(data, weights, fitter)
    return ModelAverage(fit, why, weights, tuple(curves), scatter)


def _totals(n: int, dispersion: float, count: int) -> Values:
    """Draws of μ(end), whose tails are those of the exact Poisson interval."""
    chances = shuffled_midpoints(count)
    return dispersion * gammaincinv(n / dispersion + chances, chances)


def _leader(data: FailureData, weights: dict[str, float], fitter: Fitter) -> tuple[Fit, str]:
    constant = fitter("constant")
    preferred = _PREFERRED[laplace_test(data, constant.confidence).verdict]
    standing = dict(weights)
    standing[preferred] *= _CLEARLY
    if data.n < _FEWEST_TO_OVERRULE:
        standing[preferred] = np.inf
    order = sorted(standing, key=standing.__getitem__, reverse=True)
    candidates = (_despite_zeros(fitter(name), data) for name in order)
    fit = next((fit for fit in candidates if fit.curve), constant)
    if fit.model.name == preferred:
        return fit, _WHY_PREFERRED[preferred]
    return fit, "it has the most weight of the models that have an estimate"


def _despite_zeros(fit: Fit, data: FailureData) -> Fit:
    """A failure at t = 0 must not keep a model from leading. Its fit to the cells has none."""
    if fit.curve or not data.at_zero:
        return fit
    cells = Cells.of(data)
    counted = FailureData(cells.ends * data.end, cells.counts, data.end)
    return fit_model(counted, fit.model.name, "mle", fit.confidence)


def _since(data: FailureData, time: float) -> FailureData:
    """The failures after a time, on a clock that starts there."""
    later = data.times > time
    counts = None if data.counts is None else data.counts[later]
    return FailureData(data.times[later] - time, counts, data.end - time)


def _spliced_fit(fit: Fit, splice: Callable[[Curve], Curve]) -> Fit:
    """A fit to the failures since a change point, put back on the record's own clock."""

    def family() -> Family:
        own = fit.family
        assert own
        return replace(own, curves=splice(own.curves), beyond=splice(own.beyond))

    return replace(fit, curve=fit.curve and splice(fit.curve), _make_family=family)
