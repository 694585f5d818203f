import io
from datetime import datetime, timedelta

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vsmgw.analysis import loading
from vsmgw.errors import InputError

TIMES = [1.5, 4, 1250.25]


def workbook(**sheets):
    book = openpyxl.Workbook()
    file = io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "FN,IF,FT\n1,1.5,1.5\n2,2.5,4\n3,1246.25,1250.25\n",
        "\ufeffTest run 7\r\n\r\nfn;if;ft\r\n1;1,5;1,5\r\n;;\r\n2;2,5;4\r\n3;1.246,25;1.250,25\r\n",
        "Time\n1,5\n4\n1250,25",
        "Time\tNote\r1.5\ta, b\r4\t\r1,250.25\t\r".encode("utf-16"),
        "sep=;\nZeit;Gerät\n1,5;ä\n4;ö\n1 250,25;ü\n".encode("cp1252"),
        'note,Time between failures\n"two\nlines",1.5\nx,2.5\ny,1246.25\nTotal,1250.25\n',
        "# rig 2\nFN  FT\n1   1.5\n2   4\n# pause\n3   1250.25\n",
        "time,id\n1.5,a\ntime,id\n4,b\n1250.25,c\nExported on Monday\n",
        pytest.param(
            workbook(Run=[["Title"], [], [None, "FT"], *([None, t] for t in TIMES)]), id="xlsx"
        ),
    ],
)
def test_spellings_of_one_table(read, content):
    data = read(content)
    assert (data.times.tolist(), data.counts, data.end) == (TIMES, None, TIMES[-1])


@pytest.mark.parametrize(
    "content",
    [
        "T,FC,CFC\n1,4,4\n3,0,4\n7,2,6\n",
        "Week,Failures\n1,4\n3,0\n7,2\n",
        "time,cumulative failures\n1,4\n3,4\n7,6\n",
        "interval length,count\n1,4\n2,0\n4,2\n",
        "start,end,failures\n10,11,4\n11,13,0\n13,17,2\n",
    ],
)
def test_uneven_counts(read, content):
    data = read(content)
    assert (data.times.tolist(), data.counts.tolist()) == ([1, 3, 7], [4, 0, 2])


@pytest.mark.parametrize(
    "rows",
    [
        "2026-01-02 06:00\n2026-01-13T18:00:00",
        "13.01.2026 18:00\n02.01.2026 06:00",
        "1/2/26 6:00 AM\n1/13/26 6:00 PM",
        "2 Jan 2026 06:00\nJanuary 13 2026 18:00",
    ],
)
def test_dates(read, rows):
    data = read("date\n" + rows, start="2026-01-01", end=datetime(2026, 1, 21))
    assert (data.times.tolist(), data.end, data.unit) == ([30, 306], 480, "h")


def test_without_a_start_the_first_date_starts_the_clock(read):
    data = read("start,end\n2026-03-29T01:00+01:00,2026-03-29T03:30+02:00\n2026-03-29T04:00Z,")
    assert (data.times.tolist(), data.repairs.tolist()) == ([4], [1.5])
    assert "not counted" in " ".join(data.notes)


def test_daily_counts(read):
    data = read("date,failures\n2026-01-01,3\n2026-01-02,1\n2026-01-05,2", unit="d")
    assert (data.times.tolist(), data.n) == ([1, 2, 5], 6)


def test_units_and_repairs(read):
    data = read("t_h,failures,MTTR (min)\n1,2,30\n2,0,n/a\n3,1,120", unit="min", end="1d")
    assert (data.times[0], data.end, data.repairs.tolist()) == (60, 1440, [30, 30, 120])
    assert read("time,failures,downtime\n1,2,3").repairs.tolist() == [1.5, 1.5]
    book = workbook(A=[["time [h]", "repair time"], [2, timedelta(minutes=90)]])
    assert read(book).repairs.tolist() == [1.5]


def test_flags_override(read):
    assert read("1\n2\n4", columns={"gaps": 1}).times.tolist() == [1, 3, 7]
    assert read("1,5\n2,5", columns={"times": 1}, decimal="comma").times.tolist() == [1.5, 2.5]
    assert read("FN,IF,FT\n1,1,5\n2,1,9", columns={"gaps": "if"}).times.tolist() == [1, 2]
    assert read("a,b\n1,3\n2,5", columns={"times": "a", "cumulative": 2}).n == 5
    assert read("t\n1700000010\n1700000020", start=1.7e9).times.tolist() == [10, 20]
    assert read(workbook(A=[["FT"], [1]], B=[["FT"], [2]]), sheet="b").end == 2
    assert read("date\n01/02/2026\n01/03/2026", date_order="mdy").end == 24
    assert read("time\n", end=50).n == 0


def test_rows_of_one_failure_are_exact_times(read):
    assert read("time,cumulative\n1,1\n3,2\n7,3\n20,4\n45,5").counts is None


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("3\n30\n113\n", {}, "--times 1 or --gaps 1"),
        ("hours\n3\n30\n", {}, "--times 1 or --gaps 1"),
        ("1,5\n2,5\n", {"columns": {"times": 1}}, "--decimal"),
        ("FN,IF,FT\n1,3,3\n\n2,30,34\n", {}, "row 4: IF is '30', but by FT it would be 31"),
        ("FN,FT\n1,3\n3,9\n", {}, "row 3: FN is '3'"),
        ("T,FC,CFC\n1,2,2\n2,1,4\n", {}, "row 3: CFC is '4', but FC adds up to 3"),
        ("gap\n3\n-1\n", {}, "row 3: gap is '-1', but must not be negative"),
        ("time\n3\n2\n", {}, "row 3: time is '2', which is before"),
        ("time\n3\n9\n", {"end": 5}, "row 3: the last failure, at 9, lies after the end"),
        ("time\n3\nnan\n9\n", {}, "row 3: time is 'nan'"),
        ("time,count\n1,1.5\n", {}, "row 2: count is '1.5', but must be a whole"),
        ("time,count\n1,1\n1,2\n", {}, "row 3: .* each interval must end after"),
        ("time,failures\n1,2\n2,5\n3,7\n4,8\n5,8\n", {}, "may be a running total"),
        ("time,mttr\n1,5,2\n2,5,1\n", {}, "row 2 has 3 cells"),
        ("time;x\n1.250;a\n", {}, "row 2: .* --decimal"),
        ('time,note\n1,"open\n2,b', {}, "row 2: a quotation mark is never closed"),
        ("date\n01/02/2026\n03/04/2026\n", {}, "row 2: .* --date-order"),
        ("date\n2026-01-01T00:00Z\n2026-01-02\n", {}, "row 3: .* time zone"),
        ("date,mttr\n2026-01-01,1\n2026-01-02,2\n", {}, "mttr has no unit"),
        ("timestamp\n1700000010\n1700000020\n", {}, "row 2: .* --start"),
        ("start,end,count\n0,1,1\n2,3,1\n", {}, "row 3: start is '2'"),
        ("time,ft\n1,2\n", {}, "choose one with --times"),
        ("time\n1\n", {"columns": {"gaps": "x"}}, "no column 'x', only time"),
        ("time\n1\n", {"kind": "slow"}, "filters apply only to failure logs"),
        ("time\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"\x7fELF\0\0", {}, "binary"),
        (b"PK\x03\x04broken", {}, "not a readable xlsx"),
        pytest.param(workbook(A=[["FT"], [1]], B=[["FT"], [2]]), {}, "--sheet: A, B", id="sheets"),
    ],
)
def test_errors_name_their_cause(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(loading, "MAX_BYTES", 8)
    with pytest.raises(InputError, match="larger than the limit"):
        read("time\n1\n2\n3\n")


NAMES = ["time", "IF", "FN", "failures", "CFC", "mttr_h", "start", "end", "date", "x", ""]
NAMES += ["host", "version", "week", "test hours", "event", "duration", "exposure", "downtime"]
CELLS = ["0", "1", "2", "7.5", "1,5", "-1", "1e99", "", "n/a", "2026-01-02", "1/2/26", "1:00:00"]
CELLS += ["Up", "Down", "0:15", "45 min", "2026-01-03 04:00", "#1", "h", "Total", "46000"]


@settings(max_examples=150)
@given(st.data(), st.integers(1, 3), st.sampled_from(",;\t "))
def test_any_table_gives_sound_data_or_one_line(read, draw, width, delimiter):
    def row(words):
        return st.lists(st.sampled_from(words), min_size=width, max_size=width)

    rows = [draw.draw(row(NAMES)), *draw.draw(st.lists(row(CELLS), max_size=3))]
    try:
        data = read("\n".join(map(delimiter.join, rows)))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(0 <= time <= data.end for time in data.times)
