"""Queueing, dispersion and cost against closed forms, simulation and brute force."""

import itertools
import math

import numpy as np
import pytest

from vsmgw.planning.capacity.model import area, cost, dispersion
from vsmgw.planning.capacity.model.cost import CostItem, Design
from vsmgw.planning.capacity.model.dispersion import disperse, gaps
from vsmgw.planning.capacity.model.queueing import Stream, queue
from vsmgw.planning.uncertainty import Rates, Uncertain

SQUARE = np.array([(0.0, 0), (1, 0), (1, 1), (0, 1)])


def test_queues_match_their_closed_forms():
    assert queue([Stream(6, 0.1)]) == pytest.approx((0.6, 0.6 / (10 - 6)))
    assert queue([Stream(6, 0.1, fixed=True)])[1] == pytest.approx(0.6 / (10 - 6) / 2)
    assert queue([Stream(12, 0.1)], 2)[1] == pytest.approx(0.1 * 0.36 / (1 - 0.36))
    assert queue([Stream(10, 0.1)]) == (1, math.inf)
    assert queue([Stream(10, 0)]) == (0, 0)


@pytest.mark.parametrize("cores", [1, 3])
def test_a_shared_server_matches_a_simulation(cores):
    rng = np.random.default_rng(1)
    jobs = 100_000
    streams = [Stream(10 * cores, 0.02), Stream(10 * cores, 0.04)]
    arrivals = rng.exponential(1 / 20 / cores, jobs).cumsum()
    work = rng.exponential(rng.choice([0.02, 0.04], jobs))
    free = [0.0] * cores
    waited = 0
    for arrival, needs in zip(arrivals.tolist(), work.tolist(), strict=True):
        start = max(arrival, free[0])
        waited += start - arrival
        free = sorted([start + needs, *free[1:]])
    assert queue(streams, cores)[1] == pytest.approx(waited / jobs, rel=0.06)


@pytest.mark.parametrize(("count", "best"), [(2, 2**0.5), (4, 1), (5, 0.5**0.5), (9, 0.5)])
def test_sites_in_a_square_reach_the_known_optima(count, best):
    points = area.grid(SQUARE)
    assert gaps(points[disperse(points, count, "max-min")[0]]).min() == pytest.approx(best)


@pytest.mark.parametrize(("objective", "merit"), [("max-min", min), ("max-sum", sum)])
def test_sites_against_brute_force(objective, merit, monkeypatch):
    def score(sites):
        return merit(itertools.starmap(math.dist, itertools.combinations(sites, 2)))

    for seed in range(8):
        points = np.random.default_rng(seed).random((11, 2))
        best = max(map(score, itertools.combinations(points.tolist(), 4)))
        chosen, proven = disperse(points, 4, objective)
        assert proven and score(points[chosen]) == pytest.approx(best)
        with monkeypatch.context() as patch:
            patch.setattr(dispersion, "_MAX_PAIRS", 0)
            chosen, proven = disperse(points, 4, objective)
        assert not proven and len(set(chosen)) == 4 and score(points[chosen]) >= 0.8 * best


def test_a_concave_polygon_has_no_site_in_its_notch():
    corners = np.array([(0.0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    for points in (area.grid(corners), area.grid(corners[::-1])):
        assert len(points) == 49 * 49 - 24 * 24
        assert points.min(axis=1).max() == 1


def test_the_reach_of_an_outage():
    assert [area.most_within(SQUARE, radius) for radius in (0.49, 0.5, 0.7, 0.71)] == [1, 2, 2, 4]


def test_cost_by_hand():
    rates = Rates(Uncertain(99), Uncertain(1))
    old = Design(
        (CostItem("box", 1, price=100, watts=10, repair_per_h=2, rates=rates),), 0.9, 0.5, 0.1
    )
    new = Design((CostItem("server", 40, price=1000, once=9000, watts=100),), 1, 0.5, 0.1)
    terms = {"purchase": 10_000, "energy": 500, "repairs": 2000, "outages": 1000}
    assert old.terms(100, 1000) == pytest.approx(terms)
    assert new.cost(100, 1000) == pytest.approx(3 * 1000 + 9000 + 150)
    assert cost.saving(old.total(100, 1000), new.total(100, 1000)).value == pytest.approx(0.1)
    assert cost.break_even_hours(old, new, 100) == pytest.approx(2000 / (3.5 - 0.15))
    assert cost.break_even_hours(old, new, 1000) is None
    # 135 a household against 12,150 for three servers, which is even at 90.
    assert cost.break_even_households(old, new, 100, 999) == 91
    assert cost.break_even_households(new, old, 100, 1000) is None
