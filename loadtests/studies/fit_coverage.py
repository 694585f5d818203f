"""How often do the 95 % intervals cover the truth? Exits with 1 outside 92 to 99 %.

python -m loadtests.studies.fit_coverage [--logs 500] [--models musa_okumoto,weibull] [--method lse]
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from vsmgw.reliability import (
    Curve,
    Estimate,
    FailureData,
    Fit,
    Question,
    fit_model,
    predict,
    simulate,
)

END = 1000.0
MEAN_REPAIR = 1.0
# Each expects about 50 failures by the end.
TRUTHS = {
    "musa_okumoto": {"lambda0": 0.32, "theta": 0.06},
    "goel_okumoto": {"a": 55, "b": 0.0024},
    "delayed_s": {"a": 52, "b": 0.005},
    "inflection_s": {"a": 51, "b": 0.006, "psi": 5},
    "weibull": {"a": 53, "b": 0.00018, "c": 1.4},
    "power_law": {"scale": 1.58, "beta": 0.5},
    "constant": {"rate": 0.05},
}


def quantities(source: Fit | Curve, data: FailureData, target: float) -> dict[str, Estimate]:
    # A fit measures the MTTR from the simulated repairs; the truth knows it.
    mttr = MEAN_REPAIR if isinstance(source, Curve) else None
    answers = predict(source, Question(mission=20, mttr=mttr, target_intensity=target), data)
    assert answers.now.availability
    assert answers.time_to_target
    found = {
        "intensity now": answers.now.intensity,
        "intensity later": answers.later.intensity,
        "expected failures": answers.expected_failures,
        "reliability": answers.now.reliability,
        "availability": answers.now.availability,
    }
    if answers.fit.model.name != "constant":
        found["time to target"] = answers.time_to_target
    return found


def logs(truth: Curve, count: int, bins: int) -> Iterator[FailureData]:
    for seed in range(count):
        times = simulate(truth, END, seed).times
        repairs = np.random.default_rng([seed, 1]).exponential(MEAN_REPAIR, len(times))
        if bins:
            edges = np.linspace(0, END, bins + 1)
            counts, _ = np.histogram(times, edges)
            yield FailureData.from_counts(edges[1:], counts, repairs=repairs)
        else:
            yield FailureData.from_times(times, END, repairs=repairs)


def coverage(
    model: str, count: int, method: str = "mle", bins: int = 0, confidence: float = 0.95
) -> tuple[dict[str, float], int]:
    """The share of the fitted logs that cover each quantity, and how many logs had no fit."""
    truth = Curve.of(model, **TRUTHS[model])
    target = float(truth.intensity(END)) / 2
    true: dict[str, float] = dict(TRUTHS[model])
    empty = FailureData.from_times([], END)
    true |= {name: each.value or 0 for name, each in quantities(truth, empty, target).items()}
    covered: dict[str, list[bool]] = defaultdict(list)
    fitted = 0
    for data in logs(truth, count, bins):
        fit = fit_model(data, model, "lse" if method == "lse" else "mle", confidence)
        if fit.curve:
            fitted += 1
            for name, each in (fit.intervals | quantities(fit, data, target)).items():
                covered[name].append((each.low or 0) <= true[name] <= (each.high or 0))
    shares = {name: outcomes.count(True) / fitted for name, outcomes in covered.items()}
    return shares, count - fitted


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=500)
    parser.add_argument("--models", default=",".join(TRUTHS))
    parser.add_argument("--method", choices=["mle", "lse"], default="mle")
    parser.add_argument("--bins", type=int, default=0, help="count failures in so many intervals")
    options = parser.parse_args()
    shares: list[float] = []
    for model in options.models.split(","):
        found, unfitted = coverage(model, options.logs, options.method, options.bins)
        shares += found.values()
        listing = ", ".join(f"{name} {share:.1%}" for name, share in found.items())
        print(f"{model} ({unfitted} logs without a fit): {listing}", flush=True)
    return 0 if all(0.92 <= share <= 0.99 for share in shares) else 1


if __name__ == "__main__":
    sys.exit(main())
