from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from statistics import mean
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meter_emulator.model import FIRST_US, Household
from meter_emulator.model.budget import WALLBOX_W, Home

BERLIN = ZoneInfo("Europe/Berlin")
DAY_S = 86_400
KWH = 3_600_000
KINDS = [(False, False), (False, True), (True, False), (True, True)]


def second(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=BERLIN).timestamp())


def household(solar, wallbox):
    homes = (Home.draw(1, f"m{number}") for number in range(200))
    home = next(home for home in homes if (home.solar, home.wallbox) == (solar, wallbox))
    return Household(1, home.meter, BERLIN)


def flow_ws(home, start, end):
    """Imported and exported between two seconds."""
    before = home.energy_ws(start)
    return tuple(late - early for early, late in zip(before, home.energy_ws(end), strict=True))


def assert_counters_follow_power(home, seconds):
    for now in seconds:
        power_w = home.power_w(now)
        assert flow_ws(home, now, now + 1) == (max(power_w, 0), max(-power_w, 0)), now


def test_a_reading_depends_on_seed_meter_and_time_alone():
    time_us = second("2025-05-05 18:00") * 10**6
    travelled = Household(1, "a", BERLIN)
    travelled.reading(time_us + 400 * DAY_S * 10**6)
    reading = Household(1, "a", BERLIN).reading(time_us)
    assert travelled.reading(time_us) == reading
    assert Household(2, "a", BERLIN).reading(time_us).values != reading.values
    assert Household(1, "b", BERLIN).reading(time_us).values != reading.values


def test_some_homes_have_solar_or_a_wallbox():
    homes = [Home.draw(1, f"m{number}") for number in range(1000)]
    assert 0.25 < mean(home.solar for home in homes) < 0.35
    assert 0.17 < mean(home.wallbox for home in homes) < 0.28


@pytest.mark.parametrize(("solar", "wallbox"), KINDS)
def test_counters_are_the_integral_of_power(solar, wallbox):
    # Three days around the change to summer time, with every boundary of a minute.
    start = second("2025-03-29 00:00")
    seconds = (now + into for now in range(start, start + 3 * DAY_S, 60) for into in (17, 59))
    assert_counters_follow_power(household(solar, wallbox), seconds)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 3),
    meter=st.integers(0, 10**4),
    zone=st.sampled_from(["Europe/Berlin", "Europe/Dublin", "Asia/Kathmandu", "America/Denver"]),
    day=st.integers(0, 8000),
)
def test_any_day_is_plausible(seed, meter, zone, day):
    home = Household(seed, f"m{meter}", ZoneInfo(zone))
    start = FIRST_US + day * DAY_S * 10**6
    readings = [home.reading(start + step * 900_250_000) for step in range(97)]
    for earlier, later in pairwise(readings):
        for code in ("1-0:1.8.0", "1-0:2.8.0"):
            assert 0 <= later.values[code].value - earlier.values[code].value < 6000
        assert -15_000 < later.values["1-0:16.7.0"].value < 25_000
        assert 207 < later.values["1-0:32.7.0"].value < 253
        assert abs(later.values["1-0:14.7.0"].value - 50) < Decimal("0.2")


def test_a_year_adds_up_to_the_annual_consumption():
    home = household(solar=False, wallbox=False)
    start = second("2024-01-01 00:00")
    imported, exported = flow_ws(home, start, start + 365 * DAY_S)
    assert imported / KWH == pytest.approx(home.home.annual_kwh, rel=0.01)
    assert exported == 0


def test_evenings_are_busier_than_nights():
    home = household(solar=False, wallbox=False)
    start = second("2025-02-03 00:00")
    days = range(start, start + 14 * DAY_S, DAY_S)
    night, evening = (
        sum(flow_ws(home, day + hour * 3600, day + (hour + 3) * 3600)[0] for day in days)
        for hour in (1, 18)
    )
    assert evening > 3 * night > 0


def test_a_roof_exports_by_day_and_more_in_summer():
    home = household(solar=True, wallbox=False)
    june, december = (
        flow_ws(home, start, start + 30 * DAY_S)[1]
        for start in (second("2025-06-01 00:00"), second("2025-12-01 00:00"))
    )
    assert june > 3 * december > 0
    assert flow_ws(home, second("2025-06-10 22:30"), second("2025-06-11 04:00"))[1] == 0


def test_a_limited_wallbox_charges_later_what_it_missed():
    free = household(solar=False, wallbox=True)
    limited = household(solar=False, wallbox=True)
    week = range(second("2025-02-03 12:00"), second("2025-02-10 12:00"), 60)
    start = next(now for now in week if free.wallbox_w(now) == WALLBOX_W)
    limited.limit_wallbox(4200, (start - 1) * 10**6)
    limited.limit_wallbox(None, (start + 599) * 10**6)

    assert limited.wallbox_w(start) == 4200
    assert_counters_follow_power(limited, range(start, start + 600))
    behind_ws = free.energy_ws(start + 600)[0] - limited.energy_ws(start + 600)[0]
    assert behind_ws == 600 * (WALLBOX_W - 4200)
    assert limited.energy_ws(start + 6 * 3600) == free.energy_ws(start + 6 * 3600)
