"""Fits against closed forms, and against plain optimisation of the textbooks' formulas."""

import json
import math

import numpy as np
import pytest
from pytest import approx

from tests.reliability import textbook
from tests.reliability.textbook import END, TEXTBOOK
from tests.support import real_data
from vsmgw.analysis import load
from vsmgw.reliability import FailureData, fit_model
from vsmgw.reliability.models import MODELS, GoelOkumoto
from vsmgw.reliability.trend import laplace_test

# Of unequal lengths, as intervals often are.
EDGES = np.array([0, 20, 50, 100, 140, 200, 300, 350, 450, 600, 800, END])


def sample(name, form, seed):
    """Failures from the model, as vsmgw's data and as the textbook's log-likelihood."""
    model = TEXTBOOK[name]
    times = textbook.failure_times(model, seed)
    if form == "times":
        data = FailureData.from_times(times, END)
        return data, lambda params: textbook.loglik_of_times(model, params, times)
    counts, _ = np.histogram(times, EDGES)
    data = FailureData.from_counts(EDGES[1:], counts)
    return data, lambda params: textbook.loglik_of_counts(model, params, EDGES, counts)


def check_likelihood(name, form, seed):
    data, loglik = sample(name, form, seed)
    params, loss = textbook.minimise(lambda params: -loglik(params), TEXTBOOK[name].params)
    fit = fit_model(data, name)
    assert fit.params == approx(params, rel=1e-4, abs=0)
    assert fit.loglik == approx(-loss, abs=1e-7)
    assert fit.aic == approx(2 * len(params) + 2 * loss, abs=1e-6)
    assert fit.bic == approx(len(params) * math.log(data.n) + 2 * loss, abs=1e-6)


def check_least_squares(name, form, seed):
    data, _ = sample(name, form, seed)
    if form == "times":
        # Each failure is a point, and so is the end of observation.
        times = np.append(data.times, END)
        cumulative = np.append(np.arange(1, data.n + 1), data.n)
    else:
        times = EDGES[1:]
        cumulative = np.cumsum(data.counts)
    model = TEXTBOOK[name]
    params, error = textbook.minimise(
        lambda params: textbook.mean_squared_error(model, params, times, cumulative), model.params
    )
    fit = fit_model(data, name, "lse")
    assert fit.params == approx(params, rel=1e-4, abs=0)
    assert fit.mse == approx(error, rel=1e-7)


def test_every_model_has_its_textbook_form():
    assert TEXTBOOK.keys() == MODELS.keys()


@pytest.mark.parametrize("check", [check_likelihood, check_least_squares])
@pytest.mark.parametrize("form", ["times", "counts"])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_a_fit_agrees_with_plain_optimisation(name, form, check):
    check(name, form, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("check", [check_likelihood, check_least_squares])
@pytest.mark.parametrize("form", ["times", "counts"])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_fits_agree_with_plain_optimisation_on_many_logs(name, form, check):
    for seed in range(2, 17):
        check(name, form, seed)


@pytest.mark.parametrize("check", [check_likelihood, check_least_squares])
@pytest.mark.parametrize("form", ["times", "counts"])
def test_the_comparison_catches_a_formula_that_is_slightly_off(monkeypatch, form, check):
    log_mass = GoelOkumoto.log_mass

    def stretched(self, x0, x1, shape):
        return log_mass(self, 1.001 * x0, 1.001 * x1, shape)

    monkeypatch.setattr(GoelOkumoto, "log_mass", stretched)
    with pytest.raises(AssertionError):
        check("goel_okumoto", form, seed=1)


def test_a_constant_rate_is_failures_over_time():
    fit = fit_model(FailureData.from_times([3, 9, 20, 41], 50), "constant")
    assert fit.params == approx({"rate": 4 / 50})
    assert fit.loglik == approx(4 * math.log(4 / 50) - 4)


def test_the_power_law_has_its_closed_form():
    times = np.array([3, 9, 20, 41, 77, 130, 260, 480])
    beta = len(times) / np.log(900 / times).sum()
    fit = fit_model(FailureData.from_times(times, 900), "power_law")
    assert fit.params == approx({"scale": len(times) / 900**beta, "beta": beta}, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "ends", "counts", "params"),
    [
        # μ(t) = 64·(1 − 2^−t)
        ("goel_okumoto", [1, 2, 3, 4], [32, 16, 8, 4], {"a": 64, "b": math.log(2)}),
        # μ(t) = 10·log2(1 + t)
        (
            "musa_okumoto",
            [1, 3, 7, 15],
            [10, 10, 10, 10],
            {"lambda0": 10 / math.log(2), "theta": math.log(2) / 10},
        ),
        # μ(t) = 5·√t
        ("power_law", [1, 4, 9, 16], [5, 5, 5, 5], {"scale": 5, "beta": 0.5}),
        # μ(t) = 512·(1 − 2^−t²)
        ("weibull", [1, 2, 3], [256, 224, 31], {"a": 512, "b": math.log(2), "c": 2}),
        # μ(t) = 90·(2^t − 1) / (2^t + 2)
        ("inflection_s", [2, 3, 4], [45, 18, 12], {"a": 90, "b": math.log(2), "psi": 2}),
    ],
)
@pytest.mark.parametrize("method", ["mle", "lse"])
def test_counts_that_lie_on_a_curve_give_its_parameters(name, ends, counts, params, method):
    fit = fit_model(FailureData.from_counts(ends, counts), name, method)
    assert fit.params == approx(params, rel=1e-4)


def test_the_laplace_factor_of_counts_has_its_closed_form():
    counts = np.array([9, 7, 4, 4, 1])
    k = len(counts)
    n = counts.sum()
    factor = (np.arange(k) @ counts - (k - 1) / 2 * n) / math.sqrt((k**2 - 1) / 12 * n)
    assert laplace_test(FailureData.from_counts([1, 2, 3, 4, 5], counts)).laplace == approx(factor)


def test_the_public_data_sets_give_their_expected_fits():
    folder = real_data("failures")
    cases = json.loads((folder / "expected.json").read_text())["cases"]
    assert len(cases) == 69
    for key, case in cases.items():
        # A key such as `file@end` is a file that has a case already, observed for longer.
        has_own_end = "@" in key
        data = load(folder / case["file"], end=case["end"] if has_own_end else None)
        assert (data.n, data.end) == (case["n"], approx(case["end"])), key
        assert laplace_test(data).laplace == approx(case["laplace"], abs=1e-8), key
        for name, expected in case["models"].items():
            fit = fit_model(data, name)
            if expected["params"] is None:
                assert fit.params is None, (key, name)
                assert fit.reason, (key, name)
            else:
                assert fit.params == approx(expected["params"], rel=1e-5, abs=0), (key, name)
                assert fit.loglik == approx(expected["loglik"], abs=1e-6), (key, name)
                assert fit.aic == approx(expected["aic"], abs=2e-6), (key, name)
        if has_own_end:
            continue
        # These two contain Goel-Okumoto, so they fit at least as well. They take the longest.
        nested = case["models"]["goel_okumoto"].get("loglik") or -math.inf
        for name in ("weibull", "inflection_s"):
            fit = fit_model(data, name)
            assert fit.reason or fit.loglik >= nested - 1e-6, (key, name)
