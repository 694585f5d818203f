"""The meters for gas, water and heat."""

import random
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from meter_emulator.model import FIRST_US, MEDIA
from vsmgw.metering import body
from vsmgw.metering.history import History
from vsmgw.metering.periods import DAY_US, HOUR_US, MINUTE_US
from vsmgw.metering.plausibility import Judge
from vsmgw.metering.times import parse_time

BERLIN = ZoneInfo("Europe/Berlin")
COUNTERS = {"gas": "7-0:3.0.0", "water": "8-0:1.0.0", "heat": "6-0:1.0.0", "allocator": "4-0:1.0.0"}
NEW_YEAR_US = parse_time("2024-12-31T23:00:00Z")


def count(medium, time_us, meter="m"):
    return MEDIA[medium](1, meter, BERLIN).reading(time_us).values[COUNTERS[medium]].value


def used(medium, from_day, to_day, meter="m"):
    first, last = (count(medium, NEW_YEAR_US + day * DAY_US, meter) for day in (from_day, to_day))
    return last - first


@pytest.mark.parametrize("medium", ["gas", "water", "heat"])
def test_a_counter_only_rises_in_whatever_order_it_is_asked(medium):
    rng = random.Random(1)
    times_us = [FIRST_US + rng.randrange(3000 * DAY_US) for _ in range(30)]
    times_us += range(NEW_YEAR_US - DAY_US, NEW_YEAR_US + DAY_US, 61 * MINUTE_US + 1)
    display = MEDIA[medium](1, "m", BERLIN)
    counts = {at: display.reading(at).values[COUNTERS[medium]].value for at in times_us}
    assert all(counts[one] <= counts[other] for one, other in pairwise(sorted(counts)))
    assert all(counts[at] == count(medium, at) for at in times_us[::10])


@pytest.mark.parametrize(
    ("medium", "least", "most"),
    [("gas", 500, 3000), ("water", 35, 210), ("heat", 3.5e6, 22e6), ("allocator", 150, 2900)],
)
def test_a_year_uses_what_a_home_does(medium, least, most):
    assert all(least < used(medium, 0, 364, f"m{number}") < most for number in range(5))


@pytest.mark.parametrize("medium", ["gas", "heat", "allocator"])
def test_heating_follows_the_seasons(medium):
    assert used(medium, 0, 60) > 5 * used(medium, 170, 230)


def test_water_runs_by_day():
    def between(from_hour, to_hour):
        midnights = range(NEW_YEAR_US, NEW_YEAR_US + 7 * DAY_US, DAY_US)
        return sum(
            count("water", at + to_hour * HOUR_US) - count("water", at + from_hour * HOUR_US)
            for at in midnights
        )

    assert between(6, 10) > 10 * between(1, 5)


def test_an_allocator_stores_its_count_and_begins_anew():
    values = MEDIA["allocator"](1, "m", BERLIN).reading(NEW_YEAR_US).values
    assert values["4-0:1.0.0"].value == 0
    assert values["4-0:1.2.0"].time_us == NEW_YEAR_US
    assert 0 <= values["4-0:1.2.0"].value - count("allocator", NEW_YEAR_US - MINUTE_US) <= 1


@pytest.mark.parametrize("medium", COUNTERS)
@pytest.mark.parametrize("every_us", [10 * MINUTE_US, 7 * HOUR_US])
def test_across_the_new_year_only_an_allocators_first_low_values_are_flagged(medium, every_us):
    display = MEDIA[medium](1, "m", BERLIN)
    judge = Judge(500_000)
    history = History()
    flagged_us = []
    for time_us in range(NEW_YEAR_US - DAY_US, NEW_YEAR_US + DAY_US, every_us):
        finding = judge.examine(history, time_us, body.pack(display.reading(time_us)), time_us)
        if finding is not None and finding.status != "ok":
            flagged_us.append(time_us)
    assert bool(flagged_us) == (medium == "allocator")
    confirmed_us = NEW_YEAR_US + max(every_us, 15 * MINUTE_US)
    assert all(NEW_YEAR_US <= time_us < confirmed_us for time_us in flagged_us)
