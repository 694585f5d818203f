from itertools import takewhile

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import nbinom, poisson, t

from loadtests.studies import fit_default, fit_holdout
from tests.support import real_data
from vsmgw.reliability import (
    Curve,
    Estimate,
    FailureData,
    Question,
    fit_model,
    musa_okumoto_times,
    predict,
    simulate,
)
from vsmgw.reliability.averaging import average_models
from vsmgw.reliability.cells import Cells
from vsmgw.reliability.counts import predict_count
from vsmgw.reliability.growth import study_growth
from vsmgw.reliability.growth_warnings import misfit
from vsmgw.reliability.holdout import hold_out
from vsmgw.reliability.models import MODELS
from vsmgw.reliability.posterior import posterior

DEMO = FailureData.from_times(
    list(takewhile(lambda time: time < 160, musa_okumoto_times(1, 0.06, seed=1))), 160
)
# μ(t) = 40·(t / 1000)³, so the MTTF at the end is 8.3.
WEAR = 1000 * ((np.arange(40) + 0.5) / 40) ** (1 / 3)


def answer(data, **question):
    return predict(average_models(data), Question(**question), data)


def test_the_evidence_is_the_integral_of_likelihood_and_prior():
    cells = Cells.of(DEMO)
    model = MODELS["musa_okumoto"]
    found = posterior(model, cells).log_evidence
    ((centre, spread),) = model.prior

    def integrand(shape):
        loglik = cells.loglik(model, [np.array([shape])])[0]
        return np.exp(loglik - found) * t.pdf(shape, 4, centre, spread)

    assert quad(integrand, -16, 30, points=[centre])[0] == pytest.approx(1, rel=0.01)


def test_musa_okumoto_leads_where_goel_okumoto_fits_a_little_better():
    assert fit_model(DEMO, "goel_okumoto").aic < fit_model(DEMO, "musa_okumoto").aic
    answers = answer(DEMO)
    assert answers.fit.model.name == "musa_okumoto"
    assert answers.later.mttf.value == pytest.approx(20, rel=0.15)
    assert answers.later.mttf.high > predict(fit_model(DEMO, "goel_okumoto")).later.mttf.value
    assert sum(answers.weights.values()) == pytest.approx(1)


def test_clear_data_overrule_the_lean():
    data = simulate(Curve.of("goel_okumoto", a=2000, b=0.004), 1000, seed=1)
    answers = answer(data)
    assert answers.fit.model.name == "goel_okumoto"
    assert answers.weights["musa_okumoto"] < 0.01


@pytest.mark.parametrize("times", [WEAR, np.append(0, WEAR)], ids=["plain", "one at 0"])
def test_a_rising_rate_is_followed_and_does_not_reach_the_target(times):
    answers = answer(FailureData.from_times(times, 1000), target_intensity=1 / 15)
    assert answers.now.mttf.value == pytest.approx(8.3, rel=0.25)
    assert answers.now.mttf.low < 8.3 < answers.now.mttf.high < 25
    assert answers.time_to_target.value == np.inf


def test_a_rising_rate_far_below_the_target_has_reached_it():
    wait = answer(FailureData.from_times(WEAR, 1000), target_intensity=50).time_to_target
    assert wait == Estimate(0, 0, 0)


@pytest.mark.parametrize(
    "data",
    [
        FailureData.from_counts(range(1, 7), [9, 5, 6, 7, 8, 6]),
        FailureData.from_times(np.arange(17) + 0.5, 17),
    ],
)
def test_a_flat_record_keeps_its_average(data):
    answers = answer(data)
    rate = answers.now.intensity
    own = answers.fit.intervals["rate"]
    assert answers.fit.model.name == "constant"
    assert rate.value == pytest.approx(data.n / data.end)
    assert rate.value / 4 < rate.low < own.low
    assert own.high <= rate.high < 2 * rate.value


@pytest.mark.parametrize(
    "data", [FailureData.from_times([], 10), FailureData.from_counts([10], [14])]
)
def test_data_that_cannot_show_a_trend_keep_the_exact_interval(data):
    assert answer(data).later.intensity == predict(fit_model(data, "constant")).later.intensity


def test_three_early_failures_show_no_availability():
    assert answer(FailureData.from_times([5, 6, 7], 100), mttr=5).now.verdict == "undecided"


def test_the_time_to_a_target_agrees_with_the_band():
    answers = answer(DEMO, target_intensity=0.015)
    wait = answers.time_to_target
    band = answers.band(Curve.intensity, DEMO.end + np.array([wait.value, wait.low]))
    assert [band.value[0], band.low[1]] == pytest.approx([0.015, 0.015], rel=0.01)
    now = answers.now.intensity
    at_end = np.ravel(answers.band(Curve.intensity, np.array([DEMO.end])))
    assert at_end == pytest.approx([now.value, now.low, now.high])
    assert answer(DEMO, target_intensity=now.high * 1.01).time_to_target.high == 0
    assert answer(DEMO, target_intensity=now.high * 0.99).time_to_target.high > 0


@pytest.mark.parametrize(("dispersion", "count"), [(1, poisson(30)), (4, nbinom(10, 0.25))])
def test_a_known_mean_gives_the_quantiles_of_its_count(dispersion, count):
    found = predict_count(Estimate(30), dispersion, 0.95)
    assert (found.low, found.high) == count.interval(0.95)


def test_scattered_counts_widen_the_prediction_of_one_model():
    def width(counts):
        data = FailureData.from_counts(range(1, 13), counts)
        found = predict(fit_model(data, "constant"), data=data).predicted_failures
        return found.high - found.low

    assert width([5, 35] * 6) > 2 * width([20] * 12)


def test_a_second_half_far_above_its_forecast_is_a_misfit():
    counts = [60, 40, 27, 18, 12, 8, 5, 4, 6, 9, 12, 15, 18, 21, 24, 27]
    data = FailureData.from_counts(range(1, 17), counts)
    holdout = hold_out(data)
    assert (holdout.time, holdout.observed, holdout.held) == (8, 132, False)
    assert "too few of the recent failures" in misfit(average_models(DEMO), holdout)
    assert misfit(average_models(DEMO), hold_out(DEMO)) is None


def test_bursts_are_a_misfit_and_a_warning():
    result = study_growth(FailureData.from_counts(range(1, 13), [2, 40, 3] * 4))
    assert "bursts" in result.misfit
    assert result.misfit in result.warnings
    assert result.to_json()["holdout"]["observed"] == 90


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["demo", "thesis", "goel_okumoto", "delayed_s", "constant", "rising_power_law"]
)
def test_intervals_hold_after_the_choice_of_model(name):
    found = fit_default.coverage(*fit_default.PROCESSES[name], range(5000, 5040))
    assert min(found.now, found.later, found.count) >= 0.9
    assert max(found.change_points, found.misfits) <= 0.05
    if name == "demo":
        assert found.upper_bound < 3


@pytest.mark.slow
def test_the_study_notices_narrow_intervals():
    process = fit_default.PROCESSES["goel_okumoto"]
    assert not fit_default.coverage(*process, range(30), confidence=0.5).holds


@pytest.mark.slow
def test_forecasts_of_real_data_hold():
    data_sets = fit_holdout.data_sets(real_data("failures"), "FN,IF,FT")
    missed = [name for name, data in data_sets.items() if not hold_out(data).held]
    assert len(data_sets) >= 20
    assert len(missed) <= 3
    assert "dacs_sys40" not in missed


@pytest.mark.parametrize(("quiet_from", "is_step"), [(980, False), (700, True)])
def test_a_lull_counts_as_a_fall_only_once_it_has_lasted(quiet_from, is_step):
    data = FailureData.from_times(np.arange(1.0, quiet_from), 1000)
    assert (average_models(data).change_point is not None) == is_step
