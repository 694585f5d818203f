import json
from datetime import timedelta

import numpy as np
import pytest
from scipy.stats import kstest

from vsmgw.errors import InputError
from vsmgw.reliability import Curve, FailureData, Question, analyse, fit_model, simulate
from vsmgw.reliability.checks import goodness, prequential
from vsmgw.reliability.growth import study_growth
from vsmgw.reliability.trend import laplace_test

TRUTH = Curve.of("musa_okumoto", lambda0=2, theta=0.03)


def binned(data):
    edges = np.linspace(0, data.end, 41)
    return FailureData.from_counts(edges[1:], np.histogram(data.times, edges)[0])


def test_the_trend_test_tells_the_three_cases_apart():
    steady = np.arange(1, 40.0)
    verdicts = [laplace_test(FailureData.from_times(steady**p)).verdict for p in (2, 1, 0.5)]
    assert verdicts == ["growth", "none", "worsening"]
    by_hand = (2 - 5) / (10 / np.sqrt(12 * 3))
    assert laplace_test(FailureData.from_times([1, 2, 3], 10)).laplace == pytest.approx(by_hand)


@pytest.mark.parametrize("form", [lambda data: data, binned])
@pytest.mark.parametrize("check", [goodness, prequential])
def test_checks_pass_the_true_model_and_catch_a_wrong_one(check, form):
    data = form(simulate(TRUTH, 1000, seed=3))
    assert check(fit_model(data), data).p_value > 0.05
    assert check(fit_model(data, "constant"), data).p_value < 0.01


def test_goodness_rejects_a_true_model_about_as_often_as_it_claims():
    logs = [simulate(TRUTH, 1000, seed) for seed in range(60)]
    rejected = np.mean([goodness(fit_model(data), data).p_value < 0.25 for data in logs])
    assert 0.12 < rejected < 0.38


def test_predictions_use_only_their_past():
    data = FailureData.from_times([1, 2, 4, 7, 11, 16, 22, 29, 37, 46])
    # After k failures by t, the constant rate is k / t.
    rates = np.arange(5, 10) / data.times[4:9]
    gaps = np.diff(data.times[4:])
    ahead = prequential(fit_model(data, "constant"), data)
    assert ahead.loglik == pytest.approx(np.sum(np.log(rates) - rates * gaps))


def test_the_default_answer_follows_a_rising_rate():
    data = FailureData.from_times([30, 45, 55, 62, 68, 72, 75, 77, 78, 79])
    result = analyse(data, question=Question(mttr=0.05))
    # The average so far would pass, but the rate is rising.
    assert result.predictions["constant"].now.availability.low > 0.98
    assert result.answers.now.verdict == "undecided"
    assert (result.recommended, result.answers.fit.model.name) == ("power_law", "power_law")
    assert "musa_okumoto" not in result.ranking
    assert "power_law" in result.ranking
    warnings = " ".join(result.warnings)
    assert "Only 10 failures" in warnings
    assert "more frequent" in warnings


def test_a_burst_that_no_model_explains_is_warned_of():
    counts = [40, 30, 22, 18, 14, 70, 9, 8, 7, 6]
    result = analyse(FailureData.from_counts(range(1, 11), counts), model="musa_okumoto")
    assert any("does not describe" in warning for warning in result.warnings)


def test_an_mttf_beyond_the_time_observed_is_warned_of():
    result = analyse(FailureData.from_counts([1, 2, 3, 50], [30, 9, 3, 1]), model="goel_okumoto")
    assert any("longer than the whole time" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["mle", "lse"])
@pytest.mark.parametrize(
    "data",
    [
        FailureData.from_times([], 10),
        FailureData.from_times([5]),
        FailureData.from_times([0, 0, 0], 10),
        FailureData.from_times([5, 5, 5, 5], 10),
        FailureData.from_counts([10], [4]),
        FailureData.from_counts([1, 2, 3], [9, 0, 0]),
    ],
)
def test_degenerate_data_give_strict_json(data, method):
    found = json.loads(json.dumps(analyse(data, method=method).to_json(), allow_nan=False))
    assert next(iter(found["models"])) == "musa_okumoto"
    for name, model in found["models"].items():
        assert (model["params"] is None) == bool(model["reason"]) == (name not in found["ranking"])


@pytest.mark.parametrize("model", ["musa_okumoto", "constant", "power_law"])
def test_the_kolmogorov_distance_is_scipys(model):
    data = simulate(TRUTH, 1000, seed=3)
    fit = fit_model(data, model)
    theirs = kstest(data.times, lambda t: fit.curve.mean(t) / fit.curve.mean(data.end))
    assert goodness(fit, data).distance == pytest.approx(theirs.statistic, abs=1e-12)


def test_with_no_shape_to_fit_the_p_value_is_scipys_too():
    data = simulate(Curve.of("constant", rate=15), 1, seed=2)
    theirs = kstest(data.times, "uniform").pvalue
    assert goodness(fit_model(data, "constant"), data).p_value == pytest.approx(theirs, abs=0.03)


@pytest.mark.parametrize(
    "time", [timedelta(hours=5), np.timedelta64(5, "ns"), np.datetime64("2026-01-01", "ns")]
)
def test_dates_and_durations_are_refused_as_times(time):
    calls = [
        lambda: Question(mttr=time),
        lambda: Question(at=time),
        lambda: TRUTH.mean(time),
        lambda: TRUTH.intensity(np.array([time])),
        lambda: TRUTH.between(0, [time]),
        lambda: TRUTH.reliability(1.5, time),
        lambda: TRUTH.time_to(0.1, time),
        lambda: simulate(TRUTH, time, seed=1),
    ]
    for call in calls:
        with pytest.raises(InputError, match="a number in the data's unit"):
            call()


def test_results_have_a_short_repr():
    result = study_growth(simulate(TRUTH, 1000, seed=3))
    fit = result.answers.fit
    for each in (result, result.answers, fit, fit.curve, fit.family.curves):
        assert "musa_okumoto" in repr(each)
        assert len(repr(each)) < 120
    assert len(repr(result.prequential["constant"])) < 120
