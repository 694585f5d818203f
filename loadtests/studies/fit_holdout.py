"""Fit the first half of the time of real data sets, and predict the second half's count.

python -m loadtests.studies.fit_holdout FOLDER

It reads the folder's CSV files with the header FN,IF,FT (failure times) or T,FC,CFC (counts), as
SFRAT keeps them. An interval's width is given as a multiple of the count that came.
"""

import argparse
import math
import statistics
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from vsmgw.analysis import load
from vsmgw.reliability import FailureData, Question, fit_model, predict
from vsmgw.reliability.counts import predict_count
from vsmgw.reliability.holdout import Holdout, first_half, hold_out

KINDS = {"FN,IF,FT": "failure times", "T,FC,CFC": "counts"}


def forecasts(data: FailureData) -> dict[str, Holdout]:
    """By method. Nothing, if the first half is too short."""
    default = hold_out(data)
    half = first_half(data)
    if default is None or half is None:
        return {}
    fit = fit_model(half, "musa_okumoto")
    if fit.curve is None:
        # Without growth, Musa-Okumoto's best fit is its limit.
        fit = fit_model(half, "constant")
    answers = predict(fit, Question(at=data.end), half)
    assert answers.predicted_failures
    poisson = predict_count(answers.expected_failures, 1, fit.confidence)
    return {
        "default": default,
        "Musa-Okumoto": replace(default, predicted=answers.predicted_failures),
        "Musa-Okumoto, Poisson scatter": replace(default, predicted=poisson),
    }


def data_sets(folder: Path, header: str) -> dict[str, FailureData]:
    paths = sorted(folder.glob("*.csv"))
    return {path.stem: load(path) for path in paths if path.read_text().startswith(header)}


def width(holdout: Holdout) -> float:
    low = holdout.predicted.low or 0
    high = math.inf if holdout.predicted.high is None else holdout.predicted.high
    return (high - low) / max(holdout.observed, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for header, kind in KINDS.items():
        by_method = defaultdict(list)
        for name, data in data_sets(folder, header).items():
            found = forecasts(data)
            for method, holdout in found.items():
                by_method[method].append(holdout)
            if default := found.get("default"):
                outcome = "" if default.held else ", missed"
                print(f"  {name}: {default.predicted.describe()}, had {default.observed}{outcome}")
        for method, holdouts in by_method.items():
            held = [holdout for holdout in holdouts if holdout.held]
            too_many = [holdout for holdout in holdouts if holdout.too_many]
            print(
                f"{kind}, {method}: {len(held)} of {len(holdouts)} held, {len(too_many)} too "
                f"optimistic, median width {statistics.median(map(width, holdouts)):.2f}"
            )


if __name__ == "__main__":
    main()
