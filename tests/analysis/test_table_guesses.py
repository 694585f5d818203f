"""No guess about a table drops failures, invents repair times or stretches the clock."""

import pytest

from vsmgw.errors import InputError

TWO_SITES = "time,status,site\n10,Down,a\n11,Down,b\n12,Up,b\n"
TWO_PARTS = "time,status,part\n1,Down,db\n2,Down,web\n4,Up,web\n9,Up,db\n"


def table(header, words, more=""):
    rows = [f"{10 * number},{word}{more}" for number, word in enumerate(words.split(), 1)]
    return "\n".join([header, *rows])


@pytest.mark.parametrize("name", ["restart_result", "action", "type"])
@pytest.mark.parametrize(
    "words", ["ok failed ok", "restart repair ok", "crash restart crash", "1 0 1", "ok ok ok"]
)
def test_a_row_with_its_own_repair_time_is_a_failure(read, name, words):
    data = read(table(f"time_h,{name},mttr_h", words, ",2"))
    assert (data.times.tolist(), data.repairs.tolist()) == ([10, 20, 30], [2, 2, 2])


@pytest.mark.parametrize(
    "content",
    [
        table("time,type", "crash other crash"),
        table("time,type", "hang other crash"),
        table("time,remedy", "restart failed restart"),
        "FN,time,result\n1,10,ok\n2,20,failed\n3,30,ok\n",
    ],
)
def test_kinds_of_failure_all_count(read, content):
    data = read(content)
    assert (data.n, data.repairs.tolist()) == (3, [])


@pytest.mark.parametrize(
    "content",
    [
        table("time,status", "crash restart crash"),
        table("time,status", "error warning fatal"),
        table("time,status", "success failed success"),
        table("time,status", "resolved firing firing"),
        table("time,status", "Down other Up"),
        table("time,status,mttr", "Down Up Down", ",2"),
        table("gap,status", "Down Up Down"),
        "FN,time,status\n1,10,Down\n2,20,Up\n3,30,Down\n",
        "time,status,mttr\n10,ok,0\n20,failed,2\n30,ok,\n",
    ],
)
def test_rows_in_doubt_are_refused_and_count_once_named(read, content):
    with pytest.raises(InputError, match="--where 'status=VALUE'"):
        read(content)
    assert read(content, where="status~").n == 3


def test_named_values_are_the_failures(read):
    results = table("time,result", "success failed success skipped")
    assert read(results, where=["result=success", "result=failed"]).times.tolist() == [10, 20, 30]
    crashes = read(table("time,type", "crash restart crash"), where="type=crash")
    assert (crashes.times.tolist(), crashes.repairs.tolist()) == ([10, 30], [])
    assert read(table("gap,status", "Down Up Down"), where="status=Down").times.tolist() == [10, 60]


@pytest.mark.parametrize("name", ["site", "host"])
@pytest.mark.parametrize("condition", ["=a", "!=b"])
def test_another_hosts_recovery_ends_no_outage(read, name, condition):
    data = read(TWO_SITES.replace("site", name), where=name + condition, end=100)
    assert (data.repairs.tolist(), data.open_outages) == ([90], 1)
    assert "2 hosts" not in " ".join(data.notes)


def test_a_filter_that_no_recovery_passes(read):
    content = "time,status,code\n1,Down,500\n2,Up,200\n5,Down,404\n9,Up,200\n"
    assert read(content, where="code=500").repairs.tolist() == [1]
    varied = content + "10,Up,204\n"
    with pytest.raises(InputError, match="would leave out every recovery"):
        read(varied, where="code=500")
    assert read(varied, where="code!=404").repairs.tolist() == [1]


@pytest.mark.parametrize("where", [(), ("part=db", "part=web")])
@pytest.mark.parametrize(
    "content", [TWO_PARTS, "time,status,part\n1,Down,db\n2,Up,web\n3,Down,web\n"]
)
def test_outages_of_different_parts_do_not_merge(read, content, where):
    with pytest.raises(InputError, match="--hosts 'part'"):
        read(content, where=where)


def test_a_flag_settles_whether_rows_are_one_outage(read):
    assert sorted(read(TWO_PARTS, columns={"hosts": "part"}).repairs) == [2, 8]
    assert read(TWO_PARTS, where="part~").repairs.tolist() == [3]


@pytest.mark.parametrize(("name", "end"), [("timestamp", None), ("failed_at", None), ("date", 7e4)])
def test_seconds_are_no_serial_dates(read, name, end):
    data = read(f"{name}\n31000\n50000\n70000\n", unit="s", end=end)
    assert (data.n, data.end) == (3, 70_000)


@pytest.mark.parametrize("row", ["# duplicate of 2,25", "#3,47", "# 3,47"])
def test_a_row_that_is_commented_out_is_named_and_no_failure(read, row):
    data = read(f"id,time_h\n1,10\n2,25\n{row}\n4,80\n")
    assert data.times.tolist() == [10, 25, 80]
    assert "Left out as comments: 1 row (4)." in data.notes


@pytest.mark.parametrize("name", ["date", "created"])
def test_resolved_is_a_repair_only_when_asked_for(read, name):
    content = f"{name},resolved\n2026-03-02,2026-03-04\n"
    assert read(content, start="2026-03-01").repairs.tolist() == []
    assert read(content, start="2026-03-01", columns={"repairs": 2}).repairs.tolist() == [48]


def test_servers_are_no_units_of_time(read):
    assert read("time_h,mttr,server\n1,2,d\n5,2,s\n").repairs.tolist() == [2, 2]
