"""How every report writes counts, numbers and levels."""

import math
from collections.abc import Sequence


def count(n: int, noun: str) -> str:
    """As in "1 failure" and "1,200 failures"."""
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def rounded(value: float) -> str:
    """For a sentence or a crowded table."""
    return number(value, 3)


def level(share: float) -> str:
    """A share that someone chose, such as a confidence level, in per cent with all its digits."""
    return f"{100 * share:.10g} %"


def percent(share: float) -> str:
    """With enough places that a share below 1 does not read as 100 %."""
    if 1 - 1e-9 < share <= 1:
        return "> 99.9999999 %"
    places = max(1, math.ceil(-math.log10(1 - share)) - 1)
    return f"{100 * share:.{places}f} %"


def percent_beside(share: float, limit: float) -> str:
    """With enough places to show on which side of the limit the share lies."""
    distance = abs(share - limit)
    if not 0 < distance < (1 - share) / 10:
        return percent(share)
    places = min(math.ceil(-math.log10(100 * distance) - 1e-6), 12)
    return f"{100 * share:.{max(places, 1)}f} %"


def span(value: float, unit: str) -> str:
    return f"{number(value)} {unit or 'time units'}"


def listed(names: Sequence[str], most: int = 8) -> str:
    """As in "h1, h2, h3 and 4 more"."""
    more = len(names) - most
    if more <= 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {more:,} more"
