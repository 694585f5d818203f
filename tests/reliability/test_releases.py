import math

import pytest
from scipy import stats

from vsmgw.errors import InputError
from vsmgw.reliability import demonstration_time
from vsmgw.reliability.observed import Observed
from vsmgw.reliability.releases import rate_ratio


@pytest.mark.parametrize(("new", "old"), [(7, 59), (1, 1), (300, 200)])
def test_a_rate_ratio_agrees_with_the_closed_form(new, old):
    ratio = rate_ratio(Observed(56.5, new), Observed(1970, old), 0.95)
    # The exact interval, written with the F distribution.
    low = new / (old + 1) / stats.f.ppf(0.975, 2 * old + 2, 2 * new)
    high = (new + 1) / old * stats.f.ppf(0.975, 2 * new + 2, 2 * old)
    due = [each * 1970 / 56.5 for each in (new / old, low, high)]
    assert [ratio.value, ratio.low, ratio.high] == pytest.approx(due, rel=1e-9)


def test_a_release_without_failures_leaves_one_end_open():
    better = rate_ratio(Observed(10, 0), Observed(10, 20), 0.95)
    assert (better.value, better.low, better.high) == pytest.approx((0, 0, 0.025 ** (-1 / 20) - 1))
    assert rate_ratio(Observed(10, 3), Observed(10, 0), 0.95).high == math.inf
    neither = rate_ratio(Observed(10, 0), Observed(10, 0), 0.95)
    assert (neither.value, neither.low, neither.high) == (None, 0, math.inf)


def test_the_time_that_shows_a_target():
    assert demonstration_time(0.001) == pytest.approx(-math.log(0.05) / 0.001)
    time = demonstration_time(0.001, 0.9, failures=2)
    assert stats.poisson.cdf(2, 0.001 * time) == pytest.approx(0.1)


@pytest.mark.parametrize("args", [(0,), (math.nan,), (1, 1.0), (1, 0.9, -1), (1, 0.9, 0.5)])
def test_an_impossible_test_is_refused(args):
    with pytest.raises(InputError):
        demonstration_time(*args)
