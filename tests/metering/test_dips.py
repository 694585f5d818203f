"""A counter of any medium that leaves its course and returns never adds to what was used."""

from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.metering.test_tariffs import LIMITS, PLAIN, day_of
from vsmgw.metering import consumption, series
from vsmgw.metering.history import History
from vsmgw.metering.periods import DAY_US, HOUR_US, QUARTER_US
from vsmgw.metering.plausibility import Judge
from vsmgw.metering.series import QuarterValue

START_US = day_of(PLAIN).start_us
ALLOCATOR = "4-0:1.0.0="
WATER = "8-0:1.0.0=m3"
# What each counter rises by from one reading to the next.
STEPS = {
    ALLOCATOR: Decimal(1),
    WATER: Decimal("0.01"),
    "7-0:3.0.0=m3": Decimal("0.2"),
    "6-0:1.0.0=Wh": Decimal(1000),
    "6-0:1.0.0=J": Decimal(10**7),
}


def used(column, numbers, every_us=HOUR_US):
    """Judges the readings as a host does, and adds up their chart."""
    code = column.partition("=")[0]
    judge = Judge(LIMITS.max_w)
    history = History()
    values = []
    for place, number in enumerate(numbers):
        time_us = START_US + place * every_us
        data = f"{column}|{number}".encode()
        finding = judge.examine(history, time_us, data, time_us)
        if finding is None or finding.status == "ok":
            values.append(QuarterValue(time_us, time_us, data))
        if finding and finding.restarted:
            values.append(QuarterValue(time_us, time_us, series.restart_body(code)))
    chart = consumption.chart(values, [START_US, time_us], LIMITS, code)
    return Decimal(chart["used"] or 0)


def test_single_low_values_of_an_allocator_cost_nothing():
    assert used(ALLOCATOR, [180, 181, 0, 181, 182, 60, 182]) == 2


def test_a_new_year_costs_two_steps_and_passing_the_old_count_none():
    numbers = [*range(15, 21), *range(40)]
    assert used(ALLOCATOR, numbers, DAY_US) == len(numbers) - 1 - 2


def test_a_return_in_two_steps_adds_nothing():
    assert used(ALLOCATOR, [180, 181, 0, 0, 0, 60, 60, 182, 183]) == 2


@pytest.mark.parametrize("old", [50, 150, 812])
def test_a_telegram_of_last_year_adds_nothing(old):
    assert used(ALLOCATOR, [811, 812, 0, 0, 1, 2, old, 2, 3, 4]) in (4, 5)


def test_a_peak_within_reach_adds_nothing():
    assert used(WATER, [80, 81, 95, 95, 82, 82, 82, 83]) == 2


def test_electricity_that_stood_at_an_old_value_is_not_billed_again():
    numbers = [50_000, 51_000, *[40_000] * 20, 72_000, 73_000]
    assert used("1-0:1.8.0=Wh", numbers) == 2000


def test_a_large_consumers_new_meter_loses_only_one_more_step():
    numbers = [700, 800, 900, *range(100, 1400, 100)]
    assert used("7-0:3.0.0=m3", numbers, DAY_US) == 1100


def test_backflow_takes_back_no_earlier_step():
    numbers = ["80", "80.4", "80.8", "81.2", "81.199", "81.199", "81.199"]
    assert used(WATER, numbers, DAY_US) == Decimal("1.2")


def test_a_car_that_charges_after_a_young_meters_reset_is_billed():
    numbers = [2000, 3000, 4000, 100, 200, 300, 400, 11_400, 22_400]
    assert used("1-0:1.8.0=Wh", numbers) == 2000 + 100 + 22_000


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    column=st.sampled_from(sorted(STEPS)),
    age=st.sampled_from([1, 5, 150, 4000, 500_000]),
    every_us=st.sampled_from([QUARTER_US, HOUR_US, DAY_US]),
    length=st.integers(1, 80),
    steps_back=st.sampled_from([1, 3, 100, 10**6]),
)
def test_a_dip_adds_nothing_and_costs_only_its_own_time(column, age, every_us, length, steps_back):
    counts = list(range(age, age + length + 20))
    counts[10 : 10 + length] = [max(counts[9] - steps_back, 0)] * length
    step = STEPS[column]
    steps = used(column, [step * count for count in counts], every_us) / step
    assert 14 <= steps <= len(counts) - 1
