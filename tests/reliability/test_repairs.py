import numpy as np
import pytest
from scipy.stats import chi2

from loadtests.studies.fit_repairs import DISTRIBUTIONS, coverage
from vsmgw.reliability.repairs import mean_repair


@pytest.mark.parametrize(
    ("name", "n"),
    [("exponential", 10), ("log-normal, σ 1.5", 20), ("one in twenty takes an hour", 100)],
)
def test_the_interval_covers_skewed_repair_times(name, n):
    covered, upper_bound = coverage(DISTRIBUTIONS[name], n, samples=500)
    assert covered >= 0.92
    assert upper_bound < 3.5


def test_well_behaved_repairs_keep_a_narrow_interval():
    _, upper_bound = coverage(DISTRIBUTIONS["within 20 %"], 5, samples=200)
    assert upper_bound < 1.5


@pytest.mark.parametrize("length", [0.1, 1e-25, 1e25])
def test_equal_repairs_are_known_exactly(length):
    found = mean_repair(np.full(7, length), 0.95)
    assert [found.low, found.high] == pytest.approx([length, length], rel=1e-9, abs=0)


def test_two_repairs_are_taken_as_exponential():
    found = mean_repair(np.array([1.0, 3.0]), 0.95)
    assert [found.low, found.high] == pytest.approx(8 / chi2.ppf([0.975, 0.025], 4))
