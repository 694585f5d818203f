"""Tables with numbered periods, exposure, hosts and releases."""

import pytest

from tests.support import real_data
from vsmgw.analysis import load
from vsmgw.errors import InputError
from vsmgw.reliability import FailureData
from vsmgw.reliability.trend import laplace_test

OUTAGES = (
    "host,start,end\n"
    "a,2026-03-01 02:00,2026-03-01 03:00\n"
    "b,2026-03-01 06:00,\n"
    "a,2026-03-01 08:00,2026-03-01 09:00\n"
)
TEN_HOURS = {"start": "2026-03-01", "end": "2026-03-01 10:00"}
RELEASES = "version,hours,failures\n1.10,50,6\n1.9,400,2\n1.2,100,3\n"


def intervals(data):
    return data.times.tolist(), data.counts.tolist()


def totals(fleet, field):
    parts = getattr(fleet, f"by_{field}")
    return {name: (part.up_time, len(part.outages)) for name, part in parts.items()}


@pytest.mark.parametrize(
    ("content", "ends"),
    [
        ("week,failures\n10,4\n11,0\n12,2\n", [1, 2, 3]),
        ("day,failures\n0,4\n1,0\n2,2\n", [1, 2, 3]),
        ("year,failures\n2023,4\n2024,0\n2026,2\n", [1, 2, 4]),
        ("days,failures\n30,4\n37,0\n44,2\n", [30, 37, 44]),
        ("day,failures\n30,4\n37,0\n44,2\n", [30, 37, 44]),
        ("hours,cumulative\n5,4\n6,4\n7,6\n", [5, 6, 7]),
        ("time_h,failures,runtime_s\n10,4,3\n20,0,2\n30,2,4\n", [10, 20, 30]),
        ("T,FC,test time\n1,4,3\n2,0,2\n3,2,4\n", [1, 2, 3]),
        ("date,FC,usage\n2026-03-01,4,3\n2026-03-02,0,2\n2026-03-03,2,4\n", [24, 48, 72]),
        ("hours,failures\n100,4\n150,0\n200,2\n", [100, 150, 200]),
        ("hours,failures\n14,4\n15,0\n29,2\n", [14, 15, 29]),
        ("time,hours,failures\n5,1,4\n6,2,0\n9,3,2\n", [5, 6, 9]),
        ("host,hours,failures\na,10,4\nb,30,0\na,35,2\n", [10, 30, 35]),
        ("week,uptime,failures\n1,99.9,4\n2,100,0\n3,98,2\n", [1, 2, 3]),
        ("week,uptime,failures\n1,10,4\n2,30,0\n3,35,2\n", [10, 30, 35]),
        ("time,failures\n10,4\n11,0\n12,2\n", [10, 11, 12]),
        ("week,test time,failures\n1,10,4\n2,30,0\n3,35,2\n", [10, 30, 35]),
        ("week,cumulative test hours,failures\n1,10,4\n2,30,0\n3,35,2\n", [10, 30, 35]),
        ("week,test_hours,failures\n1,20,4\n2,10,0\n3,5,2\n", [20, 30, 35]),
        ("week,hours,failures\n3,5,2\n2,10,0\n1,20,4\n", [20, 30, 35]),
        ("date,effort,failures\n2026-03-08,10,0\n2026-03-01,20,4\n2026-04-01,5,2\n", [20, 30, 35]),
        ("sprint,effort,cumulative\nS9,20,4\nS10,10,4\nS11,5,6\n", [20, 30, 35]),
        ("week,effort,failures\n1,0,1\n2,20,2\n3,0,1\n4,10,0\n5,0,0\n6,5,2\n", [20, 30, 35]),
    ],
)
def test_the_length_of_each_interval(read, content, ends):
    assert intervals(read(content)) == (ends, [4, 0, 2])


def test_an_effort_beside_a_clock_is_offered(read):
    content = "time_h,failures,runtime_s\n10,4,3\n20,0,2\n"
    assert "give --exposure 'runtime_s'" in " ".join(read(content).notes)
    assert read(content, columns={"exposure": "runtime_s"}).end == 5


def test_a_start_before_0_gives_the_first_row_its_length(read):
    assert read("day,failures\n0,4\n7,0\n14,2\n", start="-7").times.tolist() == [7, 14, 21]


def test_exposure_has_its_own_unit(read):
    data = read("week,E,FC,mttr_min\n1,2,1,30\n2,4,0,\n", columns={"exposure": "E"}, unit="h")
    assert (data.end, data.unit, data.repairs.tolist()) == (6, "h", [0.5])
    assert not data.includes_down_time


@pytest.mark.parametrize("name", ["weeks-from-10.csv", "days-from-0.csv", "effort.csv"])
def test_flat_records_show_no_trend(name):
    assert laplace_test(load(real_data("verdicts") / name)).verdict == "none"


def test_a_host_column_keeps_the_clock_and_adds_a_fleet(read):
    data = read(OUTAGES, **TEN_HOURS)
    assert (data.times.tolist(), data.end, data.repairs.tolist()) == ([2, 6, 8], 10, [1, 4, 0])
    assert [outage.length for outage in data.fleet.outages] == [1, 4, 1]
    assert totals(data.fleet, "host") == {"a": (8, 2), "b": (6, 1)}
    assert [outage.is_open for outage in data.fleet.outages] == [False, True, False]
    assert "whole fleet of 2 hosts" in data.notes[0]


def test_the_flag_sums_the_up_time_over_the_hosts(read):
    data = read(OUTAGES, columns={"hosts": "host"}, **TEN_HOURS)
    assert (data.times.tolist(), data.end, data.includes_down_time) == ([4, 11, 13], 14, False)
    assert read(OUTAGES, fleet_size=5, **TEN_HOURS).end == 44
    assert read("time\n2\n5\n", fleet_size=3).times.tolist() == [6, 15]


def test_only_exact_times_can_show_a_common_cause(read):
    options = {"columns": {"hosts": 1}, "start": "2026-03-01", "end": "2026-04-01"}
    days = "host,date\na,2026-03-02\nb,2026-03-02\nc,2026-03-02\na,2026-03-20"
    assert read(days, **options).n == 4
    assert read(days.replace("03-02", "03-02 07:13"), **options).n == 2


def test_times_and_gaps_may_run_for_each_host(read):
    for content in ("unit,time\na,2\na,9\nb,4\n", "unit,gap\na,2\na,7\nb,4\n"):
        assert read(content, columns={"hosts": 1}, end=10).times.tolist() == [4, 8, 18]


def test_recoveries_pair_up_within_a_host(read):
    data = read("time,host,event\n1,a,Down\n2,b,Down\n4,b,Up\n5,c,Up\n8,a,Up\n")
    assert [outage.length for outage in data.fleet.outages] == [7, 2]
    assert totals(data.fleet, "host") == {"a": (1, 1), "b": (6, 1), "c": (8, 0)}


def test_a_row_for_each_host_has_no_order(read):
    data = read("serial,operating hours,failures\nx,100,0\ny,200,1\nz,300,7\nTotal,600,8\n")
    assert (intervals(data), data.unit, data.fleet.has_times) == (([600], [8]), "h", False)
    assert totals(data.fleet, "host") == {"x": (100, 0), "y": (200, 1), "z": (300, 7)}
    assert intervals(read("host,failures\na,1\nb,4\n", columns={"hosts": 1}, end=9)) == ([18], [5])


def test_hosts_by_period(read):
    data = read("host,week,hours,failures\na,1,10,1\na,2,5,0\nb,1,4,2\nb,2,8,1\n")
    assert intervals(data) == ([14, 27], [3, 1])
    assert intervals(FailureData.from_fleet(data.fleet)) == intervals(data)
    weeks = "host,week,failures\na,10,1\na,11,0\nb,10,2\nb,11,1\n"
    assert intervals(read(weeks)) == ([1, 2], [3, 1])
    assert intervals(read(weeks, fleet_size=3)) == ([3, 6], [3, 1])
    assert totals(read(weeks).fleet, "host") == {"a": (2, 1), "b": (2, 3)}


def test_releases(read):
    data = read(RELEASES)
    assert intervals(data) == ([100, 500, 550], [3, 2, 6])
    releases = totals(data.fleet, "version")
    assert list(releases.items()) == [("1.2", (100, 3)), ("1.9", (400, 2)), ("1.10", (50, 6))]
    assert intervals(read(RELEASES, version="1.10")) == ([50], [6])
    weeks = "week,release,failures\n1,a,4\n2,a,1\n3,b,2\n"
    assert totals(read(weeks).fleet, "version") == {"a": (2, 5), "b": (1, 2)}
    assert intervals(read(weeks, version="b")) == ([1], [2])


def test_single_failures_say_nothing_about_releases(read):
    data = read("time,version\n1,a\n5,b\n")
    assert data.fleet is None
    assert "version was not used" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("week,test hours,failures\n1,5,1\n2,9,0\n3,20,1\n", {}, "may be a running total"),
        ("week,cumulative\n10,4\n11,5\n", {}, "--start 9 or 0"),
        ("week,hours,failures\n51,9,1\n52,5,1\n1,7,0\n", {}, "row 4: week is '1'"),
        ("week,hours,failures\n1,0,1\n", {}, "hours is 0 in every row"),
        ("host,hours,failures\na,5,1\n,5,1\n", {}, "row 3: host is empty"),
        ("host,failures\na,1\nb,4\n", {}, "how long each host ran"),
        ("time,hours\n1,5\n", {"columns": {"exposure": 2}}, "--counts"),
        ("time,version\n1,a\n", {"version": "a"}, "--version needs"),
        (RELEASES, {"version": "2"}, "in no row version is '2'"),
        (OUTAGES, {"fleet_size": 1}, "the table names 2 hosts"),
        (OUTAGES, {"fleet_size": 0}, "from 1 to"),
    ],
)
def test_doubts_are_refused(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)
