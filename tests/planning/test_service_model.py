"""Closed forms, the solvers, sensitivities and the best interval."""

import copy
import math

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from tests.planning.service_helpers import FRAIL, STANDBY, chain_of
from vsmgw.errors import InputError
from vsmgw.planning.service.model.chain import Chain
from vsmgw.planning.service.model.interval import sweep
from vsmgw.planning.service.model.sensitivity import elasticities
from vsmgw.planning.service.model.steady import steady_sparse

ONE = {"mttf_h": 100, "mttr_h": 2}
AGEING = {"mttf_h": 1e12, "mttr_h": 1e-9, "ageing_h": 50, "aged_loss": 0.4, "restart_s": 360}


def close(value, rel=1e-11):
    return approx(value, rel=rel, abs=0)


def test_one_layer_is_a_two_state_part(tmp_path):
    found = chain_of(tmp_path, {"vm": ONE}).solve()
    assert (found.availability, found.mttf_h, found.mttr_h) == close((100 / 102, 100, 2))


def test_a_lower_failure_takes_the_service_down_and_renews_it(tmp_path):
    chain = chain_of(tmp_path, {"hardware": {"mttf_h": 40, "mttr_h": 10}, "service": ONE})
    found = chain.solve()
    service = (1 / 100) / (1 / 100 + 1 / 2 + 1 / 40)
    assert chain.causes(found) == close({"hardware": 0.2, "service": 0.8 * service})


def test_ageing_is_a_renewal_cycle(tmp_path):
    layer = ONE | {"ageing_h": 25, "aged_factor": 5, "aged_loss": 0.3}
    found = chain_of(tmp_path, {"service": layer}).solve()
    fresh = 20
    aged = 0.8 * 20
    assert found.mttf_h == close(fresh + aged)
    assert found.performability == close((fresh + 0.7 * aged) / (fresh + aged + 2))


def test_a_threshold_is_a_renewal_cycle(tmp_path):
    plan = {"service": AGEING | {"stages": 4}, "rejuvenation": {"threshold": 0.6, "detect_s": 7200}}
    found = chain_of(tmp_path, plan).solve()
    assert found.performability == close((12.5 * (1 + 0.9 + 0.8 + 0.7) + 2 * 0.6) / 52.1, 1e-9)


@pytest.mark.parametrize("interval", [0.01, 7.3, 5000])
def test_the_timer_is_deterministic(tmp_path, interval):
    plan = {"service": AGEING | {"restart_s": 1e-9}, "rejuvenation": {"interval_h": interval}}
    found = chain_of(tmp_path, plan).solve()
    aged = 1 + math.expm1(-interval / 50) * 50 / interval
    assert found.performance_loss == close(0.4 * aged, 1e-6)
    assert found.outages_per_h == close(1 / interval, 1e-6)


def test_the_timer_passes_over_a_service_that_is_down(tmp_path):
    plan = {"service": AGEING, "rejuvenation": {"interval_h": 0.2}}
    found = chain_of(tmp_path, plan).solve()
    assert (found.availability, found.mttr_h) == close((1 + math.expm1(-2) / 2, 0.1), 1e-9)


@pytest.mark.parametrize("timer", [{}, {"interval_h": 1e3}])
def test_tiny_probabilities_keep_their_digits(tmp_path, timer):
    standby = {"kind": "hot", "replicas": 5, "layer": "service", "hot_switch_s": 1e-9}
    plan = {"service": {"mttf_h": 1e6, "mttr_h": 1, "restart_s": 1e-9}, "standby": standby}
    chain = chain_of(tmp_path, plan | {"rejuvenation": timer})
    assert chain.causes(chain.solve())["every replica down"] == close((1 / 1000001) ** 6, 1e-8)


@pytest.mark.parametrize(("kind", "idle"), [("cold", 0), ("warm", 0.5), ("hot", 1)])
def test_a_standby_pair_is_a_birth_and_death_chain(tmp_path, kind, idle):
    plan = {"service": ONE, "standby": {"kind": kind, f"{kind}_switch_s": 1e-9}}
    one = (1 + idle) * 0.02
    both = one * 0.01
    assert chain_of(tmp_path, plan).solve().unavailability == close(both / (1 + one + both), 1e-9)


def test_without_coverage_a_cold_replica_is_useless(tmp_path):
    plan = {"service": ONE, "standby": {"kind": "cold", "coverage": 0}}
    assert chain_of(tmp_path, plan).solve().availability == close(100 / 102)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_elimination_balances_every_state(seed):
    random = np.random.default_rng(seed)
    size = 400
    sources = np.tile(np.arange(size), 2)
    targets = np.r_[np.roll(np.arange(size), 1), random.integers(size, size=size)]
    rates = sparse.csr_matrix((10 ** random.uniform(-9, 3, 2 * size), (sources, targets)))
    shares = steady_sparse(rates)
    assert shares.sum() == close(1)
    assert rates.T @ shares == close(shares * rates.toarray().sum(axis=1))


def test_a_chain_that_never_recovers_names_its_layer(tmp_path):
    model = chain_of(tmp_path, {"vm": ONE, "service": ONE}).model
    with pytest.raises(InputError, match=r"^vm: .* never recovers"):
        Chain(model.changed({"vm.mttr_h": math.inf}))


@pytest.mark.parametrize("seed", range(20))
def test_random_models_keep_the_invariants(tmp_path, seed):
    random = np.random.default_rng(seed)
    names = [str(name) for name in random.choice(list(FRAIL), 2, replace=False)]
    plan = {name: FRAIL[name] | {"restart_s": 60} for name in names}
    plan["standby"] = STANDBY | {"layer": names[0], "replicas": seed % 3}
    plan["rejuvenation"] = [{}, {"interval_h": 5}, {"threshold": 0.8}, {"interval_h": 9}][seed % 4]
    chain = chain_of(tmp_path, plan)
    times = {key: value for key, value in chain.model.inputs.items() if key[-2:] in ("_h", "_s")}
    times = {key: value * 10 ** random.uniform(-4, 4) for key, value in times.items()}
    found = chain.solve(chain.model.changed(times))
    assert found.probabilities.min() >= 0
    assert 0 <= found.performability <= found.availability + 1e-15
    assert sum(chain.causes(found).values()) == close(found.unavailability)
    # The unit of time is of no account.
    slower = {key: value * (1 / 7 if "per_h" in key else 7) for key, value in times.items()}
    scaled = chain.solve(chain.model.changed(slower))
    assert (scaled.performance_loss, scaled.mttf_h) == close(
        (found.performance_loss, 7 * found.mttf_h), 1e-9
    )


def test_elasticities_of_a_two_state_part(tmp_path):
    chain = chain_of(tmp_path, {"vm": ONE})
    found = elasticities(chain, chain.solve())
    assert set(found) == {"vm.mttf_h", "vm.mttr_h"}
    assert found["vm.mttr_h"].downtime == close(100 / 102, 1e-5)
    assert found["vm.mttf_h"].availability == close(2 / 102, 1e-5)


def test_elasticities_match_edits_of_the_file(tmp_path):
    service = {key: FRAIL["service"][key] for key in FRAIL["service"].keys() - {"modes"}}
    plan = {"service": service, "standby": STANDBY | {"layer": "service", "manual_h": 1}}
    plan["rejuvenation"] = {"interval_h": 5, "threshold": 0.7, "detect_s": 900}
    chain = chain_of(tmp_path, plan)
    found = elasticities(chain, chain.solve())
    assert len(found) == 13
    for name, each in found.items():
        table, key = name.split(".")
        ends = []
        for step in (-1e-3, 1e-3):
            edited = copy.deepcopy(plan)
            edited[table][key] *= math.exp(step)
            near = chain_of(tmp_path, edited).solve()
            ends.append(np.log([near.unavailability, near.performance_loss, near.performability]))
        slopes = (ends[1] - ends[0]) / 2e-3
        assert (each.downtime, each.loss, each.performability) == approx(slopes, abs=1e-5), name


def test_full_coverage_has_an_elasticity(tmp_path):
    chain = chain_of(tmp_path, {"service": ONE, "standby": {"kind": "hot"}})
    assert elasticities(chain, chain.solve())["standby.coverage"].downtime < -10


def test_the_best_interval_beats_a_fine_grid(tmp_path):
    chain = chain_of(tmp_path, {"service": AGEING | ONE | {"aged_factor": 20}})
    found = sweep(chain.model, "cold", chain.solve())
    timed = Chain(chain.model.triggered("cold", 1.0))
    grid = {h: timed.solve(chain.model.triggered("cold", h)) for h in np.geomspace(1, 30, 100)}
    for best, cost in (
        (found.for_availability, lambda each: each.unavailability),
        (found.for_performability, lambda each: each.performance_loss),
    ):
        assert best.interval_h == close(min(grid, key=lambda h: cost(grid[h])), 0.04)
        exact = timed.solve(chain.model.triggered("cold", best.interval_h))
        assert cost(best.solution) == close(cost(exact))


def test_never_is_best_when_ageing_causes_no_failure(tmp_path):
    chain = chain_of(tmp_path, {"service": AGEING | ONE})
    found = sweep(chain.model, "cold", chain.solve())
    assert found.for_availability.interval_h is None
    assert found.for_performability.interval_h
