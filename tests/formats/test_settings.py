"""Keys and settings, as people type them."""

import pytest

from vsmgw.formats.keys import parse_key
from vsmgw.formats.settings import parse_energy_unit, parse_radio_id

KEY = bytes(range(0xA0, 0xB0))


@pytest.mark.parametrize(
    "text",
    [
        KEY.hex(),
        KEY.hex(" ", 4).upper() + "\r\n",
        KEY.hex(":"),
        KEY.hex("-", 2).replace("-", "\u2013"),
        f'\ufeff"0x{KEY.hex()}"\n',
        ", ".join(f"0X{byte:02X}" for byte in KEY),
    ],
)
def test_a_key_in_any_spelling(text):
    assert parse_key(text) == KEY


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "is empty"),
        (KEY.hex()[1:], "this one has 31"),
        (KEY.hex() * 2, "this one has 64"),
        (KEY.hex().replace("0", "O"), "digit 2 is none"),
        (KEY.hex() * 99, "long text"),
    ],
    ids=["empty", "short", "long", "letter", "a whole file"],
)
def test_a_bad_key_is_explained_and_not_shown(text, message):
    with pytest.raises(ValueError, match=message) as raised:
        parse_key(text)
    assert "a1" not in str(raised.value)


def test_an_energy_unit_in_any_case_but_never_milli_for_mega():
    assert [parse_energy_unit(text) for text in ("KWH", " wh", "MWh")] == ["kWh", "Wh", "MWh"]
    for text in ("mWh", "kW", ""):
        with pytest.raises(ValueError, match="use Wh, kWh, MWh"):
            parse_energy_unit(text)


def test_a_radio_id_has_eight_digits():
    assert parse_radio_id("0123 4567\n") == "01234567"
    for text in ("1234567", "1234567A", "\u0661" * 8):
        with pytest.raises(ValueError, match="8 digits"):
            parse_radio_id(text)
