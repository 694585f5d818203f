"""CPU time of fits: how it grows with the failures, and how it compares with surpyval's.

OMP_NUM_THREADS=1 python -m loadtests.studies.fit_speed [FILE]

The comparison needs a FILE of failure times, such as Musa's System 5, and `pip install surpyval`.
"""

import importlib
import math
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from vsmgw.analysis import load
from vsmgw.reliability import Curve, FailureData, analyse, fit_model, simulate


def cpu_seconds(rounds: int, *jobs: Callable[[], object]) -> list[float]:
    """Medians. The jobs take turns, so that noise meets them alike."""
    taken: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, times in zip(jobs, taken, strict=True):
            start = time.process_time()
            job()
            times.append(time.process_time() - start)
    return [statistics.median(times) for times in taken]


def fit(times: object) -> dict[str, float] | None:
    return fit_model(FailureData.from_times(np.asarray(times))).params


def growth() -> None:
    print("  failures   Musa-Okumoto   whole analysis   (ratio to the row above)")
    previous_s = None
    for size in (1_000, 10_000, 100_000, 1_000_000):
        theta = math.log(21) / size
        data = simulate(Curve.of("musa_okumoto", lambda0=0.02 / theta, theta=theta), 1000, seed=1)
        [fit_s] = cpu_seconds(9, partial(fit, data.times))
        [analysis_s] = cpu_seconds(1, partial(analyse, data))
        ratios = ""
        if previous_s:
            previous_fit_s, previous_analysis_s = previous_s
            ratios = f"({fit_s / previous_fit_s:.1f}×, {analysis_s / previous_analysis_s:.1f}×)"
        print(f"{data.n:10,} {fit_s * 1e3:11.1f} ms {analysis_s:14.2f} s   {ratios}", flush=True)
        previous_s = (fit_s, analysis_s)


def compare(path: str) -> None:
    # No dependency of the project, so it is imported by name.
    surpyval = importlib.import_module("surpyval")
    rival = importlib.import_module("surpyval.recurrent").MusaOkumoto
    times = load(path).times
    print("vsmgw:", fit(times), "\nsurpyval:", rival.fit(times).params)
    ours, with_intervals, theirs = cpu_seconds(
        51,
        partial(fit, times),
        lambda: fit_model(FailureData.from_times(times)).intervals,
        partial(rival.fit, times),
    )
    print(f"surpyval {surpyval.__version__}: {theirs * 1e3:.2f} ms")
    print(f"vsmgw: {ours * 1e3:.2f} ms, {ours / theirs:.2f} of surpyval's time")
    print(f"with intervals: {with_intervals * 1e3:.2f} ms, {with_intervals / theirs:.2f} of it")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare(sys.argv[1])
    growth()
