"""From a fit to what an engineer asks: intensity, reliability, availability and time to test."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from vsmgw.errors import InputError
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.json_values import Json, estimate_json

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
            if value is None or (name == "at" and value == 0):
                continue
            if not 1e-30 <= value <= 1e30:
                raise InputError(f"{name} must be a positive number up to 1e30, not {value:g}")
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
    # "undecided" if the requirement lies inside the availability's interval, or a rising rate
    # puts it in doubt.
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


@dataclass(frozen=True, eq=False)
class Answers:
    """What one fit predicts for a question, with the question's defaults filled in."""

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

    def to_json(self) -> Json:
        return {
            "model": self.fit.model.name,
            "method": self.fit.method,
            "params": self.fit.params,
            "now": self.now.to_json(),
            "later": self.later.to_json(),
            "horizon": self.horizon,
            "expected_failures": estimate_json(self.expected_failures),
            "mission": self.mission,
            "mttr": estimate_json(self.mttr),
            "requirement": self.requirement,
            "target_intensity": self.target_intensity,
            "time_to_target": estimate_json(self.time_to_target),
        }


def predict(
    source: Fit | Curve, question: Question | None = None, data: FailureData | None = None
) -> Answers:
    """Answers from a fit, or from a curve with given parameters, which has no intervals.

    `data` supplies the time now and the repair times. Without it, a fit's now is the end of its
    data, and a curve's is 0.
    """
    question = question or Question()
    fit = source if isinstance(source, Fit) else Fit(source.model, "given", 0.95, source)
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
        intensity = fit.estimate(lambda curve: curve.intensity(time))
        failures = fit.estimate(lambda curve: curve.between(time, time + mission))
        up = availability(intensity, mttr) if mttr else None
        return Moment(
            time=time,
            intensity=intensity,
            mttf=intensity.map(np.reciprocal),
            reliability=failures.map(lambda mean: np.exp(-mean)),
            availability=up,
            verdict=_verdict(up, question.requirement) if up else None,
        )

    return Answers(
        fit=fit,
        now=moment(now),
        later=moment(at),
        horizon=horizon,
        expected_failures=fit.estimate(lambda curve: curve.between(now, now + horizon)),
        mission=mission,
        mttr=mttr,
        requirement=question.requirement,
        target_intensity=target,
        time_to_target=fit.estimate(lambda curve: curve.time_to(target, now)) if target else None,
    )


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


def mean_repair(repairs: Floats, confidence: float) -> Estimate | None:
    """The mean repair time, with an interval on the log scale. None if no repair took time."""
    if not repairs.any():
        return None
    mean = float(repairs.mean())
    level = (1 + confidence) / 2
    if len(repairs) < 3:
        # Too few to show their spread, so assume that of an exponential distribution.
        spread = ndtri(level)
    else:
        spread = stdtrit(len(repairs) - 1, level) * repairs.std(ddof=1) / mean
    factor = math.exp(spread / math.sqrt(len(repairs)))
    return Estimate(mean, mean / factor, mean * factor)


def _verdict(up: Estimate, requirement: float) -> Verdict:
    known = [x for x in (up.value, up.low, up.high) if x is not None]
    if min(known) >= requirement:
        return "met"
    return "missed" if max(known) < requirement else "undecided"
