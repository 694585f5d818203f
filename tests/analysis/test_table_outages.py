"""Each outage counts once, in its window, in its unit and in its order."""

from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.analysis.test_event_logs import START, at, docker_lines
from tests.planning.logs import write_log
from tests.reliability.fleets_by_age import weibull_fleet
from vsmgw.analysis import load
from vsmgw.errors import InputError
from vsmgw.reliability.observed import observe

WINDOW = {"start": at(0), "end": at(100)}


def outages(*rows, more=""):
    lines = [",".join(map(str, [at(start), at(end), *rest])) for start, end, *rest in rows]
    return "\n".join([f"start,end{more}", *lines])


def said(data):
    return " ".join(data.notes)


@pytest.mark.parametrize(
    "names",
    [
        "1.9.0 2.0.0-rc1 2.0.0",
        "v2.0.0-beta.2 v2.0.0-rc.2 v2.0.0-rc.10 v2.0",
        "1.9 2.0.dev1 2.0a1 2.0b1 2.0rc1",
        "1.9+f3 1.10+a1",
        "1.9 2.0 2.0-hotfix",
        "build-9 build-10",
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_releases_are_ordered_whichever_comes_first(names, direction):
    rows = names.split()[::direction]
    data = load({"version": rows, "hours": [9] * len(rows), "FC": [1] * len(rows)})
    assert list(data.fleet.by_version) == names.split()


@pytest.mark.parametrize("names", ["2.0 1.9 legacy", "2.0-x 1.9 2.0-y"])
def test_releases_in_no_clear_order_are_refused_until_a_column_gives_it(names):
    table = {"version": names.split(), "test hours": [9, 9, 9], "FC": [1, 2, 1]}
    with pytest.raises(InputError, match=r"newest.*--times"):
        load(table)
    data = load(table | {"n": [3, 2, 1]}, columns={"times": "n", "exposure": "test hours"})
    assert list(data.fleet.by_version) == names.split()[::-1]


def test_hashes_are_taken_as_listed():
    names = ["93fa1c2", "12bc0de", "a41b2c3"]
    assert list(load({"version": names, "hours": [9] * 3, "FC": [1] * 3}).fleet.by_version) == names


def test_the_unit_of_bare_repair_times_is_asked_for_and_stated(read):
    table = f"start,downtime\n{at(1)},0.125\n{at(9)},0.25\n"
    with pytest.raises(InputError, match=r"Excel keeps durations in days.*--unit d"):
        read(table, **WINDOW)
    assert "was read in h. Excel" in said(read(table, unit="h", **WINDOW))
    assert read(table.replace("downtime", "downtime [d]"), **WINDOW).repairs.tolist() == [3, 6]
    assert "mttr has no unit, and was read in min" in said(read("t_min,mttr\n5,1", unit="h"))
    assert "was read in h" in said(read("t_h,FC,mttr\n5,2,1\n10,1,1"))


@pytest.mark.parametrize("cells", [["30", "2 days"], ["0:30:00", "2880"]])
def test_a_cell_may_have_another_unit_than_its_header(cells):
    assert load({"t_h": [1, 9], "downtime [min]": cells}).repairs.tolist() == approx([0.5, 48])


@settings(max_examples=60, derandomize=True)
@given(st.lists(st.tuples(st.integers(-20, 120), st.integers(1, 30)), max_size=8))
def test_the_down_time_is_the_hours_of_the_window_with_any_outage(read, drawn):
    rows = [(50, 51)] + [(start, start + length) for start, length in drawn if start != 100]
    down = {hour for start, end in rows for hour in range(start, end) if 0 <= hour < 100}
    data = read(outages(*rows), **WINDOW)
    assert observe(data).down_time == approx(len(down))
    assert data.n == sum(1 for start, end in rows if end > 0 and start < 100)


def test_overlaps_count_once_in_the_fleet_and_once_on_each_host(read):
    table = outages((10, 14, "a"), (11, 15, "b"), (12, 16, "a"), more=",host")
    whole = read(table, **WINDOW)
    assert observe(whole).down_time == approx(6)
    assert "all hosts up at once. For one host, give --hosts" in whole.notes[0]
    assert "2 outages began during another" in said(whole)
    each = observe(read(table, columns={"hosts": "host"}, **WINDOW))
    assert (each.down_time, each.up_time) == approx((10, 190))
    assert read(outages((10, 14), (11, 15)), fleet_size=2, **WINDOW).repairs.tolist() == [4, 4]


def test_outages_that_only_share_a_day_are_added_up(read):
    data = read("date,downtime_h\n2026-03-02,2\n2026-03-02,3\n", start="2026-03-01", end=99)
    assert data.repairs.tolist() == [2, 3]
    assert "added up" in said(data)


def test_repeated_rows_count_once_only_with_an_id(read):
    rows = [(1, 2, "A"), (1, 2, "A"), (1, 2, "B"), (5, 6, ""), (5, 6, "")]
    data = read(outages(*rows, more=",id"), **WINDOW)
    assert data.times.tolist() == [1, 1, 5, 5]
    assert "same id: 1 row (3)" in said(data) and "all columns used: 1 row (6)" in said(data)


def test_dates_choose_a_window(read):
    states = [(-9, "Down"), (-8, "Up"), (-5, "Down"), (3, "Up"), (98, "Down"), (105, "Up")]
    rows = [f"{at(hour)},{state}" for hour, state in [*states, (110, "Down")]]
    data = read("\n".join(["time,status", *rows]), **WINDOW)
    assert (data.times.tolist(), data.repairs.tolist(), data.open_outages) == ([0, 98], [3, 2], 1)
    assert "before --start: 1 row (2)" in said(data) and "after --end: 1 row (8)" in said(data)
    assert read(outages((-9, -8), (110, 111)), **WINDOW).n == 0


@pytest.mark.parametrize("row", [(-9, -8), (110, 111)])
def test_a_window_beside_all_rows_is_no_clean_run(read, row):
    with pytest.raises(InputError, match="every row lies outside"):
        read(outages(row), **WINDOW)


@pytest.mark.parametrize(
    ("before", "start", "inside"), [("Feb 20", "03", "Mar"), ("Dec 20", "01", "Jan")]
)
def test_lines_without_a_year_may_begin_before_the_start(read, before, start, inside):
    log = f"{before} 01:00:00 job 1 crashed\n{inside} 02 01:00:00 job 2 crashed\n"
    assert read(log, start=f"2026-{start}-01").times.tolist() == [25]


@pytest.mark.parametrize(
    "table",
    [
        outages((30, 33), (10, 11), (20, 22)),
        "week,test_hours,failures,mttr_h\n3,9,1,3\n2,9,1,2\n1,9,1,1",
        "host,t_h,FC,mttr_h\na,1,1,1\na,2,0,\na,3,1,3\nb,1,0,\nb,2,1,2\nb,3,0,",
    ],
)
def test_repairs_are_in_the_order_of_the_failures(read, table):
    assert read(table).repairs.tolist() == [1, 2, 3]


@pytest.mark.parametrize("end", [timedelta(days=61), np.timedelta64(61, "D")])
def test_the_end_may_be_a_timedelta(tmp_path, end):
    assert load({"start": ["2026-03-02"]}, start=date(2026, 3, 1), end=end).end == 61 * 24
    log = write_log(tmp_path / "log.jsonl", weibull_fleet(1, [100], 300))
    assert load(log, "d", end=end).end == 61


def test_unhealthy_spells_are_named_and_can_be_chosen(read):
    events = [
        (1, "health_status: unhealthy", {}),
        (3, "health_status: healthy", {}),
        (10, "health_status: unhealthy", {}),
        (14, "die", {"exitCode": "1"}),
        (15, "start", {}),
    ]
    log = "\n".join(docker_lines(events))
    deaths = read(log, **WINDOW)
    assert deaths.repairs.tolist() == [1] and "unhealthy: 'web' (2)" in said(deaths)
    for where in ("action~unhealthy", ["event~failed", "event=unhealthy"]):
        spells = read(log, where=where, **WINDOW)
        assert (spells.times.tolist(), spells.repairs.tolist()) == ([1, 10], [2, 5])


@pytest.mark.parametrize(
    ("label", "task"), [("com.docker.swarm.service.name", "t"), ("a", "t" * 24)]
)
def test_a_swarm_task_is_repaired_by_the_next_in_its_slot(read, label, task):
    events = [(1, "die", 1), (2, "destroy", 1), (3, "start", 2), (4, "start", 1)]
    log = "\n".join(
        f"{at(hour).isoformat()} container {action} {hour} "
        f"(exitCode=1, {label}=shop, name=shop.{slot}.{task}{hour})"
        for hour, action, slot in events
    )
    data = read(log, **WINDOW)
    assert (data.repairs.tolist(), data.open_outages) == ([3], 0)


def test_an_older_journal_says_why_it_has_no_repair_times(read):
    messages = ["app.service: Failed with result 'signal'.", "Started My App.", "Started Backup."]
    lines = [f"{at(n).isoformat()} box systemd[1]: {text}" for n, text in enumerate(messages, 1)]
    data = read("\n".join(lines), start=START)
    assert not len(data.repairs)
    assert "No repair time is known" in said(data) and "-o json" in said(data)
    with_name = [*lines, f"{at(5).isoformat()} box systemd[1]: Started app.service - My App."]
    del with_name[1]
    assert read("\n".join(with_name), start=START).repairs.tolist() == [4]
