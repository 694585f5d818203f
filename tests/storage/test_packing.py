"""Results are stored short, and come back byte for byte."""

import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vsmgw.errors import InputError
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.tariffs import gap
from vsmgw.metering.times import format_time
from vsmgw.storage.packing import is_packed, pack, repacked, unpack

START_US = 1_800_000_000_000_000


def row(quarter, value, serial="A"):
    time = format_time(START_US + quarter * QUARTER_US)
    if value is None:
        return {"time": time, "status": "missing", "values": {}}
    values = {"1-0:1.8.0": {"value": str(value), "unit": "Wh"}}
    return {"time": time, "status": "ok", "values": values, "serial": serial}


def text_of(*meters, serial="A", gaps=0):
    """Each meter is a list of counters, with None for a missing one."""
    spans = [(START_US + n * QUARTER_US, START_US + (n + 1) * QUARTER_US) for n in range(gaps)]
    parts = [
        {
            "meter": f"m{number}",
            "readings": [row(quarter, value, serial) for quarter, value in enumerate(values)],
            "gaps": [gap(*span, "missing", 63) for span in spans],
        }
        for number, values in enumerate(meters)
    ]
    return msgspec.json.encode({"id": "x", "meters": parts}).decode()


def test_missing_quarter_hours_become_one_row_and_the_values_stay_readable():
    text = text_of([5, *[None] * 95], [None] * 96)
    packed = pack(text)
    first, second = json.loads(packed)["meters"]
    assert first["readings"] == [row(0, 5), {**row(1, None), "quarter_hours": 95}]
    assert second["readings"] == [{**row(0, None), "quarter_hours": 96}]
    assert unpack(packed) == text


def test_so_do_those_with_a_quality():
    text = text_of([None] * 96).replace("{}}", '{},"quality":"missing"}')
    (part,) = json.loads(pack(text))["meters"]
    assert part["readings"] == [{**row(0, None), "quality": "missing", "quarter_hours": 96}]
    assert unpack(pack(text)) == text


def test_a_nearly_complete_result_stays_as_it_was_signed():
    text = text_of([*range(90), *[None] * 6])
    assert pack(text) == text


def test_a_replaced_revision_keeps_only_what_differs():
    old = text_of([*range(40), 7, *range(41, 96)], gaps=50)
    new = text_of(range(96), gaps=49)
    packed = pack(old, new)
    (part,) = json.loads(packed)["meters"]
    assert [each.get("same_as") for each in part["readings"]] == [[0, 40], None, [41, 55]]
    assert len(part["gaps"]) == 2
    assert unpack(packed, new) == old
    with pytest.raises(ValueError, match="next revision"):
        unpack(packed)


_STRETCHES = st.lists(st.tuples(st.none() | st.integers(0, 2), st.integers(1, 40)), max_size=5)
_COUNTERS = _STRETCHES.map(lambda stretches: [v for v, count in stretches for _ in range(count)])
_AWKWARD_SERIALS = ["A", "}{", '"same_as":[0,1]}', json.dumps(row(0, None)), "ä\\"]


@settings(max_examples=60)
@given(st.lists(st.lists(_COUNTERS, max_size=2), max_size=4), st.sampled_from(_AWKWARD_SERIALS))
def test_any_revisions_come_back(revisions, serial):
    signed = {number: text_of(*each, serial=serial) for number, each in enumerate(revisions, 1)}
    stored = signed | {each.revision: each.new for each in repacked(signed)}
    assert repacked(stored) == []
    assert stored | {each.revision: each.new for each in repacked(stored, undo=True)} == signed


def test_a_text_that_only_looks_like_rows_is_left_alone():
    off_grid = text_of([None] * 96).replace(":15:00Z", ":16:00Z")
    no_date = text_of([None] * 96).replace("2027-01", "2027-13")
    with_stand_in = text_of([None] * 96, [None]).replace("{}}]", '{},"quarter_hours":2}]')
    for text in (off_grid, no_date, with_stand_in):
        assert not is_packed(pack(text))


def test_damage_takes_no_memory_and_a_newer_format_is_refused():
    packed = pack(text_of([None] * 96))
    with pytest.raises(ValueError, match="more rows"):
        unpack(packed.replace(":96}", ":999999999}"))
    with pytest.raises(InputError, match="version 2"):
        unpack(packed.replace('"packed":1', '"packed":2'))
