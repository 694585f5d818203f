"""Fit one model, or say why it has no estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

import numpy as np

from vsmgw.errors import InputError
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.intervals import (
    Estimate,
    Family,
    Quantity,
    bootstrap_family,
    poisson_family,
    profile_family,
)
from vsmgw.reliability.models import Model, model_named
from vsmgw.reliability.objectives import Likelihood, Squares, objective_for, staircase
from vsmgw.reliability.search import find_peak

Method = Literal["mle", "lse"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Where no finite estimate exists, `curve` is None and `reason` says why."""

    model: Model
    method: Literal["mle", "lse", "given"]
    confidence: float
    curve: Curve | None = None
    reason: str | None = None
    loglik: float | None = None
    aic: float | None = None
    bic: float | None = None
    # The mean squared error of the cumulative failures.
    mse: float | None = None
    _make_family: Callable[[], Family] | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        found = self.curve.describe() if self.curve else f"{self.model.name}: {self.reason}"
        return f"<Fit {found} ({self.method})>"

    @property
    def params(self) -> dict[str, float] | None:
        if self.curve is None:
            return None
        return {name: float(value) for name, value in self.curve.params.items()}

    @cached_property
    def family(self) -> Family | None:
        """The curves behind the intervals. They cost more than the fit, so they wait until used."""
        return self._make_family() if self._make_family else None

    @cached_property
    def intervals(self) -> dict[str, Estimate]:
        """Each parameter with its confidence interval."""
        if self.family is None:
            return {}
        return {name: self.estimate(partial(_parameter, name)) for name in self.model.parameters}

    def estimate(self, quantity: Quantity) -> Estimate:
        """Any non-negative quantity with its interval, as in `lambda curve: curve.mean(100)`."""
        value = None if self.curve is None else float(quantity(self.curve))
        if self.family is None:
            return Estimate(value)
        return Estimate.around(value, *self.family.bounds(quantity))


def fit_model(
    data: FailureData,
    model: str = "musa_okumoto",
    method: Method = "mle",
    confidence: float = 0.95,
) -> Fit:
    """Fit one model by maximum likelihood or by least squares on the cumulative failures."""
    if method not in ("mle", "lse"):
        raise InputError(f"there is no method {method!r}: choose mle or lse")
    if not 0.5 <= confidence <= 0.999:
        raise InputError(f"the confidence level must lie between 50 and 99.9 %, not {confidence:%}")
    found = model_named(model)
    result = partial(Fit, found, method, confidence)
    family = None if found.axes else partial(poisson_family, data, confidence)
    if reason := _obstacle(found, data, method):
        return result(reason=reason, _make_family=family)

    objective = objective_for(method, found, data)
    peak = find_peak(objective)
    if peak.reason:
        return result(reason=peak.reason)
    curve = Curve.through(found, objective.total(peak.shape), peak.shape, data.end)
    if not all(found.allows(name, value) for name, value in curve.params.items()):
        return result(reason="the failures are bunched so tightly that its parameters overflow")

    # A constant rate keeps its exact interval, which a bootstrap of few failures would undercut.
    if found.axes and isinstance(objective, Squares):
        family = partial(bootstrap_family, curve, data, confidence)
    elif found.axes and isinstance(objective, Likelihood):
        family = partial(profile_family, objective, peak, data.end, confidence)
    times, seen = staircase(data)
    mse = float(np.mean((curve.mean(times) - seen) ** 2))
    # Least squares can fit data that have no finite likelihood under the model.
    loglik = math.inf if data.at_zero and found.at_zero else curve.loglik(data)
    if not math.isfinite(loglik):
        return result(curve, mse=mse, _make_family=family)
    k = len(found.parameters)
    aic = 2 * k - 2 * loglik
    bic = k * math.log(data.n) - 2 * loglik
    return result(curve, loglik=loglik, aic=aic, bic=bic, mse=mse, _make_family=family)


def _parameter(name: str, curve: Curve) -> object:
    return curve.params[name]


def _obstacle(model: Model, data: FailureData, method: Method) -> str | None:
    """Why these data cannot give the model an estimate, if that is plain before any search."""
    k = len(model.parameters)
    if data.n == 0:
        return "there are no failures"
    if data.n < k:
        return f"its {k} parameters need at least {k} failures"
    if data.counts is not None or method == "lse":
        times, _ = staircase(data)
        if np.count_nonzero(np.diff(times, prepend=0)) < k:
            return f"its {k} parameters need at least {k} different times"
    if method == "mle" and data.at_zero and model.at_zero:
        return f"with a failure at t = 0, {model.at_zero}"
    return None
