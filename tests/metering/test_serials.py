import random
from decimal import Decimal

import pytest

from vsmgw.metering import serials
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap

SPELLINGS = [
    "1ESY1162232997",
    "1 ESY11 6223 2997",
    "1-esy-11-62232997",
    "09-01-45-53-59-11-03-B5-99-A5",
    "3145535931313632323332393937",
    "62232997",
    "0062232997",
]


@pytest.mark.parametrize("one", SPELLINGS)
def test_every_spelling_fits_every_other(one):
    assert all(serials.same(one, other) for other in SPELLINGS)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("1ESY1162232997", "1EMH1162232997"),
        ("1ESY1162232997", "1ESY1262232997"),
        ("1ESY1162232997", "2232997"),
        ("12345678", "123456780"),
        ("E0044007382246019", "82246019"),
        ("3132", "12"),
    ],
)
def test_other_devices_do_not_fit(one, other):
    assert not serials.same(one, other)
    assert not serials.same(other, one)


def test_a_number_fits_its_own_id_and_no_other():
    chance = random.Random(1)
    numbers = chance.sample(range(1, 10**8), 200) + list(range(1, 20))
    owners = serials.Owners()
    for number in numbers:
        owners.add(f"7 ELS25 {number:08d}", f"m{number}")
    for number in numbers:
        for spelling in (str(number), f"{number:08d}", f"7ELS25{number:08d}".encode().hex()):
            assert owners.other_than("", spelling) == f"m{number}"
        assert owners.other_than(f"m{number}", str(number)) is None
        assert owners.other_than("", f"7ITR25{number:08d}") is None


def test_the_expected_serial_follows_the_swaps():
    swaps = [Swap(10, {}, {}, None, "B2"), Swap(20, {}, {}, "B2", "typo")]

    def fitting(time_us):
        return [
            seen for seen in ("A1", "B2", "C3") if serials.is_expected("c 3", swaps, seen, time_us)
        ]

    assert fitting(9) == ["A1", "B2", "C3"]
    assert fitting(10) == fitting(19) == ["B2"]
    assert fitting(20) == ["C3"]
    assert serials.is_expected("C3", swaps, None, 20)


def test_a_mended_serial_holds_before_a_sub_meters_swap_too():
    gas = {"0-1:24.2.1": Value(Decimal(0), "m3")}
    assert serials.expected_at("mended", [Swap(10, gas, gas, "typo", "typo")], 9) == "mended"
