"""Plain names for a meter's values, and which of them to show first."""

import re
from collections.abc import Mapping

from vsmgw.metering import media, series
from vsmgw.metering.reading import Value
from vsmgw.metering.totals import main_codes

_NAMES = {
    r"1-\d+:1\.8\.0": "Energy drawn",
    r"1-\d+:1\.8\.(\d+)": "Energy drawn, tariff {}",
    r"1-\d+:2\.8\.0": "Energy fed in",
    r"1-\d+:2\.8\.(\d+)": "Energy fed in, tariff {}",
    r"1-\d+:16\.7\.0": "Power",
    r"1-\d+:1\.7\.0": "Power drawn",
    r"1-\d+:2\.7\.0": "Power fed in",
    r"1-\d+:32\.7\.0": "Voltage L1",
    r"1-\d+:52\.7\.0": "Voltage L2",
    r"1-\d+:72\.7\.0": "Voltage L3",
    r"1-\d+:31\.7\.0": "Current L1",
    r"1-\d+:51\.7\.0": "Current L2",
    r"1-\d+:71\.7\.0": "Current L3",
    r"1-\d+:14\.7\.0": "Frequency",
    r"0-(\d+):24\.[23]\.\d+": "Sub-meter {}",
    r"4-\d+:1\.0\.0": "Heat cost units",
    r"5-\d+:1\.0\.0": "Cooling energy",
    r"6-\d+:1\.0\.0": "Heat energy",
    r"[56]-\d+:2\.0\.0": "Volume",
    r"7-\d+:[13]\.[012]\.0": "Gas volume",
    r"8-\d+:1\.0\.0": "Water volume",
    r"9-\d+:1\.0\.0": "Hot water volume",
}


def name_of(code: str) -> str:
    """With the code, which alone stands for a value without a name."""
    for pattern, name in _NAMES.items():
        if match := re.fullmatch(pattern, code):
            return f"{name.format(*match.groups())} ({code})"
    return code


def in_order(values: Mapping[str, Value]) -> list[str]:
    """The main counters, then the other counters, then the rest."""
    main = main_codes(values)

    def rank(code: str) -> tuple[bool, bool, bool, str]:
        return (code not in main, not series.is_counter(code), not media.is_sub_meter(code), code)

    return sorted(values, key=rank)
