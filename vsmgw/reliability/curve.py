"""A model with its parameters set, and what follows from it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from vsmgw.errors import InputError
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.models import Model, Shape, Values, model_named
from vsmgw.reliability.plain_numbers import refuse_calendar_values

# A target that is not reached within 1e30 spans counts as never reached.
_LOOK_AHEAD = np.append(0, np.logspace(-6, 30, 145))


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """One mean-value function μ(t). Make one with `Curve.of`, or take it from a fit.

    With arrays for `size` and `shape` it is a whole family, which is how intervals are found.
    """

    model: Model
    size: Values
    shape: Shape
    span: float

    @classmethod
    def of(cls, model: str, /, **params: float) -> "Curve":
        """For example `Curve.of("musa_okumoto", lambda0=0.2, theta=0.58)`."""
        found = model_named(model)
        if set(params) != set(found.parameters):
            raise InputError(f"{found.title} has the parameters {', '.join(found.parameters)}")
        for name, value in params.items():
            refuse_calendar_values(name, value)
            if not found.allows(name, value):
                raise InputError(f"{name} must be a positive number, not {value:g}")
        size, shape = found.from_params(*(params[name] for name in found.parameters))
        return cls(found, size, shape, span=1.0)

    @classmethod
    def through(cls, model: Model, total: Values, shape: Shape, end: float) -> "Curve":
        """The curve of this shape with μ(end) = total."""
        with np.errstate(all="ignore"):
            return cls(model, total * np.exp(-model.log_mass(0.0, 1.0, shape)), shape, end)

    def __repr__(self) -> str:
        return f"<Curve {self.describe()}>"

    def describe(self) -> str:
        """The model and its parameters on one line."""
        if np.ndim(self.size):
            return f"{self.model.name}, a family of {np.size(self.size)}"
        values = " ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"{self.model.name} {values}"

    @property
    def params(self) -> dict[str, Values]:
        with np.errstate(all="ignore"):
            values = self.model.to_params(self.size, self.shape, self.span)
        return dict(zip(self.model.parameters, values, strict=True))

    def mean(self, t: Values) -> Values:
        """μ(t), the failures expected up to t."""
        return self.between(0.0, t)

    def between(self, start: Values, stop: Values) -> Values:
        """The failures expected from `start` to `stop`."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_between(start, stop))

    def intensity(self, t: Values) -> Values:
        """λ(t), in failures per unit of time."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_intensity(t))

    def reliability(self, start: Values, mission: Values) -> Values:
        """The chance of no failure in a mission that begins at `start`."""
        refuse_calendar_values("start", start)
        refuse_calendar_values("mission", mission)
        return np.exp(-self.between(start, np.add(start, mission)))

    def log_between(self, start: Values, stop: Values) -> Values:
        x0 = self._in_spans(start)
        x1 = self._in_spans(stop)
        with np.errstate(all="ignore"):
            mass = np.where(x1 > x0, self.model.log_mass(x0, x1, self.shape), -np.inf)
            # Where G itself overflows, inf − inf stands for a tail with nothing left in it.
            return np.log(self.size) + np.where(np.isnan(mass), -np.inf, mass)

    def log_intensity(self, t: Values) -> Values:
        with np.errstate(all="ignore"):
            rate = self.model.log_rate(self._in_spans(t), self.shape)
            return np.log(self.size) - np.log(self.span) + rate

    def time_to(self, target: float, now: float) -> Values:
        """How long after `now` the intensity falls to `target` for good; infinite if never."""
        refuse_calendar_values("target", target)
        refuse_calendar_values("now", now)
        ahead = _LOOK_AHEAD * max(now, self.span)
        # An S-shaped intensity can be below the target now and rise above it later.
        # So find the last point above it, for each curve of a family, and bisect from there.
        family_axes = (1,) * np.ndim(self.size)
        above = self.intensity(now + ahead.reshape(-1, *family_axes)) > target
        last = len(ahead) - 1 - np.argmax(above[::-1], axis=0)
        low = ahead[last]
        high = ahead[np.minimum(last + 1, len(ahead) - 1)]
        for _ in range(45):
            middle = (low + high) / 2
            still_above = self.intensity(now + middle) > target
            low = np.where(still_above, middle, low)
            high = np.where(still_above, high, middle)
        wait = np.where(above.any(axis=0), high, 0.0)
        return np.where(above[-1], np.inf, wait)

    def loglik(self, data: FailureData) -> float:
        """The log-likelihood. Failures in an interval of no length count as exact times."""
        if data.counts is None:
            return float(self.log_intensity(data.times).sum() - self.mean(data.end))
        seen = data.counts > 0
        starts = data.starts[seen]
        ends = data.times[seen]
        counts = data.counts[seen]
        terms = np.where(ends > 0, self.log_between(starts, ends), self.log_intensity(ends))
        return float(np.sum(counts * terms - gammaln(counts + 1)) - self.mean(data.end))

    def _in_spans(self, t: Values) -> Values:
        refuse_calendar_values("the time", t)
        return np.divide(t, self.span)
