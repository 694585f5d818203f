"""Breaks, swaps, serial numbers and each kind of counter. True use is 9,600 Wh a day."""

from decimal import Decimal

import pytest

from tests.consumption.helpers import EXPORT, IMPORT, Flat, at, reading, steady, steady_wh, use_of
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US, QUARTER_US, SECOND_US
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap

START_US = at("2026-01-10")
DAYS = ("2026-01-10", "2026-01-12")
WHOLE = (9600, "measured")
TEN_US = at("2026-01-10T10:00")
GAS = "0-1:24.2.1"


def times_us(every_s=900, days=2):
    return range(START_US, START_US + days * DAY_US + 1, every_s * SECOND_US)


def wh(value):
    return Value(Decimal(value), "Wh")


def m3(value, time_us=None):
    return Value(Decimal(value), "m3", time_us)


def by_code(flat, start="2026-01-10", end="2026-01-11"):
    rows = flat.rows(start, end)
    assert len({row["obis"] for row in rows}) == len(rows)
    return {row["obis"]: use_of(row) for row in rows}


# What the meter shows, by its true value and the hours since ten o'clock; and the first day's use.
GLITCHES = {
    "a bad first reading": (lambda true, h: true if h > -10 else 123, (9300, "incomplete")),
    "kWh sent as Wh": (lambda true, h: true / 1000 if 0 <= h < 0.75 else true, WHOLE),
    "hours of Wh sent as kWh": (lambda true, h: true * 1000 if 0 <= h < 5 else true, WHOLE),
    "a spike within reach": (lambda true, h: true + 8000 if h == 0 else true, WHOLE),
    "two jumps in a row": (
        lambda true, h: true + 50_000 * ((h >= 0) + (h >= 0.25)),
        (9400, "incomplete"),
    ),
    "a dip of three hours": (
        lambda true, h: true - 16_000 if 0 <= h < 3 else true,
        (9200, "incomplete"),
    ),
    "a used meter": (lambda true, h: true + 30_000_000 if h >= 0 else true, (9300, "incomplete")),
    "a reset": (lambda true, h: int(400 * h) + 1 if h >= 0 else true, (9300, "incomplete")),
    "a jump that is taken back hours later": (
        lambda true, h: true + 90_000 if 0 <= h < 6 else true,
        (9200, "incomplete"),
    ),
}


@pytest.mark.parametrize("case", GLITCHES)
def test_a_step_that_no_household_could_have_used_is_not_billed(site, case):
    shown, first_day = GLITCHES[case]
    readings = [
        reading(time_us, {IMPORT: shown(steady_wh(time_us), (time_us - TEN_US) / HOUR_US)})
        for time_us in times_us()
    ]
    assert Flat(site, readings).uses(*DAYS) == [first_day, WHOLE]


@pytest.mark.parametrize("minute", [1, 7, 14])
def test_a_jump_that_only_frequent_readings_show_is_not_billed(site, minute):
    jump_us = TEN_US + minute * MINUTE_US
    readings = [
        reading(time_us, {IMPORT: steady_wh(time_us) + (12_000 if time_us >= jump_us else 0)})
        for time_us in times_us(60)
    ]
    first_day, second_day = Flat(site, readings).rows(*DAYS)
    value, quality = use_of(first_day)
    # The gateway believes the new level after 15 minutes.
    assert (round(value), quality) == (round(9600 - 16 * 400 / 60), "incomplete")
    assert first_day["note"] == (
        f"the counter breaks before 2026-01-10 10:{15 + minute}, readings flagged counter_jumped"
    )
    assert use_of(second_day) == WHOLE


def test_a_frame_stamped_days_ahead_is_left_out(site):
    readings = steady("2026-01-05", "2026-01-12")
    readings[40].time_us += 5 * DAY_US + 97 * SECOND_US
    assert Flat(site, readings).uses(*DAYS) == [WHOLE, WHOLE]


def test_an_import_that_stands_at_zero_is_unknown(site):
    readings = [reading(time_us, {IMPORT: 0}) for time_us in times_us()]
    assert Flat(site, readings).uses(*DAYS) == [(None, "missing")] * 2


def test_a_flagged_counter_spoils_no_other(site):
    readings = [
        reading(time_us, {IMPORT: steady_wh(time_us), EXPORT: 3 if time_us < TEN_US else 0})
        for time_us in times_us()
    ]
    assert by_code(Flat(site, readings)) == {IMPORT: WHOLE, EXPORT: (0, "incomplete")}


@pytest.mark.parametrize("channel", [0, 1])
@pytest.mark.parametrize("apart_us", [0, 20_000])
def test_registers_add_up_to_the_total_that_a_meter_does_not_send(site, channel, apart_us):
    readings = []
    for n, time_us in enumerate(
        range(START_US - 400 * SECOND_US, START_US + 2 * DAY_US, QUARTER_US)
    ):
        high = {f"1-{channel}:1.8.1": 5000 + 7 * n}
        low = {f"1-{channel}:1.8.2": 7000 + 11 * n}
        if apart_us:
            readings += [reading(time_us, high), reading(time_us + apart_us, low)]
        else:
            readings.append(reading(time_us, high | low))
    flat = Flat(site, readings)
    assert by_code(flat) == {
        IMPORT: (18 * 96, "interpolated"),
        "1-0:1.8.1": (7 * 96, "interpolated"),
        "1-0:1.8.2": (11 * 96, "interpolated"),
    }


def test_a_register_that_is_no_longer_sent_does_not_halve_the_total(site):
    both = [
        reading(time_us - 9 * DAY_US, {"1-0:1.8.1": 5000 + n, "1-0:1.8.2": 7000 + n})
        for n, time_us in enumerate(times_us())
    ]
    one = [reading(each, {"1-0:1.8.1": 6000 + 50 * n}) for n, each in enumerate(times_us())]
    assert by_code(Flat(site, both + one)) == {
        IMPORT: (None, "missing"),
        "1-0:1.8.1": (4800, "measured"),
        "1-0:1.8.2": (None, "missing"),
    }


def test_hourly_counters_between_frequent_lists_without_any(site):
    power = {"1-0:1.7.0": Value(Decimal(400), "W")}
    readings = [
        reading(time_us + 10 * SECOND_US, power | ({} if time_us % HOUR_US else {IMPORT: n + 1}))
        for n, time_us in enumerate(range(START_US - HOUR_US, START_US + 25 * HOUR_US, MINUTE_US))
    ]
    assert by_code(Flat(site, readings)) == {IMPORT: (1440, "interpolated")}


def p1_readings(every_s, gas_id=lambda hour: "G1"):
    """The gas meter is read on the hour, and the port shows that three minutes later."""
    readings = []
    for time_us in times_us(every_s, days=1)[:-1]:
        readings.append(p1_reading(time_us, gas_id))
    return readings + [p1_reading(START_US + DAY_US + n * QUARTER_US, gas_id) for n in range(5)]


def p1_reading(time_us, gas_id):
    hour = (time_us - 3 * MINUTE_US - START_US) // HOUR_US
    values = {
        IMPORT: steady_wh(time_us),
        "0-1:24.1.0": Value(Decimal(7)),
        GAS: m3(800 + Decimal("0.125") * hour, START_US + hour * HOUR_US),
    }
    return reading(time_us, values, "E1", sub_serials={GAS: gas_id(hour)})


@pytest.mark.parametrize("every_s", [30, 900])
def test_a_sub_meter_counts_at_its_own_times(site, every_s):
    rows = Flat(site, p1_readings(every_s)).rows("2026-01-10", "2026-01-11", "hour", "--obis", GAS)
    assert [use_of(row) for row in rows] == [(Decimal("0.125"), "measured")] * 24
    assert {row["medium"] for row in rows} == {"water"}


def test_a_sub_meter_that_has_dropped_off_the_port_is_missing(site):
    flat = Flat(site, p1_readings(900) + steady("2026-01-20", "2026-01-21", serial="E1"))
    assert by_code(flat, "2026-01-20", "2026-01-21") == {GAS: (None, "missing"), IMPORT: WHOLE}


def test_a_meter_that_sends_another_medium_than_it_should_lacks_its_own(site):
    flat = Flat(site, steady(*DAYS), medium=Medium.GAS)
    assert by_code(flat) == {IMPORT: WHOLE, "7-0:3.0.0": (None, "missing")}


def test_a_new_heat_meter_may_count_in_another_unit(site):
    readings = [
        reading(time_us, {"6-0:1.0.0": Value(Decimal(9000 + n), "Wh" if n <= 24 else "J")})
        for n, time_us in enumerate(times_us(3600, days=3))
    ]
    rows = Flat(site, readings).rows("2026-01-10", "2026-01-13")
    assert [(*use_of(row), row["unit"]) for row in rows] == [
        (24, "measured", "Wh"),
        (23, "incomplete", "J"),
        (24, "measured", "J"),
    ]


def test_another_sub_meter_breaks_only_its_own_counter(site):
    flat = Flat(site, p1_readings(900, lambda hour: "G1" if hour < 10 else "G2"))
    assert by_code(flat) == {GAS: (Decimal("2.875"), "incomplete"), IMPORT: WHOLE}


def test_an_allocator_has_no_unit_and_begins_each_year_anew(site):
    midnights_us = range(at("2025-12-25"), at("2026-01-08"), DAY_US)
    counts = [*range(900, 940, 5), *range(5, 35, 5)]
    readings = [
        reading(time_us, {"4-0:1.0.0": Value(Decimal(count))})
        for time_us, count in zip(midnights_us, counts, strict=True)
    ]
    rows = Flat(site, readings).rows("2025-12-31", "2026-01-05")
    assert [row["value"] for row in rows] == ["5", None, None, "5", "5"]
    assert {(row["unit"], row["medium"]) for row in rows} == {(None, "allocator")}


def swapped(old_serial, new_serial, new_codes=(IMPORT,)):
    """The old device is taken out at 10:05. The new one begins at 50 Wh, and sends from 13:00."""
    swap_us = TEN_US + 5 * MINUTE_US
    closing = steady_wh(swap_us)
    readings = steady("2026-01-10", "2026-01-10T10:00", serial=old_serial)
    for each in steady("2026-01-10T13:00", "2026-01-12"):
        count = each.values[IMPORT].value - closing + 50
        values = dict.fromkeys(new_codes, count / len(new_codes))
        readings.append(reading(each.time_us, values, new_serial))
    return readings, Swap(swap_us, {IMPORT: wh(closing)}, {IMPORT: wh(50)}, old_serial, new_serial)


@pytest.mark.parametrize("serials", [("A1", "B2"), (None, None)])
@pytest.mark.parametrize("new_codes", [(IMPORT,), ("1-1:1.8.0",), ("1-0:1.8.1", "1-0:1.8.2")])
def test_an_entered_swap_loses_nothing(site, serials, new_codes):
    readings, swap = swapped(*serials, new_codes)
    flat = Flat(site, readings)
    assert flat.uses(*DAYS)[0][1] == "incomplete"
    flat.set_meter(swaps=[swap], serial=swap.new_serial)
    assert flat.uses(*DAYS) == [WHOLE, WHOLE]


@pytest.mark.parametrize(
    ("serials", "off_minutes"), [(("A1", "B2"), -40), (("A1", "B2"), 220), ((None, None), 220)]
)
def test_the_fitters_time_may_be_a_little_off(site, serials, off_minutes):
    readings, swap = swapped(*serials)
    swap = Swap(swap.at_us + off_minutes * MINUTE_US, swap.closing, swap.opening, *serials)
    assert Flat(site, readings, swaps=[swap], serial=serials[1]).uses(*DAYS) == [WHOLE, WHOLE]


@pytest.mark.parametrize("closing", [{}, {IMPORT: wh(1_243_200)}, {IMPORT: wh(124_320_000)}])
def test_a_closing_value_that_is_lacking_or_mistyped_is_not_billed(site, closing):
    readings, swap = swapped("A1", "B2")
    flat = Flat(site, readings, swaps=[Swap(swap.at_us, closing, swap.opening)])
    assert flat.uses(*DAYS) == [(Decimal("9566.7"), "incomplete"), WHOLE]


def test_a_swap_of_the_main_meter_leaves_its_sub_meter_whole(site):
    count = {IMPORT: wh(steady_wh(TEN_US))}
    flat = Flat(site, p1_readings(900), swaps=[Swap(TEN_US, count, count)])
    assert by_code(flat) == {GAS: (3, "measured"), IMPORT: WHOLE}


def test_todays_registry_says_which_serial_number_is_billed(site):
    readings = steady(*DAYS, serial="1ESY1162232997")
    for each in readings[96:]:
        each.status = "wrong_serial"
    flat = Flat(site, readings, serial="62232979")
    rows = flat.rows(*DAYS)
    assert [use_of(row) for row in rows] == [(None, "missing")] * 2
    assert {row["note"] for row in rows} == {"no usable reading, readings flagged wrong_serial"}
    flat.set_meter(serial="62232997")
    assert flat.uses(*DAYS) == [WHOLE, WHOLE]
