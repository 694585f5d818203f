"""How sentences and tables write an estimate."""

from collections.abc import Callable

from vsmgw.reliability.intervals import Estimate
from vsmgw.report.wording import number, percent

_FAR_OFF = 1e4


def ranged(estimate: Estimate | None, show: Callable[[float], str] = number) -> str:
    """A value with its interval, or the bound where the data give no more than that."""
    if estimate is None:
        return "–"
    if estimate.low is None or estimate.high is None:
        return "–" if estimate.value is None else show(estimate.value)
    if estimate.value is not None:
        if estimate.low == estimate.high:
            return show(estimate.value)
        if _is_open_above(estimate.value, estimate.high, show):
            return f"{show(estimate.value)} (at least {show(estimate.low)})"
        return f"{show(estimate.value)} ({show(estimate.low)} to {show(estimate.high)})"
    if estimate.low == 0 and (estimate.high < 1 or show is not percent):
        return f"at most {show(estimate.high)}"
    return f"at least {show(estimate.low)}"


def _is_open_above(value: float, high: float, show: Callable[[float], str]) -> bool:
    """Whether the upper end is so far off that its digits say nothing."""
    if show is percent:
        return value > 0.5 and 1 - high < (1 - value) / _FAR_OFF
    return high > value * _FAR_OFF > 0
