"""What a failure log or a fit says about a part, and how far a plan may rest on it.

A caveat is a doubt that the figures' intervals do not cover, so no verdict may rest on them.
A note only informs.
"""

import hashlib
from dataclasses import dataclass, field

import msgspec

from vsmgw.analysis.units import check_unit
from vsmgw.durations import SECONDS
from vsmgw.errors import InputError
from vsmgw.planning import uncertainty
from vsmgw.planning.files import check_hours
from vsmgw.planning.uncertainty import CONFIDENCE, MeasuredAgeing, Uncertain
from vsmgw.planning.wording import duration
from vsmgw.reliability import FailureData
from vsmgw.reliability.ageing import ageing
from vsmgw.reliability.caveats import caveats
from vsmgw.reliability.json_values import estimate_json
from vsmgw.reliability.repairs import mean_repair
from vsmgw.reliability.trend import laplace_test
from vsmgw.report.wording import count

FEW_FAILURES = 10
CHOOSE_A_RELEASE = "It covers several releases: plan from the log, and choose one with version."
# An end that the data leave open is drawn at least so many times away from the estimate.
_OPEN_END = 1000


class EstimateJson(msgspec.Struct):
    """A value and its interval, as `vsmgw fit --json` writes them. Null is an open end."""

    value: float | None
    interval: tuple[float | None, float | None] | None = None


class _BandJson(msgspec.Struct):
    end: float


class AgeingJson(msgspec.Struct):
    """What the planner needs of the failure rate by age."""

    finding: str
    failures: int
    shape: EstimateJson
    scale: EstimateJson
    weibull_fits: bool
    bands: list[_BandJson]


@dataclass
class Measured:
    """Collects one record's figures, in hours, with all that must be said about them."""

    # The record's name, which begins each caveat and note.
    name: str
    unit_h: float
    seed: int
    confidence: float = CONFIDENCE
    origin: str = ""
    mttf_h: Uncertain | None = None
    mttr_h: Uncertain | None = None
    ageing: MeasuredAgeing | None = None
    caveats: list[str] = field(default_factory=list)
    # Those that a typed MTTF does away with.
    mttf_caveats: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def about(self, sentence: str) -> str:
        return f"{self.name}: {sentence}"

    def time_h(self, time: str, estimate: EstimateJson, key: str) -> Uncertain:
        """`time` is "MTTF" or "MTTR". Figures with the same key err together."""
        low, high = estimate.interval or (None, None)
        # Where the data give only a bound, the plan takes the cautious one.
        value = estimate.value or (low if time == "MTTF" else high)
        if not value or min(value, low or 0, high or 0) < 0:
            raise InputError(f"{self.name} leaves the {time} unbounded: use its log instead")
        hours = check_hours(value * self.unit_h, f"the {time} in {self.name}")
        if estimate.interval is None:
            return Uncertain(hours)
        if not low or (time == "MTTR" and not high):
            self.caveats.append(self.about(f"The {time} may be far worse than its interval shows."))
        elif not high:
            bound = duration(low * self.unit_h)
            self.notes.append(self.about(f"The MTTF is at least {bound}, and may be far longer."))
        low = min(low or value / _OPEN_END, value)
        high = max(high or value * max(_OPEN_END, value / low), value)
        return self._drawn(value, low, high, key).scaled(self.unit_h)

    def add_ageing(self, found: AgeingJson, failures: int, up_time: float) -> None:
        """`failures` and `up_time` are those of the whole record."""

        def drawn(name: str, estimate: EstimateJson) -> Uncertain:
            value = estimate.value
            low, high = estimate.interval or (value, value)
            if not (value and low and high and 0 < low <= value <= high):
                raise InputError(f"{self.name} has no valid {name} of ageing")
            return self._drawn(value, low, high, f"{value!r} {name}")

        if not found.bands or up_time <= 0:
            raise InputError(f"{self.name} has ageing, but no up-time")
        self.ageing = MeasuredAgeing(
            rises=found.finding == "rises",
            shape=drawn("shape", found.shape),
            scale_h=drawn("scale", found.scale).scaled(self.unit_h),
            other_failures_per_h=max(0, failures - found.failures) / (up_time * self.unit_h),
            oldest_h=found.bands[-1].end * self.unit_h,
            weibull_fits=found.weibull_fits,
        )

    def _drawn(self, value: float, low: float, high: float, key: str) -> Uncertain:
        quantiles = uncertainty.levels(self.seed, key)
        return uncertainty.from_interval(value, low, high, quantiles, self.confidence)


def hours_in(unit: str | None, name: str) -> float:
    if not unit:
        raise InputError(f'{name} names no unit of time: add one, as in unit = "h"')
    return SECONDS[check_unit(unit)] / SECONDS["h"]


def from_log(data: FailureData, name: str, seed: int) -> Measured:
    """The log's average rate, and its ageing."""
    found = Measured(name, hours_in(data.unit, name), seed)
    found.origin = f"{count(data.n, 'failure')} in {name}"
    found.caveats += map(found.about, caveats(data))
    found.notes += map(found.about, data.warnings)
    # Only a failure log names components. A table's notes say how it was read.
    if not data.components:
        found.notes += map(found.about, data.notes)
    up_time_h = data.end * found.unit_h
    # By content, so that a copy gives the same figures, and parts from one log err together.
    key = hashlib.sha256(data.times.tobytes() + repr((data.n, data.end)).encode()).hexdigest()
    found.mttf_h = uncertainty.from_count(
        data.n, up_time_h, uncertainty.levels(seed, f"{key} mttf")
    )
    if repair := mean_repair(data.repairs, CONFIDENCE):
        estimate = msgspec.convert(estimate_json(repair), EstimateJson)
        found.mttr_h = found.time_h("MTTR", estimate, f"{key} mttr")
    if data.fleet and (by_age := ageing(data.fleet, CONFIDENCE)):
        found.add_ageing(msgspec.convert(by_age.to_json(), AgeingJson), data.n, data.end)

    # The interval of a count is as wide as few failures make it, so they need no caveat.
    if data.n == 0:
        found.notes.append(
            f"{name} has no failure in {duration(up_time_h)} of up-time, so its MTTF is taken "
            "as twice that. It may be far longer: observe for longer, or type mttf_h."
        )
    elif data.n < FEW_FAILURES:
        found.notes.append(f"{name} has only {count(data.n, 'failure')}. Go by the interval.")
    trend = laplace_test(data, CONFIDENCE).verdict
    has_releases = data.fleet is not None and len(data.fleet.by_version) > 1
    advice = CHOOSE_A_RELEASE if has_releases else "Try a fit."
    if trend == "growth":
        found.notes.append(f"The failure rate in {name} falls, and its average is used. {advice}")
    elif trend == "worsening":
        rises = f"The failure rate rises, so its average may understate the rate now. {advice}"
        found.mttf_caveats.append(found.about(rises))
    return found
