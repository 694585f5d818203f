"""The counters of other media than electricity, and meters that measure on another channel."""

from decimal import Decimal

import pytest

from tests.metering.test_plausibility import NOW_US, flags
from tests.metering.test_tariffs import LIMITS, PLAIN, ZONE, day_of
from vsmgw.metering import body, channels, consumption, series, tariffs, totals
from vsmgw.metering.history import History
from vsmgw.metering.lines import lines_of
from vsmgw.metering.periods import HOUR_US, QUARTER_US, SECOND_US
from vsmgw.metering.plausibility import Judge
from vsmgw.metering.series import IMPORTED, POWER, QuarterValue

MIDNIGHT_US = day_of(PLAIN).start_us
COUNTERS = [
    *(f"{code}=m3" for code in ("7-0:3.0.0", "7-0:3.1.0", "7-0:3.2.0", "8-0:1.0.0", "9-0:1.0.0")),
    *(
        f"{code}={unit}"
        for code in ("5-0:1.0.0", "6-0:1.0.0", "0-1:24.2.1")
        for unit in ("Wh", "J")
    ),
    "6-0:2.0.0=m3",
    "0-1:24.3.0=m3",
    "4-0:1.0.0=",
]


@pytest.mark.parametrize("column", COUNTERS)
def test_a_counter_of_any_medium_neither_drops_nor_jumps(column):
    found = flags(5000, 4000, 5001, 10**12, 5002, layout=column.encode() + b"|%b")
    assert found == [None, "counter_dropped", None, "counter_jumped", None]


@pytest.mark.parametrize("column", ["8-0:1.2.0=m3", "6-0:1.2.0=Wh", "7-0:3.0.0*1=m3", "4-0:1.2.0="])
def test_a_stored_value_is_no_counter(column):
    assert flags(5000, 4000, 10**12, layout=column.encode() + b"|%b") == [None] * 3
    assert not series.is_counter(column.partition("=")[0])


def test_a_heat_meter_may_count_whole_gigajoules():
    assert flags(5 * 10**9, 6 * 10**9, layout=b"6-0:1.0.0=J|%b") == [None, None]


@pytest.mark.parametrize("first", [0, 1])
def test_the_second_reading_confirms_an_allocator_s_new_year(first):
    layout = b"4-0:1.0.0=,4-0:1.2.0=|%b"
    numbers = ("990,0", f"{first},0", "1,990", "2,990")
    found = flags(*zip(range(0, 4 * 900, 900), numbers, strict=True), layout=layout)
    assert found == [None, "counter_dropped", "restarted", None]


def test_all_zero_is_a_fault_only_of_a_meter_that_has_counted():
    layout = b"8-0:1.0.0=m3,8-0:2.0.0=m3/h|%b"
    old, new = ('|{"serial":"A"}', '|{"serial":"B"}')
    found = flags(
        *(each + old for each in ("0,0", "0,0", "1.5,0", "0,0")), "0,0" + new, layout=layout
    )
    assert found == [None, None, None, "all_zero", "serial_changed"]


def test_a_meter_that_sends_every_few_hours_can_be_stuck():
    judge = Judge(500_000)
    history = History()
    stuck = []
    for place, number in enumerate((b"81.5", b"81.6", b"81700", b"81710")):
        time_us = NOW_US + place * 4 * HOUR_US
        if judge.examine(history, time_us, b"8-0:1.0.0=m3|" + number, time_us):
            history.note_flag(time_us, seen_us=time_us - 4 * HOUR_US)
        stuck.append(history.is_stuck(time_us))
    assert stuck == [False, False, False, True]


def quarter_values(text, numbers, every_us=QUARTER_US, first_us=MIDNIGHT_US):
    times_us = range(first_us, first_us + len(numbers) * every_us, every_us)
    return [
        QuarterValue(at, at, text.format(number).encode())
        for at, number in zip(times_us, numbers, strict=True)
    ]


def chart_by_hour(values, code):
    edges = consumption.hourly(consumption.edges("day", PLAIN, ZONE))
    return consumption.chart(values, edges, LIMITS, code)


def test_a_chart_of_heat_in_joules_has_no_electricity():
    values = quarter_values("6-0:1.0.0=J|{}", [10**7 * n for n in range(100, 109)])
    chart = chart_by_hour(values, "6-0:1.0.0")
    assert (chart["used"], chart["unit"], chart["imported_wh"]) == ("80000000", "J", None)
    assert [bar["used"] for bar in chart["bars"]] == ["40000000"] * 2 + [None] * 22


def test_a_leap_of_water_is_not_use():
    values = quarter_values("8-0:1.0.0=m3|{}", [1, 2, 3, 900, 901, 902])
    assert chart_by_hour(values, "8-0:1.0.0")["used"] == "4"


def test_distant_readings_are_gaps_and_those_across_midnight_are_not_in_the_total():
    first_us = MIDNIGHT_US - 2 * HOUR_US
    values = quarter_values("8-0:1.0.0=m3|{}", range(5, 12), 7 * HOUR_US, first_us)
    chart = chart_by_hour(values, "8-0:1.0.0")
    assert {bar["used"] for bar in chart["bars"]} == {None}
    assert (chart["used"], [gap["used"] for gap in chart["gaps"]]) == ("2", ["1"] * 4)


@pytest.mark.parametrize(
    ("layout", "imported"),
    [
        ("1-1:1.8.0=Wh|{0}", 7),
        ("1-1:1.8.1=Wh,1-1:1.8.2=Wh|{0},{0}", 14),
        ("1-0:1.8.0=Wh,1-1:1.8.0=Wh|{0},5", 7),
        ("1-0:2.8.0=Wh,1-1:1.8.0=Wh|{0},5", None),
        ("1-1:1.8.0=Wh,1-2:1.8.0=Wh|{0},5", None),
    ],
)
def test_only_a_meter_s_one_channel_stands_in_for_channel_0(layout, imported):
    line = lines_of(quarter_values(layout, [7]), [IMPORTED])[IMPORTED]
    assert [point.value for point in line] == ([imported] if imported else [])


def test_a_label_on_channel_0_does_not_make_it_the_meter_s():
    assert channels.stand_in(["1-0:0.0.9", "1-0:96.5.0", "1-1:1.7.0"]) == "1-1:"
    assert channels.stand_in(["1-2:1.8.0"]) is None


def sampled(*bodies):
    sampler = tariffs.Sampler([POWER], 1, exact_times=False)
    for second, data in enumerate(bodies):
        sampler.add(second * SECOND_US, body.unpack(0, data))
    return [row["values"][POWER]["value"] for row in sampler.readings()]


def test_samples_never_mix_channels():
    assert sampled(b"1-1:1.7.0=W,1-1:2.7.0=W|5,0", b"1-1:1.7.0=W,1-1:2.7.0=W|0,3") == ["5", "-3"]
    assert sampled(b"1-1:1.7.0=W|5", b"1-0:1.7.0=W|9", b"1-1:1.7.0=W|6") == ["9"]


def test_the_main_counters_of_a_p1_meter_with_sub_meters():
    data = b"1-0:1.8.1=Wh,1-0:1.8.2=Wh,0-1:24.2.1=m3,0-2:24.1.0=,0-2:24.2.1=m3|3,4,5,7,6"
    found = totals.totals_of([body.unpack(0, data)])
    assert [(each.medium.value, each.values[-1].value) for each in found] == [
        ("electricity", Decimal(7)),
        ("gas", Decimal(5)),
        ("water", Decimal(6)),
    ]
