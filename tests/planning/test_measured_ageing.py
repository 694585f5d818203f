"""From the ageing in a log or a fit to the best rejuvenation interval."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

from tests.gateway.helpers import run
from tests.planning.logs import write_log
from tests.planning.service_helpers import write
from tests.reliability.fleets_by_age import weibull_fleet
from vsmgw.planning.service.model import wear
from vsmgw.planning.service.model.chain import Chain
from vsmgw.planning.service.model.interval import sweep
from vsmgw.planning.service.model.model import Layer, ServiceModel
from vsmgw.planning.service.schema import read_plan
from vsmgw.planning.sources import Sources
from vsmgw.reliability.fleet import Fleet

REGULAR = weibull_fleet(1, [72] * 4, 730, shape=60)
SERVICE = {"log": "log.jsonl", "restart_s": 3}


def solved(folder, fleet, service=SERVICE):
    write_log(folder / "log.jsonl", fleet)
    return json.loads(run("plan", "service", write(folder, {"service": service}), "--json"))


def model_of(shape, restart_h):
    """Its scale is 100 h, and a repair takes 0.1 h."""
    inputs = {"s.shape": shape, "s.scale_h": 100, "s.other_failures_per_h": 0, "s.mttr_h": 0.1}
    return ServiceModel(
        (Layer("s", ("s",), wearing=("s",)),), inputs | {"s.restart_s": 3600 * restart_h}
    )


def age_replacement(shape, restart_h, age_h):
    """The unavailability, after Barlow and Proschan."""
    survives = math.exp(-((age_h / 100) ** shape))
    up_h, _ = quad(lambda age: math.exp(-((age / 100) ** shape)), 0, age_h)
    down_h = 0.1 * (1 - survives) + restart_h * survives
    return down_h / (up_h + down_h)


@pytest.mark.parametrize(("shape", "restart_h"), [(2, 0.005), (4, 0.01), (60, 0.01), (60, 0.07)])
def test_the_best_interval_is_that_of_age_replacement(shape, restart_h):
    model = model_of(shape, restart_h)
    best = sweep(model, "cold", Chain(model).solve()).for_availability
    exact = {age: age_replacement(shape, restart_h, age) for age in np.arange(10, 110, 0.5)}
    assert best.interval_h == approx(min(exact, key=exact.get), rel=0.03)
    assert 1 <= best.solution.unavailability / min(exact.values()) < 1.03


@pytest.mark.parametrize("interval_h", [30, 90, 250])
def test_the_rate_is_never_below_that_under_a_simulated_timer(interval_h):
    ages = 100 * np.random.default_rng(1).weibull(3, (50_000, 12))
    simulated = (ages.cumsum(axis=1) < interval_h).sum(axis=1).mean() / interval_h
    assert 0.97 * simulated < wear.failures_per_h(3, 100, interval_h) < 1.25 * simulated


def test_regular_failures_give_an_interval_somewhat_under_their_age(tmp_path):
    found = solved(tmp_path, REGULAR)
    best = found["best_interval"]["for_availability"]
    assert 60 < best["interval_h"] < 70
    assert found["unavailability"] == approx(0.01 / 71.3, rel=0.02)
    assert best["downtime_h_per_year"] < found["downtime_h_per_year"] / 9
    assert found["caveats"] == []


def test_a_log_without_ageing_says_that_rejuvenation_will_not_help(tmp_path):
    found = solved(tmp_path, weibull_fleet(1, [72] * 4, 730))
    assert found["best_interval"] is None
    assert "rejuvenation will not help" in found["ageing"]["service"]


def test_few_failures_do_not_pass_for_no_ageing(tmp_path):
    assert "cannot show" in solved(tmp_path, weibull_fleet(1, [72], 300, 60))["ageing"]["service"]


def test_failures_at_any_age_beside_the_regular_ones_are_a_caveat(tmp_path):
    others = weibull_fleet(2, [60] * 2, 730, restart_h=70)
    fleet = Fleet(
        REGULAR.up_times + tuple(each._replace(host=f"x{each.host}") for each in others.up_times),
        REGULAR.outages + tuple(each._replace(host=f"x{each.host}") for each in others.outages),
    )
    write_log(tmp_path / "log.jsonl", replace(fleet, unit="h"))
    plan = read_plan(write(tmp_path, {"service": SERVICE}), Sources(tmp_path))
    assert any("One Weibull law does not describe" in text for text in plan.caveats)


@pytest.mark.parametrize(("strategy", "renews"), [("cold", True), ("warm", False)])
def test_only_a_timer_that_renews_the_layer_prevents_its_failures(tmp_path, strategy, renews):
    write_log(tmp_path / "log.jsonl", REGULAR)
    tables = {
        "vm": {"mttf_h": 1e6, "mttr_h": 1, "restart_s": 1},
        "service": SERVICE | {"suspend_s": 1, "resume_s": 1},
        "rejuvenation": {"layer": "vm", "strategy": strategy, "interval_h": 24},
    }
    model = read_plan(write(tmp_path, tables), Sources(tmp_path)).model
    assert model.failures_per_h(1, "service") == approx(0 if renews else 1 / 71.3, abs=2e-4)


@pytest.mark.slow
def test_a_fit_gives_the_same_interval_as_its_log(tmp_path):
    from_log = solved(tmp_path, REGULAR)
    (tmp_path / "fit.json").write_text(run("fit", tmp_path / "log.jsonl", "--json"))
    from_fit = solved(tmp_path, REGULAR, {"fit": "fit.json", "restart_s": 3})
    best = from_log["best_interval"]["for_availability"]
    assert from_fit["best_interval"]["for_availability"] == approx(best)


@pytest.mark.slow
def test_it_asks_for_the_restart_time_and_says_when_that_is_too_long(tmp_path):
    write_log(tmp_path / "log.jsonl", REGULAR)
    for keys, words in (({}, "give service.restart_s"), ({"restart_s": 60}, "no timer saves")):
        path = write(tmp_path, {"service": {"log": "log.jsonl", **keys}})
        assert words in run("plan", "service", path)
