"""A row of CSV says what its figure lacks."""

import json

from vsmgw.metering.result_rows import ResultFilter, rows_of

START = "2026-01-14T00:00:00Z"
MIDDLE = "2026-01-14T00:15:00Z"
END = "2026-01-14T00:30:00Z"
CODE = "1-0:1.8.0"


def cells(taf, part, *columns):
    head = {"gateway": "g", "profile": "p", "taf": taf, "revision": 1, "from": START, "to": END}
    text = json.dumps({**head, "meters": [{"meter": "m", **part}]})
    rows = rows_of(text, ResultFilter(), late=False)
    return [tuple(row.get(column) for column in columns) for row in rows]


def reading(time, status="ok", **more):
    return {"time": time, "status": status, "values": {CODE: {"value": "5", "unit": "Wh", **more}}}


def counter(gaps, **more):
    registers = {"0": "9", "1": "0", "63": "9"}
    return {"counters": {CODE: {"unit": "Wh", "registers": registers, "gaps": gaps, **more}}}


def test_a_break_is_beside_the_counter_that_follows_it():
    gaps = [{"from": START, "to": MIDDLE, "cause": "meter_changed", "obis": CODE}]
    load = {"readings": [reading(MIDDLE), reading(END)], "gaps": gaps}
    assert cells(7, load, "time", "gap") == [(MIDDLE, "meter_changed"), (END, "")]
    assert cells(1, {"readings": [reading(END)], "gaps": gaps}, "gap") == [("meter_changed",)]


def test_an_estimate_is_not_ok():
    readings = [
        reading(MIDDLE, "interpolated", quality="interpolated"),
        reading(END, quality="measured"),
    ]
    assert cells(7, {"readings": readings}, "status") == [("interpolated",), ("ok",)]
    quality = {"0": "interpolated", "1": "missing", "63": "incomplete"}
    assert cells(2, counter([], quality=quality), "value", "status") == [
        ("9", "interpolated"),
        (None, "missing"),
        ("9", "incomplete"),
    ]


def test_a_register_is_incomplete_if_energy_is_unassigned_or_unknown():
    gap = {"from": START, "to": END, "cause": "missing"}
    unassigned = counter([{**gap, "register": 63}])
    assert cells(2, unassigned, "status") == [("ok",), ("incomplete",), ("ok",)]
    unknown = counter([{**gap, "register": None}])
    assert set(cells(2, unknown, "status", "gap")) == {("incomplete", "missing")}
