"""What a user says about a meter, checked for a `MeterContext`."""

import re

ENERGY_UNITS = ("Wh", "kWh", "MWh")

_RADIO_ID = re.compile(r"[0-9]{8}")


def parse_energy_unit(text: str) -> str:
    """One of `ENERGY_UNITS`. Raises ValueError."""
    name = text.strip()
    # Case is ignored, except where it would turn milli into mega.
    for unit in ENERGY_UNITS:
        if name.lower() == unit.lower() and name != "mWh":
            return unit
    raise ValueError(f"{text[:20]!r} is not a unit of energy: use {', '.join(ENERGY_UNITS)}")


def parse_radio_id(text: str) -> str:
    """The eight digits, which a nameplate may print in groups. Raises ValueError."""
    digits = "".join(text.split())
    if not _RADIO_ID.fullmatch(digits):
        # The text is not shown: it may be a key that was given to the wrong option.
        raise ValueError("a radio id has 8 digits, with its leading zeros, as in 01234567")
    return digits
