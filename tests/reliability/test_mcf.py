"""The mean cumulative function, against closed forms and surpyval."""

import json

import numpy as np
import pytest
from scipy.stats import chi2

from tests.reliability.fleets_by_age import weibull_fleet
from vsmgw.reliability.fleet import Fleet, Outage, UpTime
from vsmgw.reliability.mcf import MeanCumulative, mean_cumulative


def _mcf(runs: list[tuple[str, float, float]], failures: list[tuple[str, float]]) -> MeanCumulative:
    up_times = tuple(UpTime(host, "", start, end) for host, start, end in runs)
    outages = tuple(Outage(host, "", "", start, None) for host, start in failures)
    found = mean_cumulative(Fleet(up_times, outages), 0.95)
    assert found
    return found


def test_each_host_has_its_own_clock_and_a_short_one_is_censored() -> None:
    runs = [("a", 0, 1), ("a", 50, 54), ("a", 60, 65), ("b", 100, 103)]
    found = _mcf(runs, [("a", 1), ("a", 54), ("b", 103), ("never up", 7)])
    assert found.times.tolist() == [0, 1, 3, 5, 10]
    assert found.mean.tolist() == [0, 0.5, 1, 2, 2]
    assert found.hosts.tolist() == [2, 2, 2, 1, 1]
    assert found.variance.tolist() == [0, 0.125, 0, 0, 0]


@pytest.mark.parametrize("failures", [0, 1, 7])
def test_one_host_has_the_exact_poisson_band(failures: int) -> None:
    found = _mcf([("a", 0, 10)], [("a", moment + 1) for moment in range(failures)])
    assert found.mean[-1] == failures
    assert found.low[-1] == pytest.approx(chi2.ppf(0.025, 2 * failures) / 2 if failures else 0)
    assert found.high[-1] == pytest.approx(chi2.ppf(0.975, 2 * failures + 2) / 2)


def test_hosts_of_one_length_give_the_mean_count_and_its_variance() -> None:
    counts = {"a": 9, "b": 0, "c": 2, "d": 1}
    failures = [(host, moment + 1.0) for host, n in counts.items() for moment in range(n)]
    found = _mcf([(host, 0, 10) for host in counts], failures)
    assert found.mean[-1] == 3
    assert found.variance[-1] == pytest.approx(np.var(list(counts.values())) / 4)


@pytest.mark.slow
@pytest.mark.parametrize("hosts", [2, 5, 30])
def test_the_band_covers_the_mean_of_hosts_that_differ(hosts: int) -> None:
    covered = 0
    for seed in range(100):
        rates = np.random.default_rng([1, seed]).gamma(2, 0.5, hosts)
        found = mean_cumulative(weibull_fleet(seed, list(20 / rates), 100), 0.95)
        assert found
        covered += bool(found.low[-1] <= 5 <= found.high[-1])
    assert covered >= 90


def test_json_is_bounded_and_strict() -> None:
    found = mean_cumulative(weibull_fleet(1, [1] * 20, 200), 0.95)
    assert found
    points = json.loads(json.dumps(found.to_json(), allow_nan=False))
    assert 100 < len(points["times"]) <= 200
    assert points["mean"][-1] == pytest.approx(198, rel=0.05)


def test_without_up_time_there_is_none() -> None:
    assert mean_cumulative(Fleet((), ()), 0.95) is None


@pytest.mark.slow
@pytest.mark.parametrize("mean_failures", [3, 40])
def test_it_agrees_with_surpyval(mean_failures: int) -> None:
    from surpyval.recurrent import NonParametricCounting

    generator = np.random.default_rng(5)
    ends = generator.uniform(20, 100, 25)
    failures = [
        (host, moment)
        for host, end in enumerate(ends)
        for moment in generator.uniform(0, end, generator.geometric(1 / mean_failures) - 1)
    ]
    found = _mcf(
        [(str(host), 0, end) for host, end in enumerate(ends)],
        [(str(host), moment) for host, moment in failures],
    )
    theirs = NonParametricCounting.fit(
        x=[*(moment for _, moment in failures), *ends],
        i=[*(host for host, _ in failures), *range(len(ends))],
        c=[0] * len(failures) + [1] * len(ends),
    )
    steps = np.searchsorted(theirs.x, found.times * (1 + 1e-12), side="right")
    assert found.mean == pytest.approx(np.append(0, theirs.mcf_hat)[steps])
    assert found.variance == pytest.approx(np.append(0, theirs.var)[steps])
