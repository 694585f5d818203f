"""Does the default answer hold after the tool's own choice of model? Exits with 1 if not.

python -m loadtests.studies.fit_default [--logs 500] [--first-seed 300000] [--bins 20]

Its 95 % intervals must cover the true intensity in 90 % of the logs, now and at twice the time.
None of these processes has a step or a misfit, so at most 3 % of the logs may be said to have one.
"""

import argparse
import sys
from dataclasses import dataclass

import numpy as np

from vsmgw.reliability import Curve, Estimate, FailureData, predict, simulate
from vsmgw.reliability.averaging import average_models
from vsmgw.reliability.growth_warnings import misfit
from vsmgw.reliability.holdout import hold_out

# Each with the end of its observation.
PROCESSES = {
    "demo": (Curve.of("musa_okumoto", lambda0=1, theta=0.06), 160),
    "thesis": (Curve.of("musa_okumoto", lambda0=0.2, theta=0.58), 600),
    "goel_okumoto": (Curve.of("goel_okumoto", a=55, b=0.0024), 1000),
    "delayed_s": (Curve.of("delayed_s", a=52, b=0.005), 1000),
    "inflection_s": (Curve.of("inflection_s", a=51, b=0.006, psi=5), 1000),
    "weibull": (Curve.of("weibull", a=53, b=0.00018, c=1.4), 1000),
    "constant": (Curve.of("constant", rate=0.05), 1000),
    "falling_power_law": (Curve.of("power_law", scale=1.58, beta=0.5), 1000),
    "rising_power_law": (Curve.of("power_law", scale=0.0016, beta=1.5), 1000),
}


@dataclass(frozen=True)
class Coverage:
    """Shares of the logs of one process."""

    now: float
    later: float
    # Of the prediction interval, for the count up to twice the time.
    count: float
    change_points: float
    misfits: float
    # The median of the upper bound on the intensity now, as a multiple of the truth.
    upper_bound: float

    @property
    def holds(self) -> bool:
        return min(self.now, self.later) >= 0.9 and max(self.change_points, self.misfits) <= 0.03


def covers(estimate: Estimate | None, truth: float) -> bool:
    return estimate is not None and (estimate.low or 0) <= truth <= (estimate.high or 0)


def observe(truth: Curve, end: float, seed: int, bins: int) -> FailureData:
    data = simulate(truth, end, seed)
    if not bins:
        return data
    edges = np.linspace(0, end, bins + 1)
    counts, _ = np.histogram(data.times, edges)
    return FailureData.from_counts(edges[1:], counts)


def coverage(
    truth: Curve, end: float, seeds: range, bins: int = 0, confidence: float = 0.95
) -> Coverage:
    outcomes = []
    upper_bounds = []
    for seed in seeds:
        data = observe(truth, end, seed, bins)
        # These are the steps of `analyse` that its default answer needs.
        average = average_models(data, confidence=confidence)
        answers = predict(average, data=data)
        count = np.random.default_rng([seed, 1]).poisson(truth.between(end, 2 * end))
        outcome = [
            covers(answers.now.intensity, truth.intensity(end)),
            covers(answers.later.intensity, truth.intensity(2 * end)),
            covers(answers.predicted_failures, count),
            average.change_point is not None,
            misfit(average, hold_out(data, confidence=confidence)) is not None,
        ]
        outcomes.append(outcome)
        upper_bounds.append(answers.now.intensity.high / truth.intensity(end))
    now, later, counts, change_points, misfits = np.mean(outcomes, axis=0)
    return Coverage(now, later, counts, change_points, misfits, float(np.median(upper_bounds)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=300_000)
    parser.add_argument("--processes", default=",".join(PROCESSES))
    parser.add_argument("--bins", type=int, default=0, help="count failures in so many intervals")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.logs)
    results = []
    for name in options.processes.split(","):
        found = coverage(*PROCESSES[name], seeds, options.bins)
        results.append(found)
        print(
            f"{name}: now {found.now:.1%}, later {found.later:.1%}, count {found.count:.1%}, "
            f"upper bound {found.upper_bound:.2f} × truth, change points "
            f"{found.change_points:.1%}, misfits {found.misfits:.1%}",
            flush=True,
        )
    return 0 if all(found.holds for found in results) else 1


if __name__ == "__main__":
    sys.exit(main())
