import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from loadtests.studies.fit_coverage import coverage
from tests.support import real_data
from vsmgw.analysis import load
from vsmgw.reliability import Curve, FailureData, Question, fit_model, predict, simulate

DATA = simulate(Curve.of("musa_okumoto", lambda0=0.32, theta=0.06), 1000, seed=1)


def loglik(lambda0, theta):
    rates = lambda0 / (1 + lambda0 * theta * DATA.times)
    return np.log(rates).sum() - np.log1p(lambda0 * theta * DATA.end) / theta


def best(function, low, high):
    return -minimize_scalar(lambda x: -function(x), bounds=(low, high), method="bounded").fun


def test_interval_ends_lie_on_an_independent_profile():
    fit = fit_model(DATA)
    level = pytest.approx(fit.loglik - chi2.ppf(0.95, 1) / 2, abs=0.01)
    theta = fit.intervals["theta"]
    rate = predict(fit).later.intensity
    for end in (theta.low, theta.high):
        assert best(lambda x, end=end: loglik(np.exp(x), end), -6, 3) == level
    for end in (rate.low, rate.high):
        # With λ(2000) held, λ0 decides θ.
        def held(x, end=end):
            return loglik(np.exp(x), (1 / end - np.exp(-x)) / 2000)

        assert best(held, -3, 3) == level


def test_coverage_is_near_nominal_and_the_study_notices_narrow_intervals():
    shares, unfitted = coverage("musa_okumoto", 40)
    assert unfitted == 0
    assert min(shares.values()) >= 0.85
    assert max(coverage("musa_okumoto", 20, confidence=0.5)[0].values()) < 0.85


def test_an_interval_is_open_where_a_constant_rate_fits_too():
    fit = fit_model(FailureData.from_times([5, 20, 30, 50, 80], 100))
    assert fit.intervals["theta"].low == 0 < fit.params["theta"]


def test_a_constant_rate_has_the_exact_poisson_interval():
    rate = fit_model(FailureData.from_counts([100], [7]), "constant").intervals["rate"]
    assert (rate.low, rate.high) == pytest.approx(chi2.ppf([0.025, 0.975], [14, 16]) / 200)


def test_the_thesis_as_bins():
    fit = fit_model(load(real_data("failures") / "vsmgw_bins.csv"))
    theta = fit.intervals["theta"]
    assert (theta.low, theta.high) == pytest.approx((0.24, 2.2), rel=0.03)


def test_the_time_to_a_target_reaches_it():
    fit = fit_model(DATA)
    wait = predict(fit, Question(target_intensity=0.005)).time_to_target
    assert fit.curve.intensity(DATA.end + wait.value) == pytest.approx(0.005)
    slow = predict(fit, Question(at=DATA.end + wait.high)).later.intensity.high
    assert slow == pytest.approx(0.005, rel=1e-3)


def test_uncertain_repair_times_widen_availability():
    fit = fit_model(DATA)
    measured = predict(fit, data=FailureData.from_times(DATA.times, 1000, repairs=[0.1, 0.9, 2]))
    exact = predict(fit, Question(mttr=1))
    assert measured.now.availability.value == pytest.approx(exact.now.availability.value)
    assert measured.now.availability.low < exact.now.availability.low


@pytest.mark.parametrize(("mttr", "verdict"), [(0.1, "met"), (1.2, "undecided"), (9, "missed")])
def test_a_verdict_needs_the_whole_interval(mttr, verdict):
    assert predict(fit_model(DATA), Question(mttr=mttr)).now.verdict == verdict
