"""How the planner writes its figures."""

import math
from collections.abc import Callable

from vsmgw.planning.uncertainty import Uncertain


def percent(share: float) -> str:
    """With enough digits to show what is missing from 100 %."""
    missing = 100 * (1 - share)
    digits = 2 - math.floor(math.log10(missing)) if missing > 0 else 0
    if digits > 10:
        return "> 99.99999999 %"
    return f"{100 * share:.{max(digits, 3) if missing > 0 else 0}f} %"


def duration(hours: float) -> str:
    for unit, size, limit in (("ms", 1 / 3.6e6, 1000), ("s", 1 / 3600, 120), ("min", 1 / 60, 120)):
        if 0 < hours / size < limit:
            return f"{hours / size:.3g} {unit}"
    return f"{hours:,.0f} h" if 100 <= hours < 1e12 else f"{hours:.3g} h"


def ranged(figure: Uncertain, write: Callable[[float], str]) -> str:
    interval = figure.interval
    return write(figure.value) + (" ({} to {})".format(*map(write, interval)) if interval else "")
