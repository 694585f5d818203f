"""The growth models, each a non-homogeneous Poisson process.

Every model is written as μ(t) = size · G(t / span; shape). The best size for a shape has a closed
form, so a search covers only the shape, of at most two coordinates. With the end of observation as
the span, no search ever sees the time unit.

All methods broadcast. They work in logarithms, so that the far tail keeps its digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, xlogy

from vsmgw.errors import InputError

# A float or an array of floats.
Values = Any
Shape = Sequence[Values]

_NO_GROWTH = "the failures do not thin out, so the best fit is the limit of a constant rate"
_ALL_EARLY = "the failures all lie at the very start, so the fit improves without limit"
_ALL_LATE = "the failures all lie at the very end, so the fit improves without limit"
_BUNCHED = "the failures are bunched so tightly that the fit improves without limit"
_NO_CEILING = "the failures show no sign of levelling off, so their total grows without limit"


@dataclass(frozen=True)
class Axis:
    """The range searched for one shape coordinate, and what a best fit at either edge means.

    An edge without a reason is a value that the model allows.
    """

    low: float
    high: float
    at_low: str | None
    at_high: str | None
    points: int = 41


class Model(ABC):
    """One growth model. To add another, write a subclass and list it in `MODELS`."""

    name: str
    title: str
    formula: str
    parameters: tuple[str, ...]
    axes: tuple[Axis, ...]
    # For the average of all models: this one's weight before any data, and the centre and the
    # spread of each shape coordinate.
    prior_weight: float
    prior: tuple[tuple[float, float], ...]
    # Why a failure at time 0 leaves no maximum of the likelihood, if it does.
    at_zero: str | None = None
    # Every other parameter must be positive.
    may_be_zero: tuple[str, ...] = ()

    def allows(self, parameter: str, value: float) -> bool:
        return 0 < value < math.inf or (value == 0 and parameter in self.may_be_zero)

    @abstractmethod
    def log_rate(self, x: Values, shape: Shape) -> Values:
        """ln G'(x)."""

    @abstractmethod
    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        """ln (G(x1) − G(x0))."""

    @abstractmethod
    def to_params(self, size: Values, shape: Shape, span: float) -> tuple[Values, ...]:
        """The usual parameters, in the order of `parameters`."""

    @abstractmethod
    def from_params(self, *params: float) -> tuple[float, Shape]:
        """Size and shape for a span of 1."""


def _log_rise(y: Values) -> Values:
    """ln (1 − exp(−y))."""
    return np.log(-np.expm1(-y))


class MusaOkumoto(Model):
    """Each failure lowers the intensity by one factor. The shape is ln(λ0·θ)."""

    name = "musa_okumoto"
    title = "Musa-Okumoto"
    formula = "ln(1 + λ0·θ·t) / θ"
    parameters = ("lambda0", "theta")
    axes = (Axis(-16, 60, _NO_GROWTH, _ALL_EARLY, 61),)
    prior_weight = 0.17
    prior = ((2.5, 2.0),)
    at_zero = "the likelihood grows without limit as λ0 does"

    def log_rate(self, x: Values, shape: Shape) -> Values:
        return shape[0] - np.log1p(np.exp(shape[0]) * x)

    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        return np.log(np.log1p((x1 - x0) / (np.exp(-shape[0]) + x0)))

    def to_params(self, size: Values, shape: Shape, span: float) -> tuple[Values, ...]:
        return size * np.exp(shape[0]) / span, 1 / size

    def from_params(self, *params: float) -> tuple[float, Shape]:
        lambda0, theta = params
        return 1 / theta, (np.log(lambda0) + np.log(theta),)


class GoelOkumoto(Model):
    """A finite number of faults, each found at the same rate. The shape is ln b."""

    name = "goel_okumoto"
    title = "Goel-Okumoto"
    formula = "a·(1 − exp(−b·t))"
    parameters = ("a", "b")
    axes = (Axis(-16, 24, _NO_GROWTH, _ALL_EARLY),)
    prior_weight = 0.14
    prior = ((0.7, 0.7),)

    def log_rate(self, x: Values, shape: Shape) -> Values:
        return shape[0] - np.exp(shape[0]) * x

    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        b = np.exp(shape[0])
        return _log_rise(b * (x1 - x0)) - b * x0

    def to_params(self, size: Values, shape: Shape, span: float) -> tuple[Values, ...]:
        return size, np.exp(shape[0]) / span

    def from_params(self, *params: float) -> tuple[float, Shape]:
        a, b = params
        return a, (np.log(b),)


class DelayedS(GoelOkumoto):
    """Goel-Okumoto's parameters, with an intensity that starts at 0 and rises first."""

    name = "delayed_s"
    title = "Delayed S-shaped"
    formula = "a·(1 − (1 + b·t)·exp(−b·t))"
    axes = (Axis(-16, 24, _NO_CEILING, _ALL_EARLY),)
    prior_weight = 0.08
    prior = ((1.4, 0.6),)
    at_zero = "the model's intensity there is 0"

    def log_rate(self, x: Values, shape: Shape) -> Values:
        return 2 * shape[0] + np.log(x) - np.exp(shape[0]) * x

    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        b = np.exp(shape[0])
        step = b * (x1 - x0)
        return np.log(gammainc(2, step) - b * x0 * np.expm1(-step)) - b * x0


class InflectionS(Model):
    """The shape is (ln b, v), with ln(1 + ψ) = v · (b + 30).

    So v = 0 is Goel-Okumoto, and v = 1 puts the inflection far beyond the span for every b.
    """

    name = "inflection_s"
    title = "Inflection S-shaped"
    formula = "a·(1 − exp(−b·t)) / (1 + ψ·exp(−b·t))"
    parameters = ("a", "b", "psi")
    may_be_zero = ("psi",)
    axes = (Axis(-10, 14, _NO_GROWTH, _BUNCHED), Axis(0, 1, None, _NO_CEILING, 21))
    prior_weight = 0.11
    prior = ((1.8, 0.6), (0.08, 0.06))

    @staticmethod
    def _unpack(shape: Shape) -> tuple[Values, Values, Values]:
        """b, ln(1 + ψ) and ln ψ."""
        b = np.exp(shape[0])
        lift = shape[1] * (b + 30)
        return b, lift, lift + _log_rise(lift)

    @staticmethod
    def _log_one_plus_exp(y: Values) -> Values:
        # As np.logaddexp(0, y), at a third of the cost.
        return np.maximum(y, 0) + np.log1p(np.exp(-np.minimum(np.abs(y), 50)))

    def log_rate(self, x: Values, shape: Shape) -> Values:
        b, lift, log_psi = self._unpack(shape)
        return shape[0] + lift - b * x - 2 * self._log_one_plus_exp(log_psi - b * x)

    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        b, lift, log_psi = self._unpack(shape)
        below = self._log_one_plus_exp(log_psi - b * x0) + self._log_one_plus_exp(log_psi - b * x1)
        return lift - b * x0 + _log_rise(b * (x1 - x0)) - below

    def to_params(self, size: Values, shape: Shape, span: float) -> tuple[Values, ...]:
        b, lift, _ = self._unpack(shape)
        return size, b / span, np.expm1(lift)

    def from_params(self, *params: float) -> tuple[float, Shape]:
        a, b, psi = params
        return a, (np.log(b), np.log1p(psi) / (b + 30))


class Weibull(Model):
    """Goel-Okumoto on a power of time. The shape is (ln b, ln c)."""

    name = "weibull"
    title = "Weibull"
    formula = "a·(1 − exp(−b·t^c))"
    parameters = ("a", "b", "c")
    axes = (
        Axis(-16, 44, _NO_CEILING + ": the limit is the power law", _BUNCHED),
        Axis(-6, 4, _ALL_EARLY, _BUNCHED, 13),
    )
    prior_weight = 0.1
    prior = ((0.7, 0.9), (0.3, 0.4))
    at_zero = "the likelihood is infinite for every c below 1"

    def log_rate(self, x: Values, shape: Shape) -> Values:
        c = np.exp(shape[1])
        # The floor keeps 0 · ln 0 from being undefined where c = 1.
        log_x = np.log(np.maximum(x, 1e-300))
        return shape[0] + shape[1] + (c - 1) * log_x - np.exp(shape[0] + c * log_x)

    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        c = np.exp(shape[1])
        y0 = np.exp(shape[0] + c * np.log(x0))
        y1 = np.exp(shape[0] + c * np.log(x1))
        return _log_rise(y1 - y0) - y0

    def to_params(self, size: Values, shape: Shape, span: float) -> tuple[Values, ...]:
        c = np.exp(shape[1])
        return size, np.exp(shape[0] - c * np.log(span)), c

    def from_params(self, *params: float) -> tuple[float, Shape]:
        a, b, c = params
        return a, (np.log(b), np.log(c))


class PowerLaw(Model):
    """An intensity that falls for β < 1 and rises for β > 1. The shape is ln β."""

    name = "power_law"
    title = "Power law"
    formula = "scale·t^β"
    parameters = ("scale", "beta")
    axes = (Axis(-12, 6, _ALL_EARLY, _ALL_LATE),)
    prior_weight = 0.25
    prior = ((0.0, 0.6),)
    at_zero = "the likelihood is infinite for every β below 1"

    def log_rate(self, x: Values, shape: Shape) -> Values:
        return shape[0] + xlogy(np.expm1(shape[0]), x)

    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        beta = np.exp(shape[0])
        return beta * np.log(x1) + _log_rise(beta * (np.log(x1) - np.log(x0)))

    def to_params(self, size: Values, shape: Shape, span: float) -> tuple[Values, ...]:
        beta = np.exp(shape[0])
        return size * span**-beta, beta

    def from_params(self, *params: float) -> tuple[float, Shape]:
        scale, beta = params
        return scale, (np.log(beta),)


class Constant(Model):
    """No growth: a homogeneous Poisson process, which has no shape to search for."""

    name = "constant"
    title = "Constant rate"
    formula = "rate·t"
    parameters = ("rate",)
    axes = ()
    prior_weight = 0.15
    prior = ()

    def log_rate(self, x: Values, shape: Shape) -> Values:
        return np.zeros_like(x, dtype=np.float64)

    def log_mass(self, x0: Values, x1: Values, shape: Shape) -> Values:
        return np.log(x1 - x0)

    def to_params(self, size: Values, shape: Shape, span: float) -> tuple[Values, ...]:
        return (size / span,)

    def from_params(self, *params: float) -> tuple[float, Shape]:
        (rate,) = params
        return rate, ()


MODELS: Mapping[str, Model] = {
    model.name: model
    for model in (
        MusaOkumoto(),
        GoelOkumoto(),
        DelayedS(),
        InflectionS(),
        Weibull(),
        PowerLaw(),
        Constant(),
    )
}


def model_named(name: str) -> Model:
    if name not in MODELS:
        raise InputError(f"there is no model {name!r}: choose from {', '.join(MODELS)}")
    return MODELS[name]
