"""What a counter is called, and which one stands for a meter that has sent none."""

import re
from functools import lru_cache

from vsmgw.consumption.decoding import Column
from vsmgw.metering.media import MAIN_COUNTERS, Medium

UNASSIGNED = "unassigned"
_USUAL_UNITS = {
    Medium.ELECTRICITY: "Wh",
    Medium.HEAT: "Wh",
    Medium.COOLING: "Wh",
    Medium.GAS: "m3",
    Medium.WATER: "m3",
    Medium.HOT_WATER: "m3",
    Medium.ALLOCATOR: None,
}
# By a code without its last group, which is the tariff.
_NAMES = {
    r"0-\d+:24\.\d": "sub-meter",
    r"1-\d+:1\.8": "import",
    r"1-\d+:2\.8": "export",
    r"1-\d+:[3-8]\.8": "reactive energy",
    r"1-\d+:15\.8": "import and export",
    r"4-.*": "allocated units",
    r"[56]-\d+:1\.0": "energy",
    r"7-\d+:\d\.[12]": "converted volume",
    r"[5-9]-.*": "volume",
}


def usual_counter(medium: Medium | None) -> Column:
    medium = medium or Medium.ELECTRICITY
    return Column(MAIN_COUNTERS[medium][0], _USUAL_UNITS[medium])


@lru_cache(1024)
def name_of(code: str) -> str | None:
    quantity, _, tariff = code.rpartition(".")
    for pattern, name in _NAMES.items():
        if re.fullmatch(pattern, quantity):
            is_whole = tariff == "0" or code.startswith("0-")
            return name if is_whole else f"{name}, tariff {tariff}"
    return None
