"""From a fit to what an engineer asks: intensity, reliability, availability and time to test."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from vsmgw.errors import InputError
from vsmgw.reliability.averaging import ModelAverage
from vsmgw.reliability.cells import scatter_about
from vsmgw.reliability.counts import predict_count
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.json_values import Json, estimate_json
from vsmgw.reliability.models import Values
from vsmgw.reliability.plain_numbers import refuse_calendar_values
from vsmgw.reliability.repairs import mean_repair

Verdict = Literal["met", "missed", "undecided"]


@dataclass(frozen=True, kw_only=True)
class Question:
    """What to predict. Times are in the data's unit, and "now" is the end of observation."""

    # A later time, counted from 0. By default, twice the time observed.
    at: float | None = None
    # Count the failures expected in so much further time. By default, up to `at`.
    horizon: float | None = None
    # By default, a tenth of the time observed, or the MTTF now if that is shorter.
    mission: float | None = None
    # By default, the mean of the data's repair times.
    mttr: float | None = None
    # The availability required, as a fraction.
    requirement: float = 0.98
    # By default, the intensity at which the requirement is just met.
    target_intensity: float | None = None

    def __post_init__(self) -> None:
        amounts = {
            "at": self.at,
            "horizon": self.horizon,
            "mission": self.mission,
            "mttr": self.mttr,
            "target_intensity": self.target_intensity,
        }
        for name, value in amounts.items():
            refuse_calendar_values(name, value)
            if value is None or (name == "at" and value == 0):
                continue
            if not 1e-30 <= value <= 1e30:
                raise InputError(f"{name} must be a positive number up to 1e30, not {value:g}")
        refuse_calendar_values("requirement", self.requirement)
        if not 0 < self.requirement < 1:
            raise InputError("the required availability must lie above 0 and below 100 %")


@dataclass(frozen=True)
class Moment:
    """The state at one time. MTTF is 1 / intensity, as if the intensity then stayed."""

    time: float
    intensity: Estimate
    mttf: Estimate
    reliability: Estimate
    availability: Estimate | None
    # "undecided" if the requirement lies inside the availability's interval.
    verdict: Verdict | None

    def to_json(self) -> Json:
        return {
            "time": self.time,
            "intensity": estimate_json(self.intensity),
            "mttf": estimate_json(self.mttf),
            "reliability": estimate_json(self.reliability),
            "availability": estimate_json(self.availability),
            "verdict": self.verdict,
        }


class Band(NamedTuple):
    """A quantity over an array of times. As in an `Estimate`, what is unknown is None."""

    value: Floats | None
    low: Floats | None
    high: Floats | None


@dataclass(frozen=True, eq=False, repr=False)
class Answers:
    """What is predicted for a question, with the question's defaults filled in."""

    # The model that gives the estimates. After a change point it is fitted to the time since.
    fit: Fit
    now: Moment
    later: Moment
    horizon: float
    expected_failures: Estimate
    mission: float
    mttr: Estimate | None
    requirement: float
    target_intensity: float | None
    # Infinite if the target is never reached.
    time_to_target: Estimate | None
    # The same value as `expected_failures`, with the interval in which one run's count should lie.
    predicted_failures: Estimate | None = None
    # All models, if the intervals come from them. None if they come from `fit` alone.
    average: ModelAverage | None = None

    def __repr__(self) -> str:
        source = "all models, led by " if self.average else ""
        return f"<Answers from {source}{self.fit.model.name}: MTTF now {self.now.mttf.describe()}>"

    @property
    def weights(self) -> dict[str, float]:
        """Each model's share in the intervals."""
        return self.average.weights if self.average else {self.fit.model.name: 1.0}

    def band(self, quantity: Callable[[Curve, Values], Values], times: Floats) -> Band:
        """A quantity with its interval at each time, as in `band(Curve.intensity, times)`."""
        value = quantity(self.fit.curve, times) if self.fit.curve else None
        curves = self.average or self.fit.family
        if curves is None:
            return Band(value, None, None)
        return Band(value, *curves.bounds(lambda curve: quantity(curve, times[:, None])))

    def to_json(self) -> Json:
        return {
            "model": self.fit.model.name,
            "method": self.fit.method,
            "params": self.fit.params,
            "weights": self.weights,
            "now": self.now.to_json(),
            "later": self.later.to_json(),
            "horizon": self.horizon,
            "expected_failures": estimate_json(self.expected_failures),
            "predicted_failures": estimate_json(self.predicted_failures),
            "mission": self.mission,
            "mttr": estimate_json(self.mttr),
            "requirement": self.requirement,
            "target_intensity": self.target_intensity,
            "time_to_target": estimate_json(self.time_to_target),
        }


def predict(
    source: Fit | Curve | ModelAverage,
    question: Question | None = None,
    data: FailureData | None = None,
) -> Answers:
    """Answers from a fit, or from a curve with given parameters, which has no intervals.

    `data` supplies the time now and the repair times. Without it, a fit's now is the end of its
    data, and a curve's is 0.
    """
    question = question or Question()
    if isinstance(source, Curve):
        source = Fit(source.model, "given", 0.95, source)
    average = source if isinstance(source, ModelAverage) else None
    fit = source.fit if isinstance(source, ModelAverage) else source
    now = _time_now(fit, data)
    if question.at is None and now == 0:
        raise InputError("without data, give the time to predict for (--at)")
    at = 2 * now if question.at is None else question.at
    mission = question.mission or _default_mission(fit, now, at)
    default_horizon = at - now if at > now else now or mission
    horizon = question.horizon or default_horizon
    mttr = Estimate(question.mttr) if question.mttr else None
    if mttr is None and data is not None:
        mttr = mean_repair(data.repairs, fit.confidence)
    target = question.target_intensity
    if target is None and mttr and mttr.value:
        target = (1 / question.requirement - 1) / mttr.value

    def moment(time: float) -> Moment:
        intensity = source.estimate(lambda curve: curve.intensity(time))
        failures = source.estimate(lambda curve: curve.between(time, time + mission))
        up = availability(intensity, mttr) if mttr else None
        return Moment(
            time=time,
            intensity=intensity,
            mttf=intensity.map(np.reciprocal),
            reliability=failures.map(lambda mean: np.exp(-mean)),
            availability=up,
            verdict=at_least(up, question.requirement) if up else None,
        )

    expected = source.estimate(lambda curve: curve.between(now, now + horizon))
    wait = None
    if target and average:
        wait = average.time_to(target, now, at)
    elif target:
        wait = fit.estimate(lambda curve: curve.time_to(target, now))
    return Answers(
        fit=fit,
        now=moment(now),
        later=moment(at),
        horizon=horizon,
        expected_failures=expected,
        mission=mission,
        mttr=mttr,
        requirement=question.requirement,
        target_intensity=target,
        time_to_target=wait,
        predicted_failures=predict_count(expected, _dispersion(source, data), fit.confidence),
        average=average,
    )


def _dispersion(source: Fit | ModelAverage, data: FailureData | None) -> float:
    if isinstance(source, ModelAverage):
        return source.scatter.dispersion
    if data is None or source.curve is None or source.method == "given":
        return 1.0
    return scatter_about(source.curve, data).dispersion


def _time_now(fit: Fit, data: FailureData | None) -> float:
    # Without a failure there is no curve, but there is a family that bounds the rate.
    curves = fit.curve or (fit.family.curves if fit.family else None)
    if curves is None:
        raise InputError(f"{fit.model.title} has no estimate: {fit.reason}")
    if data is not None:
        return data.end
    return 0.0 if fit.method == "given" else curves.span


def _default_mission(fit: Fit, now: float, at: float) -> float:
    """A tenth of the time observed or the MTTF now, whichever is shorter, to one digit."""
    intensity = fit.estimate(lambda curve: curve.intensity(now)).value
    mttf = 1 / (intensity or 1e-30)
    observed = now or at or math.inf
    return float(f"{min(observed / 10, mttf):.1g}")


def availability(intensity: Estimate, mttr: Estimate) -> Estimate:
    """MTTF / (MTTF + MTTR), with the uncertainty of both."""
    repair = mttr.value or 0.0
    down = intensity.map(lambda rate: rate * repair)
    if mttr.low and mttr.high and down.low is not None and down.high is not None:
        down = Estimate(
            down.value,
            down.low / _widening(down.value, down.low, repair / mttr.low),
            down.high * _widening(down.value, down.high, mttr.high / repair),
        )
    return down.map(lambda ratio: 1 / (1 + ratio))


def _widening(value: float | None, end: float, factor: float) -> float:
    """By how much an independent factor widens one end: their log errors add in quadrature."""
    if not value or not 0 < end < math.inf:
        return factor
    own = abs(math.log(end) - math.log(value))
    return math.exp(math.hypot(own, math.log(factor)) - own)


def at_least(estimate: Estimate, limit: float) -> Verdict:
    """Met or missed only if the whole interval says so."""
    known = [x for x in (estimate.value, estimate.low, estimate.high) if x is not None]
    if min(known) >= limit:
        return "met"
    return "missed" if max(known) < limit else "undecided"
