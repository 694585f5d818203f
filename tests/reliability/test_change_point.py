import numpy as np
import pytest

from tests.support import real_data
from vsmgw.analysis import load
from vsmgw.reliability import Curve, FailureData, predict
from vsmgw.reliability.averaging import average_models
from vsmgw.reliability.growth import study_growth

# Musa-Okumoto up to 2000, without scatter.
GROWTH = np.expm1(np.linspace(0.025, 3, 60)) / np.expm1(3) * 2000


def test_a_late_jump_after_growth_is_found_and_followed():
    data = FailureData.from_times(np.append(GROWTH, 2000 + 8 * np.arange(1, 8)), 2056.5)
    result = study_growth(data)
    change = result.change_point
    assert (change.time, change.failures_after) == (pytest.approx(2000), 7)
    assert change.rate_before == pytest.approx(0.0095, rel=0.1)
    assert change.p_value < 0.01
    assert result.to_json()["change_point"]["rate_after"] == pytest.approx(7 / 56.5)
    assert result.answers.now.mttf.value == pytest.approx(56.5 / 7)
    assert any("rose in one step" in warning for warning in result.warnings)
    # The curve still runs on the record's own clock.
    band = result.answers.band(Curve.mean, np.array([2000, 2056.5]))
    assert band.value == pytest.approx([60, 67])


def test_a_fall_in_counts_is_found_and_followed():
    data = FailureData.from_counts(range(1, 13), [30, 28, 33, 29, 31, 30, 32, 5, 4, 6, 5, 5])
    average = average_models(data)
    assert average.change_point.time == 7
    assert predict(average).now.time == 12
    assert predict(average).now.intensity.value == pytest.approx(5)


@pytest.mark.parametrize("power", [0.25, 0.5, 1, 2, 4])
@pytest.mark.parametrize("n", [30, 30_000])
def test_smooth_growth_or_wear_is_no_step(n, power):
    times = np.sort(np.random.default_rng(n).random(n)) ** power
    assert average_models(FailureData.from_times(times, 1)).change_point is None


def test_a_regression_is_found_without_its_labels():
    labelled = load(real_data("verdicts") / "regression.jsonl", "h")
    average = average_models(FailureData.from_times(labelled.times, labelled.end))
    assert average.change_point.time == pytest.approx(labelled.end - 56.5, abs=10)
    assert predict(average).now.mttf.value == pytest.approx(8.07, rel=0.1)
