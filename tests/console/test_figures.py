"""Curves, axes, numbers and the cache, without a site."""

import re
from datetime import date
from decimal import Decimal
from itertools import groupby
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.console import wording
from vsmgw.console.cache import Cached
from vsmgw.console.charts import TimeAxis, ValueAxis
from vsmgw.console.curve import SLOTS, curve_of
from vsmgw.console.days import Days, days_asked
from vsmgw.console.parameters import Parameters
from vsmgw.errors import VsmgwError
from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US, SECOND_US, Period
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import MAX_US, parse_time
from vsmgw.storage.inspection import Slot, StoredReading

ZONE = ZoneInfo("Europe/Berlin")
CODE = "1-0:1.8.0"
WEEK = Period(0, 7 * DAY_US)
DECIMALS = st.decimals(-(10**20), 10**20, allow_nan=False, places=3)


def plain(text):
    return " ".join(text.split())


def curve(times_us, silent_after_us=2 * HOUR_US, swaps_us=()):
    slots = []
    for _, group in groupby(times_us, lambda time_us: time_us * SLOTS // WEEK.end_us):
        readings = [StoredReading(each, f"{CODE}=Wh|{each}".encode()) for each in group]
        slots.append(Slot(readings[0], readings[-1]))
    return curve_of(slots, CODE, WEEK, silent_after_us, swaps=[Swap(at, {}, {}) for at in swaps_us])


@pytest.mark.parametrize("interval_us", [MINUTE_US, 15 * MINUTE_US, HOUR_US, DAY_US])
def test_a_meter_that_keeps_its_pace_has_no_gap(interval_us):
    times_us = range(interval_us // 3, WEEK.end_us, interval_us)
    found = curve(times_us, silent_after_us=2 * DAY_US)
    assert (len(found.lines), found.gaps) == (1, [])


def test_a_lost_reading_a_late_start_and_silence_are_gaps():
    found = curve([hour * HOUR_US for hour in range(24, 100) if hour != 50])
    gaps_h = [(start_us // HOUR_US, end_us // HOUR_US) for start_us, end_us in found.gaps]
    assert gaps_h == [(0, 24), (49, 51), (99, 168)]
    assert [len(line) for line in found.lines] == [26, 49]


def test_two_readings_days_apart_are_not_joined():
    assert [len(line) for line in curve([0, 5 * DAY_US]).lines] == [1, 1]
    assert curve([]).gaps == [WEEK]


def test_a_swap_parts_the_line():
    found = curve(range(0, WEEK.end_us, HOUR_US), swaps_us=[-DAY_US, 10 * HOUR_US])
    assert [len(line) for line in found.lines] == [10, 158]


@given(st.lists(DECIMALS, min_size=1, max_size=3))
def test_every_value_lies_on_its_axis(values):
    axis = ValueAxis(values)
    assert all(0 <= axis.y(value) <= 100 for value in values)
    assert 2 <= len(set(axis.labels)) == len(axis.labels) <= 7


def test_the_hours_on_an_axis_are_local_across_a_clock_change():
    day = date(2025, 10, 26)
    ticks = TimeAxis(Days(day, day).period(ZONE), ZONE).ticks
    assert ticks == [(28, "06:00"), (52, "12:00"), (76, "18:00")]


@given(DECIMALS)
def test_a_number_is_exact_and_never_looks_like_thousands(value):
    text = wording.number(value)
    assert Decimal("".join(text.split())) == value
    assert "," not in text and not re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)


def test_quantities_shares_and_lengths():
    assert plain(wording.quantity(Decimal("12345678.9"), "Wh")) == "12 345.6789 kWh"
    assert plain(wording.quantity(Decimal("1743"), "Wh")) == "1.7430 kWh"
    assert plain(wording.quantity(Decimal("20000000000"), "J")) == "20 GJ"
    assert plain(wording.quantity(Decimal("7"), None)) == "7"
    assert plain(wording.percent(0.9999999)) == "99.9999 %"
    assert plain(wording.percent(0.29, 1)) == "29.0 %"
    lengths_us = (0, 300, 2_300_000, 9_999_999, 95 * SECOND_US, DAY_US + MINUTE_US)
    assert [plain(wording.duration(each)) for each in lengths_us] == [
        "0 s",
        "under 0.01 s",
        "2.3 s",
        "10 s",
        "1 min 35 s",
        "1 d",
    ]


def test_a_time_that_the_clocks_show_twice_has_its_offset():
    text = "from 2025-10-26T00:30:00Z, 2025-10-26T01:30:00.5Z and 2025-10-26T02:30:00Z"
    assert wording.with_local_times(text, ZONE) == (
        "from 2025-10-26 02:30:00+02:00, 2025-10-26 02:30:00+01:00 and 2025-10-26 03:30:00"
    )
    assert parse_time(wording.local_time(MAX_US, ZONE)) == MAX_US


@pytest.mark.parametrize(
    ("last_read", "days"),
    [
        (None, Days(date(2026, 3, 25), date(2026, 3, 31))),
        (date(2026, 3, 10), Days(date(2026, 3, 2), date(2026, 3, 31))),
        (date(2020, 1, 7), Days(date(2020, 1, 1), date(2020, 1, 7))),
    ],
)
def test_the_first_range_shows_the_last_reading(last_read, days):
    assert days_asked(Parameters({}), date(2026, 3, 31), last_read) == days


def test_the_cache_keeps_an_answer_or_a_failure_for_a_while():
    now_s = 0
    cached = Cached(10, lambda: now_s)
    answers = iter(range(9))

    def fail():
        raise VsmgwError(f"failure {next(answers)}")

    assert [cached.get(lambda: next(answers)).value for _ in range(2)] == [0, 0]
    assert cached.get(lambda: next(answers), basis="another registry").value == 1
    now_s = 10
    for _ in range(2):
        with pytest.raises(VsmgwError, match="failure 2"):
            cached.get(fail, basis="another registry")


@pytest.mark.parametrize(("serial", "drawn"), [("A", [0, 1]), ("B", [2, 3]), ("C", [])])
def test_the_curve_goes_by_the_serial_that_is_expected_today(serial, drawn):
    extras = ['{"serial":"A"}'] * 2 + ['{"serial":"B","status":"wrong_serial"}'] * 2
    readings = [
        StoredReading(n * HOUR_US, f"{CODE}=Wh|{n}|{each}".encode())
        for n, each in enumerate(extras)
    ]
    found = curve_of([Slot(each, each) for each in readings], CODE, WEEK, DAY_US, serial)
    assert [value for line in found.lines for _, value in line] == drawn
    assert len(found.flagged_us) == 4 - len(drawn)
