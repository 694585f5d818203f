"""What the reader makes of releases, common causes and outages without an end."""

import pytest

from tests.analysis.fleets import fleet, history, hours, real, write_log
from tests.analysis.test_logs import failure, up
from vsmgw.analysis import load
from vsmgw.errors import InputError
from vsmgw.reliability.caveats import caveats
from vsmgw.reliability.observed import by_host, outliers
from vsmgw.reliability.releases import releases


@pytest.fixture
def read(tmp_path):
    return lambda records, **filters: load(write_log(tmp_path / "f.jsonl", records), "h", **filters)


def power_cut(hosts, spread_h=0.0):
    histories = [history(f"h{n}", [20 + n * spread_h, 50 + 7 * n], 500, 2) for n in range(hosts)]
    return [record for records in histories for record in records]


@pytest.mark.parametrize("spread_h", [0, 0.002])
def test_a_power_cut_is_one_failure_with_all_its_down_time(read, spread_h):
    data = read(power_cut(20, spread_h))
    assert (data.n, data.repairs[0], data.repairs.sum()) == pytest.approx((21, 40, 80))
    assert "One event took down 20 hosts" in caveats(data)[0]


def test_hosts_that_always_fail_together_count_once_each_time(read):
    starts = range(1, 1000, 5)
    assert read(history("a", starts, 1000) + history("b", starts, 1000)).n == len(starts)


def test_independent_failures_are_not_joined_and_no_host_stands_out(read):
    logs = [read(fleet(10, 30, 200, seed, repair=2)) for seed in range(20)]
    assert sum(len(data.fleet.outages) - data.n for data in logs) <= 1
    assert sum(len(outliers(by_host(data.fleet))) for data in logs) <= 1


def test_injected_failures_are_joined_by_their_fault_alone(read):
    def killed(*faults):
        outages = [hours(failure, f"h{n}", 5, 6, fault=fault) for n, fault in enumerate(faults)]
        return read([hours(up, "h0", 0, 5), hours(up, "h1", 0, 5), *outages]).n

    assert (killed("f1", "f2"), killed("f1", "f1")) == (2, 1)


def test_later_up_time_ends_an_outage_whose_recovery_was_not_logged(read):
    data = read([hours(up, "h", 0, 5), real("h", 5, None), hours(up, "h", 8, 20)])
    assert (data.repairs.tolist(), caveats(data)) == ([3], ())


def test_an_open_outage_ends_with_its_own_sites_log(read):
    first = [hours(up, "h", 0, 5), real("h", 5, None), hours(up, "other", 0, 7)]
    data = read([*first, hours(up, "h", 100, 200, site="s2")])
    assert data.repairs.tolist() == [2]
    assert "s1/h" in caveats(data)[0]


@pytest.mark.parametrize(
    ("runs", "running"),
    [
        ([("a", 0, 9, "1"), ("a", 9, 20, "2")], ["2"]),
        # A rollback, a canary, a host that was retired, and two campaigns in a row.
        ([("a", 0, 9, "1"), ("a", 9, 20, "2"), ("a", 20, 21, "1")], ["1"]),
        ([("a", 0, 19.9, "1"), ("b", 0, 9, "1"), ("b", 9, 20, "2")], ["1", "2"]),
        ([("a", 0, 12, "1"), ("b", 0, 9, "1"), ("b", 9, 20, "2")], ["2"]),
        ([("a", 0, 0.01, "1"), ("b", 0.02, 0.03, "2")], ["2"]),
    ],
)
def test_which_releases_are_running(read, runs, running):
    data = read([hours(up, host, start, end, version=label) for host, start, end, label in runs])
    assert [each.version for each in releases(data.fleet, 0.95) if each.is_running] == running


def test_a_given_end_lengthens_the_hosts_runs_too(read):
    data = read(history("a", [10], 100) + history("b", [], 100), end=300)
    assert (data.end, data.fleet.up_time) == pytest.approx((300, 300))


def test_a_label_without_its_build_must_name_one_build(read):
    labels = ["2.0+aaa", "2.0+bbb", "2.1+ccc"]
    records = [hours(up, "h", n, n + 1, version=label) for n, label in enumerate(labels)]
    assert (read(records, version="2.1").end, read(records, version="2.0+aaa").end) == (1, 1)
    with pytest.raises(InputError, match="several builds have the label"):
        read(records, version="2.0")
