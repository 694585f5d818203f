"""Tables as trackers, monitors and spreadsheets export them."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.support import real_data, vsmgw
from vsmgw.analysis import load
from vsmgw.errors import InputError

MARCH = {"start": "2026-03-01", "end": "2026-03-03"}
TRACKER = (
    "Summary,Issue Type,Created,Resolved,Description\n"
    '"No start, no end",Bug,02/Mar/26 6:00 AM,,"From start to end:\n1. Log in\n2. Wait"\n'
    "#7 is back,Bug,01/Mar/26 2:00 AM,02/Mar/26 1:00 PM,\n"
    "Dark mode,Story,01/Mar/26 1:00 AM,,\n"
)
MONITOR = (
    "Event,Monitor,Date-Time,Reason,Duration,Duration (in mins.)\n"
    'Up,shop,2026-03-02 07:30:00,OK,"16 hrs, 30 mins",990\n'
    'Down,shop,2026-03-02 06:00:00,Timeout,"1 hrs, 30 mins",90\n'
    'Up,shop,2026-03-01 02:30:00,OK,"27 hrs, 30 mins",1650\n'
    'Down,shop,2026-03-01 02:00:00,Refused,"0 hrs, 30 mins",30\n'
    'Started,shop,2026-03-01 00:00:00,Started,"2 hrs, 0 mins",120\n'
)


def notes(data):
    return " ".join(data.notes)


def test_a_tracker_export(read):
    data = read(TRACKER, where="issue type=bug", **MARCH)
    assert (data.times.tolist(), data.repairs.tolist()) == ([2, 30], [])
    assert "Created for the time" in notes(data)
    assert "Not used: Summary, Resolved, Description" in notes(data)
    assert "left out 1 row: 'Story' (1)" in notes(data)
    assert "whatever its Issue Type: 'Bug' (2), 'Story' (1)" in notes(read(TRACKER, **MARCH))


def test_a_text_column_in_front_and_no_known_name(read):
    data = read("What,When\nSlow start,01/Mar/26 2:00 AM\n", columns={"times": 2}, **MARCH)
    assert data.times.tolist() == [2]


def test_comments_are_left_out_and_named(read):
    data = read("title,date\n# see the wiki, page 4\n#41,2026-03-01\n#4 again,2026-03-02", **MARCH)
    assert data.n == 2
    assert "Left out as comments: 1 row (2)" in notes(data)
    assert read("time,note\n1,a\n# 2,b\n3,c").n == 2


@pytest.mark.parametrize(
    ("where", "times"),
    [
        (["summary~BACK"], [2]),
        (["summary!~back"], [1, 30]),
        (["issue type!=story"], [2, 30]),
        (["issue type=story", "issue type=bug"], [1, 2, 30]),
        (["2=bug", "summary~start"], [30]),
    ],
)
def test_filters(read, where, times):
    assert read(TRACKER, where=where, **MARCH).times.tolist() == times


def test_filters_keep_the_time_between_failures_and_of_other_intervals(read):
    assert read("gap,part\n1,a\n2,b\n4,a\n", where="part=a").times.tolist() == [1, 7]
    weeks = read("week,cumulative,rig\n1,4,a\n2,9,b\n3,11,a\n", where="rig=a")
    assert (weeks.times.tolist(), weeks.counts.tolist()) == ([1, 2], [4, 2])
    long = read("week,severity,count\n1,low,4\n1,high,1\n3,high,2\n", where="severity=high")
    assert (long.times.tolist(), long.counts.tolist()) == ([1, 3], [1, 2])


@pytest.mark.parametrize(
    "content",
    [
        MONITOR,
        "time,x\n2026-03-01 02:00,Start\n2026-03-01 02:30,End\n"
        "2026-03-02 06:00,Start\n2026-03-02 07:30,End\n",
        "time,status\n2026-03-01 02:00,down\n2026-03-01 02:15,down\n2026-03-01 02:30,up\n"
        "2026-03-01 03:00,up\n2026-03-02 06:00,down\n2026-03-02 07:30,up\n",
        "Date,Time,Downtime\n01.03.2026,02:00,30 min\n02.03.2026,06:00,1 h 30 min\n",
        "Date,Start,End\n2026-03-01,02:00,02:30\n2026-03-02,6:00 AM,7:30 AM\n",
        "Start date,Start time,End date,End time\n"
        "2026-03-01,02:00,2026-03-01,02:30\n2026-03-02,06:00,2026-03-02,07:30\n",
        "date,downtime\n,[min]\n2026-03-01 02:00,30\n2026-03-02 06:00,90\n",
        "| start | end | mttr |\n|---|---|---|\n| 2026-03-01 02:00 | 2026-03-01 02:30 | |\n"
        "| 2026-03-02 06:00 | 2026-03-02 07:30 | |\n",
        "date,downtime,unit\n2026-03-01 02:00,30,min\n2026-03-02 06:00,1.5,h\n",
        "date,downtime (h:mm)\n2026-03-01 02:00,0:30\n2026-03-02 06:00,1:30\n",
        "start,end,downtime\n2026-03-01 02:00,2026-03-01 02:30,30\n"
        "2026-03-02 06:00,2026-03-02 07:30,90\n",
        "start,end,downtime\n2026-03-01 02:00,2026-03-01 02:30,0:30\n"
        "2026-03-02 06:00,2026-03-02 07:30,1:30\n",
        "start,end\n46082.0833333333,46082.1041666667\n46083.25,46083.3125\n",
    ],
)
def test_spellings_of_two_outages(read, content):
    data = read(content, unit="h", **MARCH)
    assert (data.times.tolist(), sorted(data.repairs), data.end) == ([2, 30], [0.5, 1.5], 48)
    assert (data.includes_down_time, data.open_outages) == (True, 0)


def test_an_end_column_beside_a_chosen_time(read):
    rows = "\n2026-03-01 02:00,2026-03-01 02:30"
    assert read("a,end" + rows, columns={"times": "a"}, **MARCH).repairs.tolist() == [0.5]
    assert read("a,b" + rows, columns={"times": 1, "repairs": 2}, **MARCH).repairs.tolist() == [0.5]
    assert read("date,start,end\n2026-03-01,23:00,01:00", **MARCH).repairs.tolist() == [2]


@pytest.mark.parametrize("where", ["Reason=Timeout", "Reason!=Refused"])
def test_a_filter_on_failures_keeps_their_recoveries(read, where):
    data = read(MONITOR, where=where, **MARCH)
    assert (data.times.tolist(), data.repairs.tolist()) == ([30], [1.5])


def test_a_monitor_is_observed_from_its_first_row_to_its_last(read):
    data = read(MONITOR)
    assert (data.times.tolist(), data.end) == ([2, 30], 31.5)
    assert "Not counted: 'Up' (2), 'Started' (1)" in notes(data)


def test_resolved_tickets_are_failures_and_no_recoveries(read):
    rows = [f"2026-03-01 0{hour}:00,resolved" for hour in range(4)]
    assert read("\n".join(["date,status", *rows, "2026-03-02,triggered"]), **MARCH).n == 5


def test_outages_may_overlap(read):
    rows = "time,event,id\n1,Start,a\n2,Start,b\n3,End,a\n7,End,b\n"
    assert read(rows).repairs.tolist() == [2, 4]
    assert read(rows, fleet_size=2).repairs.tolist() == [2, 5]
    assert read(rows.replace("id", "x"), where="x~").repairs.tolist() == [6, 0]


def test_each_failed_test_counts(read):
    assert read("time,result\n1,fail\n2,fail\n3,pass\n", where="result=fail").times.tolist() == [
        1,
        2,
    ]


@pytest.mark.parametrize(
    "content",
    [
        "start,end\n2026-03-01 02:00,2026-03-01 03:00\n2026-03-02 06:00,\n",
        "start,end\n2026-03-02 06:00,ongoing\n2026-03-01 02:00,2026-03-01 03:00\n",
        "time,event\n2026-03-01 02:00,Down\n2026-03-01 03:00,Up\n2026-03-02 06:00,Down\n",
    ],
)
def test_an_open_outage_counts_with_its_length_so_far(read, content):
    data = read(content, **MARCH)
    assert (sorted(data.repairs), data.open_outages) == ([1, 18], 1)
    assert read(content).open_outages == 1


def test_an_empty_end_in_an_earlier_row_is_only_unknown(read):
    data = read("start,end\n2026-03-01 02:00,\n2026-03-02 06:00,2026-03-02 07:00\n", **MARCH)
    assert (data.repairs.tolist(), data.open_outages) == ([1], 0)


@pytest.mark.parametrize(
    "cell",
    [
        *("0 days 01:12:00", "1:12:00", "72 min", "PT1H12M", "1h12m", "1 hrs, 12 mins", "1,2 h"),
        *("1 Std. 12 Min.", "1 hour and 12 minutes", "4320s", "1:12 h", "0.01:12:00"),
    ],
)
def test_lengths_with_their_units(read, cell):
    data = read(f"time_h\tmttr\n1\t0\n2\t{cell}\n")
    assert data.repairs.tolist() == approx([0, 1.2])


@settings(max_examples=40)
@given(st.integers(1, 10**7), st.sampled_from([str, pd.Timedelta, "iso"]))
def test_any_length_as_python_and_pandas_write_it(read, seconds, write):
    length = timedelta(seconds=seconds)
    cell = pd.Timedelta(length).isoformat() if write == "iso" else write(length)
    assert read(f"time_s\tmttr\n1\t{cell}\n").repairs.tolist() == [seconds]


@pytest.mark.parametrize(
    "cell",
    [
        *(
            "2. März 2026 06:00 Uhr",
            "02/Mrz/26 6:00 AM",
            "2 mars 2026 à 06:00",
            "2 mrt. 2026 06:00",
        ),
        *("2 de marzo de 2026, 6:00 a. m.", "Mon, 02 Mar 2026 06:00:00", "March 2nd, 2026 at 6:00"),
        *("lundi 2 mars 2026 06:00", "Mar 2, 2026 6:00 AM", "46083.25"),
    ],
)
def test_dates_in_five_languages(read, cell):
    assert read(f"date\tnote\n{cell}\tx\n", **MARCH).times.tolist() == [30]


@pytest.mark.parametrize(
    "names",
    [
        "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
        "ene feb mar abr may jun jul ago sept oct nov dic",
    ],
)
def test_every_month(read, names):
    rows = [f"01/{name}/26" for name in names.split()]
    data = read("\n".join(["date", *rows]), start="2026-01-01", unit="d")
    days = [(datetime(2026, month, 1) - datetime(2026, 1, 1)).days for month in range(1, 13)]
    assert data.times.tolist() == days


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (TRACKER, {"where": "issue type=Bgu"}, "in no row Issue Type is 'Bgu': it has 'Bug' "),
        (TRACKER, {"where": "issue type!=Stroy"}, "in no row Issue Type is 'Stroy'"),
        (TRACKER, {"where": ["2=story", "summary~back"]}, "no row passes all"),
        (TRACKER, {"where": "bug"}, "must be COLUMN=VALUE"),
        (TRACKER, {"where": "tipe=bug"}, "no column 'tipe'"),
        ("time,status\n1,Down\n2,Degraded\n3,Up\n", {}, "'Degraded' .* --where"),
        ("time,status\n1,Timeout\n2,OK\n", {}, "'Timeout' .* --where"),
        ("time,status\n1,Down\n2,Erreichbar\n", {}, "'Erreichbar' .* --where"),
        ("time,up\n1,false\n2,true\n", {}, "up has .* --where"),
        ("time,event\n1,stop\n2,start\n", {}, "event has .* --where"),
        ("time,text\n1,shop is DOWN\n2,shop is UP\n", {}, "text has .* --where"),
        ("time,status\n1,ok\n2,ok\n", {}, "'ok' .* --where"),
        ("time,mttr,unit\n1,5,min\n2,1,h\n", {}, "unit holds units of time"),
        ("time_h,mttr\n1,0:15\n", {}, "hours:minutes or minutes:seconds"),
        ("time_h,mttr\n1,P1M\n", {}, "row 2: mttr is 'P1M'"),
        ("time_h,mttr\n1,5 min\n2,7\n", {}, "row 3: mttr is '7', but must be a length"),
        ("date\n01/jui/26\n02/jan/26\n", {}, "row 2: date is '01/jui/26'"),
        (
            "start,end,downtime\n2026-03-01 02:00,2026-03-01 02:30,7\n",
            {"unit": "h", **MARCH},
            "fits its start and end in no unit",
        ),
    ],
)
def test_doubts_are_refused(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


def test_a_filter_settles_an_unknown_state(read):
    data = read("time,status\n1,Timeout\n2,OK\n", where="status=timeout")
    assert (data.times.tolist(), data.repairs.tolist()) == ([1], [1])


def test_data_frames():
    starts = np.array(["2026-03-01T02:00", "2026-03-02T06:00"], dtype="datetime64[ns]")
    lengths = np.array([30, "NaT"], dtype="timedelta64[m]").astype("timedelta64[ns]")
    columns = {"date": starts, "downtime": lengths}
    frame = pd.DataFrame(columns)

    class LikePolars:
        columns = ("date", "downtime")

        def __getitem__(self, name):
            return {"date": frame["date"].tolist(), "downtime": [timedelta(hours=0.5), None]}[name]

    for source in (frame, frame.set_index("date"), columns, LikePolars()):
        data = load(source, **MARCH)
        assert (data.times.tolist(), data.repairs.tolist()) == ([2, 30], [0.5])
    assert load({"time": pd.to_timedelta([90], "min")}).times.tolist() == [1.5]
    assert load({"week": [1, 2], "failures": [3.0, 0.0]}).counts.tolist() == [3, 0]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"time": [1, 2], "mttr": [1]}, "same length"),
        ({"time": 3}, "must be a sequence"),
        ({"time": [1, None], "x": ["a", "b"]}, "row 2: time is empty"),
        (pd.Series([1.0, 2.0]), "give paths, a data frame"),
    ],
)
def test_bad_frames(source, cause):
    with pytest.raises(InputError, match=cause):
        load(source)


@pytest.mark.slow
def test_the_reported_exports():
    folder = real_data("reported")
    cases = json.loads((folder / "expected.json").read_text())
    fits = [case for case in cases.values() if case["args"][0] == "fit"]
    assert fits
    for case in fits:
        result = json.loads(vsmgw(*case["args"], cwd=folder).stdout)
        result["mttr"] = (result["predictions"].get("mttr") or {}).get("value")
        for key, right in case["right"].items():
            assert result[key] == approx(right), (case["kind"], key)
