"""The simulation against figures that are known exactly."""

import math

import numpy as np
import pytest

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.exact import evaluate
from vsmgw.planning.availability.model.lifetimes import Distribution
from vsmgw.planning.availability.model.modules import decompose
from vsmgw.planning.availability.model.parser import parse
from vsmgw.planning.availability.model.simulation import Simulator

SHAPES = [("exponential", 1), ("weibull", 0.7), ("weibull", 3), ("normal", 0.8), ("lognormal", 1)]


def simulator(text, parts, seed=1, **more):
    return Simulator(parse(text, "abcde"), parts, np.random.default_rng(seed), **more)


def near(found, truth):
    """Within twice the interval, which chance all but never misses."""
    return abs(found.value - truth) < found.high - found.low < 0.15 * truth


@pytest.mark.parametrize(("kind", "shape"), SHAPES)
def test_the_long_run_depends_only_on_the_means(kind, shape):
    distribution = Distribution(10, kind, shape)
    random = np.random.default_rng(1)
    times = distribution.draw(random, (50_000,))
    assert times.min() >= 0 and times.mean() == pytest.approx(10, rel=0.03)
    assert distribution.remaining(random, 50_000).mean() == pytest.approx(
        (times**2).mean() / 20, rel=0.06
    )
    text = "parallel(series(a, b), kofn(2, a, c, d), series(b, e))"
    found = simulator(text, [(distribution, Distribution(5, kind, shape))] * 4 + [1 / 3]).simulate(
        4000, 25
    )
    (truth,), _, _ = evaluate(decompose(parse(text, "abcde")), np.full((5, 1), 1 / 3))
    assert near(found.availability, truth)


def test_a_weibull_part_survives_as_its_formula_says():
    found = simulator(
        "a", [(Distribution(100 * math.gamma(1.5), "weibull", 2), Distribution(1))]
    ).simulate(4000, 70)
    assert near(found.reliability, math.exp(-0.49))
    assert near(found.first_failure_h, 100 * math.gamma(1.5))


def test_a_repaired_pair_first_fails_when_its_markov_chain_says():
    found = simulator("parallel(a, b)", [(Distribution(10), Distribution(1))] * 2).simulate(
        4000, 10
    )
    assert near(found.first_failure_h, (3 * 0.1 + 1) / (2 * 0.1**2))


def test_the_interval_covers_the_truth_when_outages_are_few():
    parts = [(Distribution(1000), Distribution(1)), 0.0]
    covered = 0
    for seed in range(150):
        found = simulator("series(a, b)", parts, seed).simulate(100, 100).availability
        if found.low <= 1000 / 1001 <= found.high:
            covered += 1
    assert covered >= 138


def test_the_work_is_bounded():
    small = simulator(
        "parallel(a, b, c)", [(Distribution(10), Distribution(1e-4))] * 3, work=20_000
    )
    found = small.simulate(10**7, 100)
    assert found.runs < 1000 and found.first_failure_h is None
    assert found.availability.low < found.availability.value == 1
    with pytest.raises(InputError, match="try --mission"):
        small.simulate(100, 1e6)
