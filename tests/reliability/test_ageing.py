"""The failure rate by age since a restart."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pytest
from scipy.stats import CensoredData, chi2, weibull_min

from tests.reliability.fleets_by_age import weibull_fleet
from vsmgw.reliability.ageing import Ageing, ageing
from vsmgw.reliability.fleet import Fleet, Outage, UpTime


def _found(fleet: Fleet) -> Ageing:
    found = ageing(fleet, 0.95)
    assert found
    return found


def _one_host(ages: list[float]) -> Fleet:
    runs = tuple(UpTime("a", "", 1000 * n, 1000 * n + age) for n, age in enumerate(ages))
    return Fleet(runs, tuple(Outage("a", "", "", run.end, 1) for run in runs), "h")


def test_regular_failures_rise_with_age() -> None:
    found = _found(weibull_fleet(1, [72] * 4, 730, shape=60))
    assert found.finding == "rises"
    assert found.scale.value == pytest.approx(72, rel=0.01)
    assert "half of all runs fail within 71." in found.sentence
    assert json.loads(json.dumps(found.to_json(), allow_nan=False))["failures"] == 40


def test_equal_ages_have_a_finding_too() -> None:
    found = _found(_one_host([24.0] * 12))
    assert found.finding == "rises"
    assert found.scale.value == pytest.approx(24, rel=0.01)


def test_early_failures_fall_with_age() -> None:
    results = [_found(weibull_fleet(seed, [100] * 4, 3000, shape=0.5)) for seed in range(20)]
    falling = [found for found in results if found.finding == "falls"]
    assert len(falling) >= 16
    assert "would not help" in falling[0].sentence


@pytest.mark.slow
def test_one_host_with_planned_restarts_gets_the_censored_weibull_fit() -> None:
    fleet = weibull_fleet(2, [100], 5000, shape=3, restart_h=90)
    ages = np.array([run.end - run.start for run in fleet.up_times])
    failures = {outage.start for outage in fleet.outages}
    is_censored = [run.end not in failures for run in fleet.up_times]
    shape, _, scale = weibull_min.fit(CensoredData.right_censored(ages, is_censored), floc=0)
    found = _found(fleet)
    assert found.shape.value == pytest.approx(shape, rel=1e-3)
    assert found.scale.value == pytest.approx(scale, rel=1e-3)


def test_bands_hold_all_up_time_and_have_exact_intervals() -> None:
    bands = _found(_one_host([5, 10, 15, 15, 25, 35, 45, 95])).bands
    assert [band.failures for band in bands] == [2, 2, 1, 1, 1, 0, 0, 0, 0, 1]
    assert sum(band.exposure for band in bands) == 245
    assert bands[0][:3] == (0, 10, 75)
    assert bands[0].rate.low == pytest.approx(chi2.ppf(0.025, 4) / 2 / 75)
    assert bands[0].rate.high == pytest.approx(chi2.ppf(0.975, 6) / 2 / 75)


def test_a_failure_dated_a_moment_off_still_ends_its_run() -> None:
    fleet = _one_host([20.0 + n for n in range(10)])
    moved = [
        outage._replace(start=outage.start + (-1) ** n * 2 / 3600)
        for n, outage in enumerate(fleet.outages)
    ]
    assert _found(replace(fleet, outages=tuple(moved))).failures == 10


def test_it_says_nothing_where_the_record_cannot() -> None:
    fleet = _one_host([20.0 + n for n in range(10)])
    lost = tuple(outage._replace(kind="lost") for outage in fleet.outages)
    injected = tuple(outage._replace(fault=str(outage.start)) for outage in fleet.outages)
    assert ageing(_one_host([20.0] * 7), 0.95) is None
    assert ageing(replace(fleet, has_times=False), 0.95) is None
    assert ageing(replace(fleet, outages=lost), 0.95) is None
    assert ageing(replace(fleet, outages=injected), 0.95) is None
    assert ageing(replace(fleet, up_times=(UpTime("a", "", 0, 9029),)), 0.95) is None


@pytest.mark.parametrize("factor", [0.05, 20])
def test_an_unlabelled_release_is_not_a_rate_that_falls_with_age(factor: float) -> None:
    fleet = weibull_fleet(1, [50 / factor**0.5] * 4, 1000, second_release=factor)
    runs = tuple(run._replace(version="") for run in fleet.up_times)
    found = _found(replace(fleet, up_times=runs))
    assert found.finding == "none"
    assert "seems to fall" in found.sentence


def test_one_power_cut_is_not_ageing() -> None:
    runs = tuple(UpTime(str(host), "", 0, 500) for host in range(20))
    outages = tuple(Outage(run.host, "", "", 500, 1) for run in runs)
    assert ageing(Fleet(runs, outages, "h"), 0.95) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "fleet",
    [
        {"scales": [100], "hours": 1200},
        {"scales": [100] * 200, "hours": 100},
        {"scales": [10] + [1000] * 9, "hours": 500},
        {"scales": [200] * 4, "hours": 1000, "second_release": 0.1},
        {"scales": [20, 100, 400] * 5, "hours": 200, "restart_h": 24},
    ],
    ids=["few failures", "one failure a host", "a bad host", "a bad release", "a timer"],
)
def test_false_alarms_are_rare(fleet: dict[str, Any]) -> None:
    results = [ageing(weibull_fleet(seed, **fleet), 0.95) for seed in range(400)]
    findings = [found.finding for found in results if found]
    assert len(findings) > 300
    assert findings.count("none") >= 0.93 * len(findings)


@pytest.mark.slow
def test_intervals_cover_the_truth() -> None:
    results = [_found(weibull_fleet(seed, [100] * 4, 800, shape=2)) for seed in range(300)]
    for truth, estimates in ((2, [r.shape for r in results]), (100, [r.scale for r in results])):
        assert sum(1 for e in estimates if e.low and e.high and e.low < truth < e.high) >= 276
