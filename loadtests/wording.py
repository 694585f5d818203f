"""Figures as a campaign's summary and report print them."""

import math
from collections.abc import Mapping
from typing import Any

UNKNOWN = "–"
_CONFIDENCE = 0.95
_MOST_PLACES = 7


def number(value: float | None, unit: str = "", digits: int = 1) -> str:
    return UNKNOWN if value is None else f"{value:,.{digits}f}{unit}"


def percent(share: float | None) -> str:
    """With as many places as it takes not to read as 100 %."""
    if share is None:
        return UNKNOWN
    for places in range(2, _MOST_PLACES + 1):
        if round(100 * share, places) < 100:
            return number(100 * share, " %", places)
    return f"> 99.{'9' * _MOST_PLACES} %"


def observed(availability: float | None) -> str:
    """A run without an outage has not measured an availability."""
    return "no outage seen" if availability == 1 else percent(availability)


def least_mttf(up_time_s: float) -> str:
    """What so much up-time without a failure shows at 95 % confidence, rounded down."""
    bound_s = up_time_s / -math.log(1 - _CONFIDENCE)
    digits = 0 if bound_s >= 10 else 1
    return number(math.floor(bound_s * 10**digits) / 10**digits, " s", digits)


def mttf(figures: Mapping[str, Any]) -> str:
    """Of a component or a part, as results.json has it."""
    if figures["failures"] or not figures["up_time_s"]:
        return number(figures["mttf_s"], " s")
    return f"≥ {least_mttf(figures['up_time_s'])}"
