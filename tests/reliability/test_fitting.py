import math
from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad

from tests.reliability.textbook import TEXTBOOK
from vsmgw.errors import InputError
from vsmgw.reliability import Curve, FailureData, fit_model, musa_okumoto_times, simulate
from vsmgw.reliability.objectives import Likelihood
from vsmgw.reliability.search import find_peak

# Parameters that give about 30,000 failures by t = 1000.
MANY_FAILURES = {
    "musa_okumoto": {"lambda0": 300, "theta": 1e-4},
    "goel_okumoto": {"a": 3e4, "b": 0.003},
    "delayed_s": {"a": 3e4, "b": 0.005},
    "inflection_s": {"a": 3e4, "b": 0.01, "psi": 9},
    "weibull": {"a": 3e4, "b": 1e-4, "c": 1.5},
    "power_law": {"scale": 900, "beta": 0.5},
    "constant": {"rate": 30},
}
GROWING = [3, 9, 20, 41, 77, 130, 260, 480]


@pytest.mark.parametrize("name", TEXTBOOK)
def test_curves_follow_their_formulas(name):
    params = TEXTBOOK[name].params
    mean = partial(TEXTBOOK[name].mean, **params)
    curve = Curve.of(name, **params)
    times = np.array([0.5, 40, 700])
    assert curve.mean(times) == pytest.approx(mean(times))
    assert curve.intensity(times) == pytest.approx(TEXTBOOK[name].intensity(times, **params))
    integral, _ = quad(curve.intensity, 40, 700)
    assert integral == pytest.approx(mean(700) - mean(40))
    assert curve.reliability(700, 3) == pytest.approx(math.exp(mean(700) - mean(703)))
    assert curve.params == pytest.approx(params)


@pytest.mark.parametrize("name", TEXTBOOK)
def test_simulated_parameters_are_recovered(name):
    params = MANY_FAILURES[name]
    data = simulate(Curve.of(name, **params), 1000, seed=2)
    edges = np.append(0, np.geomspace(5, 1000, 25))
    uneven = FailureData.from_counts(edges[1:], np.histogram(data.times, edges)[0])
    for fit in (fit_model(data, name), fit_model(uneven, name), fit_model(uneven, name, "lse")):
        assert fit.params == pytest.approx(params, rel=0.1)


@pytest.mark.parametrize("name", TEXTBOOK)
def test_the_unit_changes_nothing(name):
    hours = FailureData.from_times(GROWING, 900)
    seconds = FailureData.from_times(hours.times * 3600, 900 * 3600)
    one = fit_model(hours, name)
    other = fit_model(seconds, name)
    assert other.curve.mean(2000 * 3600) == pytest.approx(one.curve.mean(2000), rel=1e-6)
    assert other.loglik + hours.n * math.log(3600) == pytest.approx(one.loglik, abs=1e-7)


def test_condensing_long_data_keeps_the_estimate():
    data = simulate(Curve.of("musa_okumoto", **MANY_FAILURES["musa_okumoto"]), 1000, seed=5)
    fit = fit_model(data)
    exact = find_peak(Likelihood(fit.model, data, points=data.n))
    assert fit.curve.shape == pytest.approx(exact.shape, abs=1e-5)


@pytest.mark.parametrize(
    ("data", "why"),
    [
        (FailureData.from_times([], 5), "no failures"),
        (FailureData.from_times([1], 5), "at least 2 failures"),
        (FailureData.from_times([0, 1, 2], 50), "t = 0"),
        (FailureData.from_times([5, 8, 9, 9.5]), "do not thin out"),
        (FailureData.from_counts([1, 2, 3], [9, 0, 0]), "very start"),
        (FailureData.from_counts([1], [9]), "2 different times"),
    ],
)
def test_a_missing_estimate_has_a_reason(data, why):
    fit = fit_model(data)
    assert (fit.params, fit.aic, fit.intervals) == (None, None, {})
    assert why in fit.reason


def test_the_seeded_stream_follows_its_model():
    def failures(seed):
        return next(n for n, time in enumerate(musa_okumoto_times(2, 0.1, seed)) if time > 100)

    counts = [failures(seed) for seed in range(400)]
    assert np.mean(counts) == pytest.approx(10 * math.log(21), rel=0.03)
    assert np.var(counts) == pytest.approx(10 * math.log(21), rel=0.25)
    assert counts[:5] == [failures(seed) for seed in range(5)]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: FailureData.from_times([2, 1]), "time 2 lies before"),
        (lambda: FailureData.from_times([1, math.nan]), "time 2 is nan"),
        (lambda: FailureData.from_times([1, 5], 4), "before the last failure"),
        (lambda: FailureData.from_times([]), "give the end"),
        (lambda: FailureData.from_gaps([1, -1]), "gap 2 is -1"),
        (lambda: FailureData.from_counts([1, 2], [1, 0.5]), "whole number"),
        (lambda: FailureData.from_counts([1], [3e6]), "limit of 2,000,000"),
        (lambda: FailureData.from_counts(range(1, 20_002), [0] * 20_001), "limit of 20,000"),
        (lambda: Curve.of("musa_okumoto", theta=1), "has the parameters lambda0, theta"),
        (lambda: musa_okumoto_times(1, -1, 0), "theta must be a positive"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
