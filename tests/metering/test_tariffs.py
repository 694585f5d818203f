"""Worked examples. The meter counts 100 Wh in each quarter-hour unless a test says otherwise."""

from datetime import date
from decimal import Decimal
from itertools import accumulate
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.metering import consumption, continuity, logbook, periods, registers, series, tariffs
from vsmgw.metering.lines import lines_of
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.profiles import Profile
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import IMPORTED, QuarterValue
from vsmgw.metering.times import parse_time

ZONE = ZoneInfo("Europe/Berlin")
# Register 1 from 06:00 to 22:00, and 2 at night.
WEEK = (b"\2" * 24 + b"\1" * 64 + b"\2" * 8) * 7
PROFILE = Profile("p", 1, b"", 2, "r", False, (), False, (IMPORTED,), "day", 60, WEEK, 0, 0)
SPRING = date(2026, 3, 29)
PLAIN = date(2026, 6, 10)
AUTUMN = date(2026, 10, 25)
LIMITS = continuity.PowerLimits(500_000, 70_000)


def day_of(day):
    return periods.around(periods.midnight(day, ZONE), "day", ZONE)


def quarter_value(quarter_us, wh, serial=None, late_s=0, code=IMPORTED):
    extras = f'|{{"serial":"{serial}"}}' if serial else ""
    return QuarterValue(
        quarter_us, quarter_us + int(late_s * 1e6), f"{code}=Wh|{wh}{extras}".encode()
    )


def steady(day):
    start, end = day_of(day)
    return [
        quarter_value(at, 5000 + 100 * n) for n, at in enumerate(range(start, end + 1, QUARTER_US))
    ]


def taf2(counters, day=PLAIN, limits=LIMITS):
    checked = continuity.checked(lines_of(counters, [IMPORTED])[IMPORTED], limits)
    line = tariffs.punctual({IMPORTED: checked})[IMPORTED]
    return registers.of_line(line, PROFILE, day_of(day), ZONE, {})


@pytest.mark.parametrize(
    ("day", "quarters", "night"), [(SPRING, 92, 2800), (PLAIN, 96, 3200), (AUTUMN, 100, 3600)]
)
def test_the_clock_changes_lengthen_and_shorten_the_night(day, quarters, night):
    found = taf2(steady(day), day)
    assert found["registers"] == {"0": f"{100 * quarters}", "1": "6400", "2": f"{night}", "63": "0"}
    assert found["gaps"] == []
    assert len(consumption.edges("day", day, ZONE)) == quarters + 1


def test_a_gap_across_a_switch_is_unassigned_and_another_is_not():
    counters = steady(PLAIN)
    del counters[48:51]  # 12:00 to 12:30
    del counters[24]  # 06:00
    found = taf2(counters)
    assert found["registers"] == {"0": "9600", "1": "6300", "2": "3100", "63": "200"}
    assert [(gap["from"][11:16], gap["to"][11:16], gap["register"]) for gap in found["gaps"]] == [
        ("03:45", "04:15", 63),
        ("09:45", "10:45", 1),
    ]


@pytest.mark.parametrize(("late_s", "unassigned"), [(9, "0"), (-9, "0"), (9.000001, "200")])
def test_nine_seconds_are_punctual(late_s, unassigned):
    counters = steady(PLAIN)
    counters[24] = quarter_value(counters[24].quarter_us, 7400, late_s=late_s)
    assert taf2(counters)["registers"]["63"] == unassigned


@pytest.mark.parametrize("first_wh", [3, 900_000])
def test_a_swapped_meters_difference_is_no_energy(first_wh):
    quarters = [each.quarter_us for each in steady(PLAIN)]
    counters = [quarter_value(at, 5000 + 100 * n, "OLD") for n, at in enumerate(quarters[:49])]
    counters += [quarter_value(at, first_wh + 100 * n, "NEW") for n, at in enumerate(quarters[49:])]
    found = taf2(counters)
    assert found["registers"] == {"0": "9500", "1": "6300", "2": "3200", "63": "0"}
    assert [gap["cause"] for gap in found["gaps"]] == ["meter_changed"]


def counting(*steps_wh, first_wh=12_345_600):
    """A day whose first steps are these, and whose others are 100 Wh."""
    counts = accumulate([*steps_wh, *[100] * (96 - len(steps_wh))], initial=first_wh)
    return [quarter_value(at.quarter_us, wh) for at, wh in zip(steady(PLAIN), counts, strict=True)]


def total_and_causes(counters):
    found = taf2(counters)
    return found["registers"]["0"], [gap["cause"] for gap in found["gaps"]]


@pytest.mark.parametrize("step_wh", [20_000, 200_000, 12_000_000, -3000, -12_000_000])
def test_a_step_that_no_household_could_have_used_is_no_energy(step_wh):
    assert total_and_causes(counting(100, 100, step_wh)) == ("9500", ["meter_changed"])


def test_a_long_silence_does_not_hide_a_swap():
    counters = counting(100, 2_000_000)
    del counters[2:50]
    assert total_and_causes(counters) == ("4700", ["meter_changed"])


@pytest.mark.parametrize("steps_wh", [(5500,), (19_000,), (100_000, 120_000, 90_000)])
def test_a_wall_box_and_a_factory_are_billed(steps_wh):
    total_wh = sum(steps_wh) + 100 * (96 - len(steps_wh))
    assert total_and_causes(counting(*steps_wh)) == (str(total_wh), [])


@pytest.mark.parametrize("off_wh", [5000, 60_000, 9_000_000, -5000, -12_333_000])
@pytest.mark.parametrize("quarters", [1, 3])
def test_an_excursion_is_left_out(off_wh, quarters):
    steps_wh = [100, 100 + off_wh, *[100] * (quarters - 1), 100 - off_wh]
    assert total_and_causes(counting(*steps_wh)) == ("9600", ["missing"])


def test_a_wrong_unit_on_a_young_meter_is_an_excursion():
    counters = counting(100, -4995, 0, 5295, first_wh=4900)
    assert total_and_causes(counters) == ("9600", ["missing"])


def test_a_young_meters_reset_is_no_excursion():
    assert total_and_causes(counting(300, -300, 400, first_wh=1)) == ("10000", ["meter_changed"])


def test_an_import_that_stands_at_zero_is_unknown():
    assert total_and_causes(counting(*[0] * 96, first_wh=0)) == (None, ["missing"])


@pytest.mark.parametrize("points", [0, 1])
def test_unknown_is_not_zero(points):
    assert taf2(steady(PLAIN)[:points])["registers"] == dict.fromkeys(["0", "1", "2", "63"])


def test_a_meter_without_a_total_has_the_sum_of_its_registers():
    at = day_of(PLAIN)[0]
    both = QuarterValue(at, at, b"1-0:1.8.1=Wh,1-0:1.8.2=Wh|10.5,20")
    apart = [
        quarter_value(at + QUARTER_US, wh, code=f"1-0:1.8.{n}") for n, wh in ((1, 11), (2, 21))
    ]
    half = quarter_value(at + 2 * QUARTER_US, 12, code="1-0:1.8.1")
    line = lines_of([both, *apart, half], [IMPORTED])[IMPORTED]
    assert [point.value for point in line] == [Decimal("30.5"), 32]


def test_a_series_shows_its_gaps():
    start, end = day_of(PLAIN)
    lines = lines_of(steady(PLAIN)[:-1], [IMPORTED])
    rows = tariffs.readings_at(lines, range(start + QUARTER_US, end + 1, QUARTER_US))
    assert [row["status"] for row in rows] == ["ok"] * 95 + ["missing"]
    assert rows[0]["values"] == {IMPORTED: {"value": "5100", "unit": "Wh"}}


@given(st.randoms(use_true_random=True), st.floats(0, 1), st.integers(0, 29))
def test_registers_sum_to_the_total_and_days_to_the_counter(random, share, digits):
    # Drawing each of these through hypothesis takes a hundred times as long.
    steps = [
        (random.random() < share, Decimal(f"{random.randrange(10**digits)}e-4")) for _ in range(193)
    ]
    start = day_of(PLAIN)[0]
    counter = Decimal(0)
    counters = []
    for n, (arrives, wh) in enumerate(steps):
        counter = series.EXACT.add(counter, wh)
        if arrives or n in (0, 192):
            counters.append(quarter_value(start + n * QUARTER_US, format(counter, "f")))
    unlimited = continuity.PowerLimits(1e40, 1e40)
    days = [taf2(counters, day, unlimited)["registers"] for day in (PLAIN, PLAIN.replace(day=11))]
    days = [day for day in days if day["0"] is not None]
    totals = [Decimal(day.pop("0")) for day in days]
    assert totals == [series.total(map(Decimal, day.values())) for day in days]
    assert series.total(totals) == series.EXACT.subtract(counter, steps[0][1])


def test_a_chart_leaves_a_gap_empty_and_its_energy_in_the_total():
    counters = steady(PLAIN)
    del counters[10]
    chart = consumption.chart(counters, consumption.edges("day", PLAIN, ZONE), LIMITS)
    assert [bar["imported_wh"] for bar in chart["bars"][8:12]] == ["100", None, None, "100"]
    month = consumption.chart(counters, consumption.edges("month", PLAIN, ZONE), LIMITS)
    assert chart["imported_wh"] == month["bars"][9]["imported_wh"] == "9600"


def test_samples_take_the_first_plausible_value():
    sampler = tariffs.Sampler(["1-0:2.7.0"], 60, exact_times=False)
    at = parse_time("2026-06-10T12:00:00Z")
    for second, watts, status in (
        (1, -9, "all_zero"),
        (2, "-350.0", "ok"),
        (3, -1, "ok"),
        (61, 80, "ok"),
    ):
        values = {series.POWER: Value(Decimal(watts), "W")}
        sampler.add(at + second * 10**6, Reading(None, values, status=status))
    assert [(row["time"][14:], *row["values"].values()) for row in sampler.readings()] == [
        ("00:00Z", {"value": "350", "unit": "W"}),
        ("01:00Z", {"value": "0", "unit": "W"}),
    ]


def test_the_chain_finds_a_changed_and_a_missing_line():
    lines = [logbook.Line(n, "t", "event", "detail") for n in (1, 2, 3)]
    previous = ""
    for line in lines:
        line.hash = previous = logbook.seal("gw", previous, line)
    assert logbook.first_break("gw", lines) is None
    assert logbook.first_break("other", lines) == 1
    assert logbook.first_break("gw", lines[::2]) == 2
    lines[2].detail = "changed"
    assert logbook.first_break("gw", lines) == 3


def test_a_stuck_counters_catch_up_is_kept_as_the_energy_of_a_gap():
    steps_wh = [100] * 8 + [0] * 400 + [40_100] + [100] * 8
    values_wh = accumulate(steps_wh, initial=5_000_000)
    line = [
        series.Point(n * QUARTER_US, n * QUARTER_US, Decimal(value), "Wh", None)
        for n, value in enumerate(values_wh)
    ]
    used = [used for _, _, used in series.steps(continuity.checked(line, LIMITS))]
    assert used == [100] * 8 + [40_100] + [100] * 8
