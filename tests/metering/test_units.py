from decimal import Decimal, localcontext
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.metering import units


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        ("kWh", ("Wh", 3)),
        ("KWH", ("Wh", 3)),
        ("MWh", ("Wh", 6)),
        ("mWh", ("Wh", -3)),
        ("kVArh", ("varh", 3)),
        ("GJ", ("J", 9)),
        ("m³", ("m3", 0)),
        ("l", ("m3", -3)),
    ],
)
def test_prefixes_become_powers(sent, expected):
    assert units.resolve(sent) == expected


@pytest.mark.parametrize("sent", ["", "mwh", "MWH", "W,h", "furlong"])
def test_unknown_and_ambiguous_units_are_refused(sent):
    with pytest.raises(ValueError, match="not a known unit"):
        units.resolve(sent)


def test_no_unit_holds_a_separator_of_the_stored_form():
    assert not set("".join(units.DLMS_UNITS.values())) & set(",=|")


@pytest.mark.parametrize(
    ("number", "power", "expected"),
    [("512.250", 3, "512250"), ("1.0", 3, "1000"), ("500", -1, "50.0"), ("-0.00", 9, "0")],
)
def test_scaling_keeps_the_resolution(number, power, expected):
    assert str(units.scale(Decimal(number), power)) == expected


@pytest.mark.parametrize("number", ["NaN", "-Infinity", "1e30", "1e-31", "1e999999999"])
def test_numbers_beyond_the_limits_are_refused(number):
    with pytest.raises(ValueError, match=r"finite|digits"):
        units.scale(Decimal(number), 0)


@given(st.integers(-(10**20), 10**20), st.integers(-30, 9))
def test_scaling_is_exact_in_any_context(number, power):
    with localcontext(prec=3):
        scaled = units.scale(Decimal(number), power)
    assert Fraction(scaled) == number * Fraction(10) ** power
