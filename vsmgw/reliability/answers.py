"""From a fit to what an engineer asks: intensity, reliability, availability and time to test."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from vsmgw.errors import InputError
from vsmgw.reliability.curve import Curve
from vsmgw.reliability.data import FailureData, Floats
from vsmgw.reliability.encoding import answers_json
from vsmgw.reliability.fitting import Fit
from vsmgw.reliability.intervals import Estimate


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
        for name in ("at", "horizon", "mission", "mttr", "target_intensity"):
            value = getattr(self, name)
            if value is not None and not (1e-30 <= value <= 1e30 or (name, value) == ("at", 0)):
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
    verdict: Literal["met", "missed", "undecided"] | None


@dataclass(frozen=True, eq=False)
class Answers:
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

    def to_json(self) -> dict[str, Any]:
        return answers_json(self)


def predict(
    source: Fit | Curve, question: Question | None = None, data: FailureData | None = None
) -> Answers:
    """Answers from a fit, or from a curve with given parameters, which has no intervals.

    `data` supplies the time now and the repair times. Without it, a fit's now is the end of its
    data, and a curve's is 0.
    """
    ask = question or Question()
    fit = source if isinstance(source, Fit) else Fit(source.model, "given", 0.95, source)
    curves = fit.curve or (fit.family.curves if fit.family else None)
    if curves is None:
        raise InputError(f"{fit.model.title} has no estimate: {fit.reason}")
    now = data.end if data else 0.0 if fit.method == "given" else curves.span
    if ask.at is None and now == 0:
        raise InputError("without data, give the time to predict for (--at)")
    at = 2 * now if ask.at is None else ask.at
    rate = fit.estimate(lambda curve: curve.intensity(now)).value
    mission = ask.mission or _rounded(min((now or at or math.inf) / 10, 1 / (rate or 1e-30)))
    horizon = ask.horizon or (at - now if at > now else now or mission)
    mttr = Estimate(ask.mttr) if ask.mttr else None
    if mttr is None and data is not None:
        mttr = mean_repair(data.repairs, fit.confidence)
    target = ask.target_intensity
    if target is None and mttr and mttr.value:
        target = (1 / ask.requirement - 1) / mttr.value

    def moment(time: float) -> Moment:
        intensity = fit.estimate(lambda curve: curve.intensity(time))
        failures = fit.estimate(lambda curve: curve.between(time, time + mission))
        up = availability(intensity, mttr) if mttr else None
        return Moment(
            time,
            intensity,
            intensity.map(np.reciprocal),
            failures.map(lambda mean: np.exp(-mean)),
            up,
            _verdict(up, ask.requirement) if up else None,
        )

    return Answers(
        fit,
        moment(now),
        moment(at),
        horizon,
        fit.estimate(lambda curve: curve.between(now, now + horizon)),
        mission,
        mttr,
        ask.requirement,
        target,
        fit.estimate(lambda curve: curve.time_to(target, now)) if target else None,
    )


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
    if not repairs.any():
        return None
    mean, level = float(repairs.mean()), (1 + confidence) / 2
    if len(repairs) < 3:
        # Too few to show their spread, so assume that of an exponential distribution.
        spread = ndtri(level)
    else:
        spread = stdtrit(len(repairs) - 1, level) * repairs.std(ddof=1) / mean
    factor = math.exp(spread / math.sqrt(len(repairs)))
    return Estimate(mean, mean / factor, mean * factor)


def _verdict(up: Estimate, requirement: float) -> Literal["met", "missed", "undecided"]:
    known = [x for x in (up.value, up.low, up.high) if x is not None]
    if min(known) >= requirement:
        return "met"
    return "missed" if max(known) < requirement else "undecided"


def _rounded(value: float) -> float:
    return float(f"{value:.1g}")
