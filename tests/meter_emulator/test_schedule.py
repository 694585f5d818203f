import math

import pytest

from meter_emulator.schedule import SECOND_US, Schedule, plan
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time, parse_time

MINUTE_US = 60 * SECOND_US
NOW_US = parse_time("2026-01-14T07:20:30.25Z")


def clock_times(schedule):
    return [format_time(time_us)[11:19] for time_us in schedule.times()]


def test_each_quarter_hour_gets_one_reading():
    start_us = parse_time("2026-01-14T07:10:00Z")
    schedule = Schedule(start_us, 10 * MINUTE_US, duration_us=40 * MINUTE_US)
    assert clock_times(schedule) == [
        "07:10:00",
        "07:15:00",
        "07:20:00",
        "07:30:00",
        "07:40:00",
        "07:45:00",
    ]


def test_a_real_time_run_starts_on_this_second():
    assert clock_times(plan(NOW_US, SECOND_US, count=2)) == ["07:20:30", "07:20:31"]


@pytest.mark.parametrize("interval_us", [15 * MINUTE_US, 1440 * MINUTE_US])
def test_a_fast_run_ends_about_now(interval_us):
    schedule = plan(NOW_US, interval_us, speed=math.inf, count=3)
    assert clock_times(schedule) == ["06:30:00", "06:45:00", "07:00:00"]


def test_speed_sets_the_pace():
    assert Schedule(NOW_US, SECOND_US, speed=60).delay_s(NOW_US + 3 * MINUTE_US) == 3


@pytest.mark.parametrize(("start_us", "cause"), [(NOW_US + 1, "future"), (0, "before 2020")])
def test_a_start_out_of_range_is_refused(start_us, cause):
    with pytest.raises(InputError, match=cause):
        plan(NOW_US, SECOND_US, start_us=start_us)


def test_a_run_without_quarter_hours_keeps_to_its_interval():
    schedule = plan(NOW_US, 3600 * SECOND_US, speed=math.inf, count=2, quarter_hours=False)
    assert clock_times(schedule) == ["05:00:00", "06:00:00"]
