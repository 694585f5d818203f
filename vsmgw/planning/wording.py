"""How the planner writes its figures."""

import math
from collections.abc import Callable

from vsmgw.planning.uncertainty import HOURS_A_YEAR, Rates, Uncertain

# A unit, its length in hours, and the number of them from which the next unit is used.
_SHORT_UNITS = (("ms", 1 / 3.6e6, 1000), ("s", 1 / 3600, 120), ("min", 1 / 60, 120))


def percent(share: float, width: float = 0.0) -> str:
    """With digits to show what is missing from 100 %, but only two of its interval's width."""
    missing = 100 * (1 - share)
    if missing <= 0 and not width:
        return f"{100 * share:.0f} %"
    digits = max(2 - math.floor(math.log10(missing)), 3) if missing > 0 else math.inf
    if width > 0:
        digits = min(digits, max(1 - math.floor(math.log10(100 * width)), 1))
    if digits > 10:
        return "> 99.99999999 %"
    text = f"{100 * share:.{digits}f}"
    return f"> 99.{'9' * int(digits)} %" if float(text) >= 100 else f"{text} %"


def ranged_percent(share: Uncertain) -> str:
    return ranged(share, lambda each: percent(each, share.width))


def percent_like(share: float, known: Uncertain) -> str:
    """For a share without an interval, whose shortfall is as doubtful as that of the known one."""
    shortfall = 1 - known.value
    return percent(share, known.width * (1 - share) / shortfall if shortfall > 0 else known.width)


def duration(hours: float) -> str:
    for unit, length_h, limit in _SHORT_UNITS:
        if 0 < hours / length_h < limit:
            return f"{hours / length_h:.3g} {unit}"
    return f"{hours:,.0f} h" if 100 <= hours < 1e12 else f"{hours:.3g} h"


def time_a_year(share: float) -> str:
    return duration(share * HOURS_A_YEAR)


def ranged(figure: Uncertain, write: Callable[[float], str]) -> str:
    """The value, with its interval in brackets if it has one."""
    interval = figure.interval
    if interval is None:
        return write(figure.value)
    low, high = interval
    return f"{write(figure.value)} ({write(low)} to {write(high)})"


def rate_cells(rates: Rates | None) -> list[str]:
    """A table's cells for the MTTF and the MTTR."""
    if rates is None:
        return ["–", "–"]
    return [ranged(rates.mttf_h, duration), ranged(rates.mttr_h, duration)]
