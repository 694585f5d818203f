"""Stages, and the times that follow from them."""

import pytest

from loadtests.load.schedule import Rhythm, StagedSchedule, SteadySchedule
from loadtests.load.stages import Stage, parse_stages
from vsmgw.errors import InputError

START_US = 2 * 10**15
METERS = 7
STAGES = parse_stages(["hold:1s:0", "ramp:4s:50", "spike:1s:700", "hold:2s:0", "ramp:2s:100-0"])
SCHEDULES = [
    *(StagedSchedule(METERS, 1, START_US, STAGES, rhythm) for rhythm in Rhythm),
    *(SteadySchedule(METERS, 1, START_US, 3_000_000, rhythm) for rhythm in Rhythm),
    SteadySchedule(METERS, 1, START_US, 1),
]


def test_a_ramp_with_one_rate_goes_on_from_the_stage_before():
    found = parse_stages(["hold:1m:20", " RAMP:500ms:0.5 "])
    assert found == [Stage("hold", 60, 20, 20), Stage("ramp", 0.5, 20, 0.5)]


@pytest.mark.parametrize(
    "text",
    [
        *("", "hold:5s", "soak:5s:1", "hold:5s:-1", "hold:5s:1-2", "hold:5s:nan", "hold:5s:500001"),
        *("hold:0s:1", "hold:-5s:1", "hold:2d:1", "hold:1e99s:1", "hold:soon:1", "hold:5s:0"),
    ],
)
def test_bad_stages(text):
    with pytest.raises(InputError, match="stage"):
        parse_stages([text])


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_counts_agree_with_the_times(schedule):
    times_us = [schedule.time_of_turn(turn) for turn in range(1000)]
    assert times_us == sorted(times_us)
    assert schedule.turns_by(START_US - 1) == 0
    for turn, time_us in enumerate(times_us[:950]):
        number, meter = divmod(turn, METERS)
        assert schedule.count_before(meter, time_us) == number
        assert schedule.count_before(meter, time_us + 1) == number + 1
        assert schedule.turns_by(time_us) == sum(each <= time_us for each in times_us)


def test_each_second_offers_its_rate():
    schedule = StagedSchedule(METERS, 1, START_US, STAGES, Rhythm.SPREAD)
    totals = [schedule.turns_by(START_US + second * 10**6) for second in range(1, 11)]
    assert totals == pytest.approx([0, 6.25, 25, 56.25, 100, 800, 800, 800, 875, 900], abs=3)
    assert totals[5] == totals[7]


def test_a_town_that_reports_together_does_so_within_a_second():
    steady = SteadySchedule(1000, 1, START_US, 10**7, Rhythm.TOGETHER)
    staged = StagedSchedule(1000, 1, START_US, parse_stages(["hold:1m:100"]), Rhythm.TOGETHER)
    for schedule in (steady, staged):
        totals = [schedule.turns_by(START_US + second * 10**6) for second in (1, 10, 11)]
        assert totals == [1000, 1000, 2000]
