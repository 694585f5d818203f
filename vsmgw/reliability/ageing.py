"""The failure rate by age, which is the time since a host last started.

Each run of a host ends in a failure, or is censored: by a planned restart, by the end of the log,
or by an outage that has nothing to do with its age, as an injected fault or a shared power cut.
The table of age bands pools all runs. The finding rests on a Weibull shape, which allows each host
on each release a rate of its own: above 1, the rate rises with age. A rate that changes over the
calendar pulls the shape below 1, so a falling rate is a finding only where there is no such trend.
"""

import math
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri, pdtr, pdtrc

from vsmgw.durations import SECONDS
from vsmgw.failurelog import DATA_KINDS
from vsmgw.reliability.common_cause import events
from vsmgw.reliability.data import Floats
from vsmgw.reliability.fleet import Fleet, Outage, UpTime
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.json_values import Json, estimate_json
from vsmgw.reliability.weibull import WeibullFit, fit_weibull

AgeEffect = Literal["rises", "falls", "none"]

LEAST_FAILURES = 8
# A failure may be dated a little off the last probe that found its host up.
_SLACK_S = 5
# If more of the outages end no run, the record does not show when hosts restarted.
_MOST_STRAY = 0.25
_MOST_BANDS = 10
# A finding needs this confidence, even where less was asked for the intervals.
_LEAST_CONFIDENCE = 0.95
# A shape this close to 1 is of no use, and in a large fleet may come from how its hosts differ.
_LEAST_EFFECT = 1.1
# The law misses a band if its count is this unlikely, and off by this factor.
_UNLIKELY = 0.002
_FAR_OFF = 1.5


class AgeBand(NamedTuple):
    """The up-time spent between two ages, the failures there, and their rate."""

    start: float
    end: float
    exposure: float
    failures: int
    rate: Estimate


@dataclass(frozen=True)
class Ageing:
    """How the failure rate depends on the time since a restart."""

    finding: AgeEffect
    # Of the Weibull law. By the age `scale`, 63 % of an average host's runs have failed.
    shape: Estimate
    scale: Estimate
    # False if the law misses a band, as where hosts differ or some failures come at any age.
    weibull_fits: bool
    bands: tuple[AgeBand, ...]
    unit: str

    def __repr__(self) -> str:
        return f"<Ageing: {self.finding}, shape {self.shape.value:.3g}>"

    @property
    def failures(self) -> int:
        return sum(band.failures for band in self.bands)

    @property
    def sentence(self) -> str:
        if self.finding == "none" and (self.shape.high or 1) < 1:
            return (
                "The failure rate seems to fall with the time since a restart, but a rate that "
                "differs between hosts or changes over the record can look the same."
            )
        if self.finding == "none":
            return "Nothing shows that the failure rate depends on the time since a restart."
        if self.finding == "falls":
            return "Hosts fail most often soon after a restart, so planned restarts would not help."
        assert self.shape.value and self.scale.value
        median = self.scale.value * math.log(2) ** (1 / self.shape.value)
        text = "The longer a host has run, the more often it fails"
        if self.weibull_fits and median <= self.bands[-1].end:
            age = f"{median:,.0f}" if median >= 100 else f"{median:.3g}"
            text += f": half of all runs fail within {age} {self.unit}".rstrip()
        return f"{text}. Planned restarts can prevent such failures."

    def to_json(self) -> Json:
        return {
            "finding": self.finding,
            "sentence": self.sentence,
            "failures": self.failures,
            "shape": estimate_json(self.shape),
            "scale": estimate_json(self.scale),
            "weibull_fits": self.weibull_fits,
            "bands": [band._asdict() | {"rate": estimate_json(band.rate)} for band in self.bands],
        }


def ageing(fleet: Fleet, confidence: float) -> Ageing | None:
    """None without the failures' times, the restarts after them, or enough of them."""
    if not fleet.has_times or len(fleet.outages) < LEAST_FAILURES:
        return None
    runs = _whole_runs(fleet)
    has_failed = _ends_in_failure(runs, fleet) if runs else None
    if has_failed is None or has_failed.sum() < LEAST_FAILURES:
        return None
    ages = np.array([run.end - run.start for run in runs])
    numbers: dict[tuple[str, str], int] = {}
    groups = np.array([numbers.setdefault((run.host, run.version), len(numbers)) for run in runs])
    fit = fit_weibull(ages, has_failed, groups)
    if fit is None:
        return None
    shape, scale = fit.estimates(confidence)
    bands = _bands(ages, has_failed, confidence)
    fits = all(_describes(fit, band, ages) for band in bands)
    finding = _finding(fit, confidence)
    if finding == "falls" and _has_trend(ages, has_failed, groups):
        finding = "none"
    return Ageing(finding, shape, scale, fits, bands, fleet.unit)


def _whole_runs(fleet: Fleet) -> list[UpTime]:
    """By host and release. A gap in observation adds nothing to the age, and does not reset it."""
    runs: list[UpTime] = []
    for run in sorted(fleet.up_times, key=lambda run: (run.host, run.start)):
        last = runs[-1] if runs else None
        if last and run.continues and (last.host, last.version) == (run.host, run.version):
            age = last.end - last.start
            runs[-1] = run._replace(start=run.start - age)
        elif run.end > run.start:
            runs.append(run)
    return sorted(runs)


def _ends_in_failure(runs: list[UpTime], fleet: Fleet) -> NDArray[np.bool_] | None:
    """For each run, whether a failure of its own ended it. None if failures do not end runs."""
    ends = defaultdict(list)
    for number, run in enumerate(runs):
        ends[run.host].append((run.end, number))
    for rows in ends.values():
        rows.sort()
    slack = _SLACK_S / SECONDS[fleet.unit] if fleet.unit else 0
    own = [event[0] for event in events(fleet) if len(event) == 1 and _may_be_ageing(event[0])]
    has_failed = np.zeros(len(runs), dtype=bool)
    stray = 0
    for outage in own:
        rows = ends[outage.host]
        place = bisect_left(rows, (outage.start,))
        near = [(abs(end - outage.start), run) for end, run in rows[max(place - 1, 0) : place + 1]]
        distance, number = min(near, default=(math.inf, 0))
        if distance <= max(slack, math.ulp(outage.start) * 4):
            has_failed[number] = True
        else:
            stray += 1
    return None if stray > _MOST_STRAY * len(own) else has_failed


def _may_be_ageing(outage: Outage) -> bool:
    return outage.kind not in DATA_KINDS and outage.fault is None


def _finding(fit: WeibullFit, confidence: float) -> AgeEffect:
    shape, _ = fit.estimates(max(confidence, _LEAST_CONFIDENCE))
    assert shape.low is not None and shape.high is not None
    if shape.low > 1 and fit.shape > _LEAST_EFFECT:
        return "rises"
    if shape.high < 1 and fit.shape < 1 / _LEAST_EFFECT:
        return "falls"
    return "none"


def _has_trend(ages: Floats, has_failed: NDArray[np.bool_], groups: NDArray[np.intp]) -> bool:
    """Lewis and Robinson's test, on each group's own clock. Runs are by group, then start."""
    totals = np.bincount(groups, ages)
    clock = np.cumsum(ages) - (np.cumsum(totals) - totals)[groups]
    shares = (clock / totals[groups])[has_failed]
    score = (shares.mean() - 0.5) * math.sqrt(12 * len(shares))
    # Without a trend, a rate that falls with age still scatters the failures more.
    scatter = ages[has_failed].std() / ages[has_failed].mean()
    return bool(abs(score) > scatter * ndtri((1 + _LEAST_CONFIDENCE) / 2))


def _describes(fit: WeibullFit, band: AgeBand, ages: Floats) -> bool:
    reached = ages[ages > band.start].clip(max=band.end)
    expected = float((fit.hazard_by(reached) - fit.hazard_by(np.array([band.start]))).sum())
    if band.failures > _FAR_OFF * expected:
        return bool(pdtrc(band.failures - 1, expected) > _UNLIKELY)
    return _FAR_OFF * band.failures >= expected or bool(pdtr(band.failures, expected) > _UNLIKELY)


def _bands(ages: Floats, has_failed: NDArray[np.bool_], confidence: float) -> tuple[AgeBand, ...]:
    """Of one round width. The last ends at the greatest age that was seen."""
    oldest = float(ages.max())
    power = 10.0 ** math.floor(math.log10(oldest / _MOST_BANDS))
    width = next(step * power for step in (1, 2, 5, 10, 20) if step * power * _MOST_BANDS >= oldest)
    # No band is so thin that it comes from rounding alone.
    starts = [float(f"{n * width:.6g}") for n in range(math.ceil(oldest / width - 1e-6))]
    tail = (1 - confidence) / 2
    bands = []
    for start, end in zip(starts, [*starts[1:], oldest], strict=True):
        exposure = float((ages.clip(start, end) - start).sum())
        failures = int((has_failed & (ages > start) & (ages <= end)).sum())
        low = float(gammaincinv(failures, tail)) if failures else 0.0
        high = float(gammaincinv(failures + 1, 1 - tail))
        rate = Estimate(failures / exposure, low / exposure, high / exposure)
        bands.append(AgeBand(start, end, exposure, failures, rate))
    return tuple(bands)
