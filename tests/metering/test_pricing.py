"""Names, holidays and prices. The meter counts 100 Wh in each quarter-hour."""

from datetime import date, timedelta
from decimal import Decimal
from itertools import pairwise

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.metering.test_tariffs import AUTUMN, PLAIN, ZONE, day_of, steady
from vsmgw.errors import InputError
from vsmgw.metering import money, periods, registers
from vsmgw.metering.lines import lines_of
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import HOUR_US, QUARTER_US
from vsmgw.metering.price_series import PriceSeries
from vsmgw.metering.pricing import Tariff
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.metering.series import IMPORTED
from vsmgw.site import profile_succession
from vsmgw.site.registry import Credential, Meter, Registry

VALID = Credential(["1"], 2**40)
METERS = {
    "power": Meter("g", VALID, medium=Medium.ELECTRICITY),
    "gas": Meter("g", VALID, medium=Medium.GAS),
    "unsaid": Meter("g", VALID),
}
REGISTRY = Registry(1, "s", 0, VALID, VALID, {}, {}, METERS)
MIDNIGHT_US = day_of(PLAIN).start_us
SWITCH = """switch = [
    { at = "06:00", register = 1, days = ["mon", "tue", "wed", "thu", "fri"] },
    { at = "22:00", register = 2 },
]
"""
EURO = 'currency = "EUR"\n'
DAY_AND_NIGHT = f"""{SWITCH}{EURO}
registers = [{{ number = 1, name = "Day", price = 0.3 }}, {{ number = 2, price = "0.1" }}]
"""
DYNAMIC = EURO + 'price = { series = "spot", surcharge = 0.2, factor = 1.19 }'


def install(lines, old=None, now_us=MIDNIGHT_US, name="p"):
    old = old or GatewayConfig()
    text = f'[[profile]]\nname = "{name}"\ntaf = 2\nsince = 2026-01-01\n{lines}'
    new = profile_succession.successor(
        old, text, old.revision + 1, REGISTRY, list(METERS), now_us, ZONE
    )
    return msgspec.msgpack.decode(msgspec.msgpack.encode(new), type=GatewayConfig)


def tariff(config, code=IMPORTED, meter="power", prices=None):
    return Tariff.of_counter(config.profiles, meter, METERS[meter].medium, code, ZONE, prices or {})


def bill(lines, values=None, day=PLAIN, prices=None):
    (profile,) = install(lines).profiles
    line = lines_of(steady(day) if values is None else values, [IMPORTED])[IMPORTED]
    return registers.of_line(line, profile, day_of(day), ZONE, prices or {})


def spot(prices, currency="EUR"):
    return {"spot": PriceSeries(1, currency, {}).with_prices(prices)}


def test_a_day_has_names_and_exact_costs():
    found = bill(DAY_AND_NIGHT + 'standing_charge = { amount = 9.99, per = "month" }')
    assert found["names"] == {"1": "Day"}
    assert found["cost"] == {
        "currency": "EUR",
        "per": "kWh",
        "prices": {"1": "0.3", "2": "0.1"},
        "registers": {"1": "1.92", "2": "0.32"},
        "standing_charge": "0.333",
        "unpriced": "0",
        "total": "2.57",
        "complete": True,
    }


def test_a_price_has_more_digits_than_a_float():
    rate = tariff(install(EURO + "price = 123456789.123456789")).rate_at(MIDNIGHT_US)
    assert rate.cost(Decimal(1), "Wh") == Decimal("123456.789123456789")


def test_unassigned_and_unknown_energy_has_no_cost():
    values = steady(PLAIN)
    del values[24]
    cost = bill(DAY_AND_NIGHT, values)["cost"]
    assert (cost["total"], cost["unpriced"], cost["complete"]) == ("2.20", "200", False)
    assert not bill(DAY_AND_NIGHT, steady(PLAIN)[:-1])["cost"]["complete"]
    silent = bill(DAY_AND_NIGHT, [])["cost"]
    assert (silent["total"], silent["registers"]) == (None, {"1": None, "2": None})


def test_a_holiday_is_a_sunday_unless_a_switch_names_it():
    assert bill(f"{SWITCH}holidays = [{PLAIN}]")["registers"]["2"] == "9600"
    assert bill(f'{SWITCH}holidays = ["2026-06-11"]')["registers"]["2"] == "3200"
    named = SWITCH.replace("[\n", '[{ at = "12:00", register = 3, days = ["holiday"] },\n')
    found = bill(f"{named}holidays = [{PLAIN}]")["registers"]
    assert found == {"0": "9600", "1": "0", "2": "5600", "3": "4000", "63": "0"}


@pytest.mark.parametrize(
    ("lines", "code", "used", "unit", "cost"),
    [
        ('medium = "gas"\nprice = 1.1', "7-0:3.1.0", "2.5", "m3", "2.75"),
        ('medium = "gas"\nprice = 0.1\nkwh_per_m3 = 10.9', "7-0:3.0.0", "2", "m3", "2.18"),
        ('medium = "water"\nprice = 4', "8-0:1.0.0", "0.001", "m3", "0.004"),
        ('medium = "heat"\nprice = 120\nper = "MWh"', "6-0:1.0.0", "1500", "Wh", "0.18"),
        ('medium = "heat"\nprice = 0.12', "6-0:1.0.0", "7200000", "J", "0.24"),
        ('medium = "heat"\nprice = 30\nper = "GJ"', "6-0:1.0.0", "1000", "Wh", "0.108"),
        ('medium = "allocator"\nprice = 0.5', "4-0:1.0.0", "3", None, "1.5"),
        ("price = 0.3", IMPORTED, "3", None, None),
    ],
)
def test_each_medium_has_its_unit(lines, code, used, unit, cost):
    rate = tariff(install(EURO + lines), code, "unsaid").rate_at(MIDNIGHT_US)
    assert rate.cost(Decimal(used), unit) == (cost and Decimal(cost))


def test_a_medium_selects_meters():
    (profile,) = install(EURO + 'medium = "gas"\nprice = 1').profiles
    assert profile.meters == ("gas",)
    assert profile.meters_among(REGISTRY.media_of("g")) == ["gas", "unsaid"]


def test_new_prices_leave_the_past_alone():
    noon_us = MIDNIGHT_US + 12 * HOUR_US
    first = install(EURO + "price = 0.3")
    changed = tariff(install(EURO + "price = 0.4", first, noon_us))
    assert changed.rate_at(noon_us - 1).price == Decimal("0.3")
    assert changed.rate_at(noon_us).price == Decimal("0.4")
    across = changed.rate_over(noon_us - HOUR_US, noon_us + HOUR_US)
    assert (across.register, across.price) == (1, None)
    # Nor does a profile that reaches back, after the first one has gone.
    ended = profile_succession.successor(first, "", 2, REGISTRY, [], noon_us, ZONE)
    backdated = tariff(install(EURO + "price = 0.5", ended, noon_us, name="other"))
    assert backdated.rate_at(noon_us - 1).price == Decimal("0.3")


def test_a_series_prices_each_quarter_hour_of_a_long_day():
    quarters = range(*day_of(AUTUMN), QUARTER_US)
    prices = {at: Decimal(index - 30) / 100 for index, at in enumerate(quarters)}
    cost = bill(DYNAMIC, day=AUTUMN, prices=spot(prices))["cost"]
    # (19.50 + 100 × 0.2) × 1.19 × 0.1 kWh
    assert (cost["registers"], cost["total"], cost["complete"]) == ({"1": "4.7005"}, "4.70", True)
    del prices[quarters[0]]
    values = steady(AUTUMN)
    del values[50]
    cost = bill(DYNAMIC, values, AUTUMN, spot(prices))["cost"]
    assert (cost["unpriced"], cost["complete"]) == ("300", False)
    assert bill(DYNAMIC, day=AUTUMN, prices=spot(prices, "NOK"))["cost"]["total"] is None


@given(st.lists(st.integers(0, 365 * 96), max_size=8))
def test_the_shares_of_a_standing_charge_sum_to_the_whole(cuts):
    found = tariff(install(EURO + 'price = 1\nstanding_charge = { amount = 10, per = "month" }'))
    start_us = periods.midnight(date(2026, 1, 1), ZONE)
    edges = [start_us + QUARTER_US * cut for cut in sorted({0, *cuts, 365 * 96})]
    assert money.total(found.standing_charge(*span) for span in pairwise(edges)) == 120
    assert found.standing_charge(*day_of(date(2026, 1, 1) - timedelta(days=1))) is None


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("price = 0.3", "need a currency"),
        (EURO + 'price = "0,3"', "a number like"),
        (EURO + "price = nan", "a number like"),
        (EURO + "price = true", "a number like"),
        (EURO + "price = 1e400", "a number like"),
        (EURO + "price = 1e99999999999999999999", "not valid TOML"),
        (EURO + "price = { serie = 'x' }", "did you mean 'series'"),
        (EURO + "price = { series = '../x' }", "no series' name"),
        (EURO + "price = { series = 'x' }\nper = 'MWh'", "per kWh"),
        (EURO + "price = 1\nmedium = 'gas'\nper = 'kWh'", "give kwh_per_m3"),
        (EURO + "price = 1\nobis = ['1-0:1.8.0', '1-0:2.8.0']", "one counter"),
        (EURO + SWITCH + "registers = [{ number = 1, price = 1 }]", "register 2 has no price"),
        (SWITCH + "registers = [{ number = 3, name = 'x' }]", "no switch leads to register 3"),
        (SWITCH + 'registers = [{ number = 1, name = "a\\u001b" }]', "printable"),
        (SWITCH + "holidays = ['24.12.2026']", "a date like"),
        (SWITCH.replace("mon", "holiday"), "add holidays"),
    ],
)
def test_a_mistake_is_named(lines, words):
    with pytest.raises(InputError, match=words):
        install(lines)
