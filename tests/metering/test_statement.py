"""A household's statement: what a counter used and cost, from readings at any time."""

import random
from datetime import date
from decimal import Decimal
from itertools import pairwise

from msgspec.structs import replace

from tests.gateway.profile_helpers import ZONE
from vsmgw.metering import periods, statement
from vsmgw.metering.periods import HOUR_US, SECOND_US, Period, quarter_of
from vsmgw.metering.price_series import PriceSeries
from vsmgw.metering.pricing import Tariff
from vsmgw.metering.profiles import Profile
from vsmgw.metering.series import IMPORTED, Point
from vsmgw.metering.terms import DynamicPrice, Register, StandingCharge, Terms

# The clocks go back on this day, which has 25 hours. Its night lasts until 06:00, for 7 of them.
DAY = periods.around(periods.midnight(date(2026, 10, 25), ZONE), "day", ZONE)
REGISTERS = {1: Register("Tag", Decimal("0.30")), 2: Register("Nacht", Decimal("0.20"))}
PROFILE = Profile(
    name="two",
    revision=1,
    digest=b"",
    taf=2,
    recipient="concentrator",
    pseudonym=False,
    meters=(),
    named_meter=False,
    obis=(IMPORTED,),
    period="month",
    every_s=0,
    week=bytes([2] * 24 + [1] * 72) * 7,
    since_us=0,
    base_us=0,
    terms=Terms(REGISTERS, "EUR"),
)


def at(hours):
    return DAY.start_us + round(hours * HOUR_US)


def point(time_us, wh, stretch=0):
    return Point(quarter_of(time_us), time_us, Decimal(wh), "Wh", None, stretch=stretch)


def steady(hours, late_s=0):
    """3.6 kW, which is 1 Wh a second."""
    return [point(at(hour) + late_s * SECOND_US, 9000 + 3600 * hour + late_s) for hour in hours]


def of_day(line, *profiles, prices=None):
    return statement.of_period(line, DAY, Tariff(profiles, ZONE, prices or {}))


def rows(found):
    return [(each["name"], each["used"], each["cost"]) for each in found["registers"]]


def test_punctual_readings_are_measured_and_late_ones_interpolated_to_the_same():
    for late_s, quality in ((0, "measured"), (36, "interpolated"), (420, "interpolated")):
        found = of_day(steady(range(-1, 27), late_s), PROFILE)
        assert rows(found) == [("Tag", "64800", "19.44"), ("Nacht", "25200", "5.04")]
        assert (found["used"], found["cost"], found["currency"]) == ("90000", "24.48", "EUR")
        assert (found["quality"], found["tariff_quality"]) == (quality, quality)


def test_a_gap_across_a_switch_leaves_the_use_measured_and_the_cost_estimated():
    found = of_day(steady([0, 25]), PROFILE)
    assert (found["quality"], found["tariff_quality"]) == ("measured", "interpolated")
    assert found["cost"] == "24.48"


def test_what_is_unknown_is_never_zero():
    charged = replace(
        PROFILE, terms=Terms(REGISTERS, "EUR", standing_charge=StandingCharge(Decimal(1), "day"))
    )
    for line in ([], steady([3]), steady([-2, -1, 0])):
        found = of_day(line, charged)
        assert (found["used"], found["cost"], found["quality"]) == (None, None, "missing")
    assert of_day(steady([0, 25]), charged)["cost"] == "25.48"
    found = of_day(steady([0, 25]))
    assert (found["used"], found["cost"], found["registers"]) == ("90000", None, [])


def test_a_break_is_unknown_and_makes_it_incomplete():
    line = [*steady([0, 7]), point(at(9), 5, stretch=1), point(at(25), 1005, stretch=1)]
    found = of_day(line, PROFILE)
    assert rows(found) == [("Tag", "1000", "0.3"), ("Nacht", "25200", "5.04")]
    assert (found["quality"], found["unknown_s"]) == ("incomplete", 7200)


def test_use_without_a_price_or_in_an_earlier_currency_is_named():
    dynamic = Register(price=DynamicPrice("spot", Decimal(0), Decimal(1)))
    spot = replace(PROFILE, terms=Terms({1: dynamic, 2: dynamic}, "EUR"))
    listed = {at(0): Decimal("0.1"), at(0.25): Decimal("-0.3")}
    prices = {"spot": PriceSeries(1, "EUR", {}).with_prices(listed)}
    found = of_day(steady(range(26)), spot, prices=prices)
    assert (found["cost"], found["without_rate"]) == ("-0.18", "88200")
    assert (found["tariff_quality"], found["registers"][0]["price"]) == ("incomplete", None)

    francs = replace(PROFILE, terms=Terms(REGISTERS, "CHF"), until_us=at(7))
    found = of_day(steady(range(26)), francs, replace(PROFILE, since_us=at(7)))
    assert (found["cost"], found["currency"], found["without_rate"]) == ("19.44", "EUR", "25200")


def test_the_parts_sum_to_the_whole():
    chance = random.Random(17)
    tariff = Tariff([PROFILE], ZONE, {})
    for _ in range(30):
        hours = [0, *sorted(chance.sample(range(1, 24), 8)), 25]
        values = sorted(chance.sample(range(10**6), len(hours)))
        delays = [0, *(chance.random() / 2 for _ in range(8)), 0]
        line = [
            point(at(hour + delay), wh)
            for hour, delay, wh in zip(hours, delays, values, strict=True)
        ]
        cuts = [DAY.start_us, at(chance.uniform(1, 24)), DAY.end_us]
        parts = [statement.of_period(line, Period(*cut), tariff) for cut in pairwise(cuts)]
        registers = [register for part in parts for register in part["registers"]]
        for amounts in (parts, registers):
            assert sum(Decimal(each["used"]) for each in amounts) == values[-1] - values[0]
