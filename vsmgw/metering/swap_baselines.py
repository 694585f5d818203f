"""Moves a meter's baselines (baselines.py) to the new device, once a swap has been entered."""

from vsmgw.metering import body
from vsmgw.metering.continuity import CONTEXT_US
from vsmgw.metering.history import History
from vsmgw.metering.swaps import Swap, concerns, counter_in


def follow(history: History, swap: Swap, time_us: int, data: bytes) -> None:
    """Call it before a reading is judged. It acts once, at the new device's first reading.

    Baselines that have long been the new device's stay, so a swap may be entered late.
    """
    if history.swapped_us == swap.at_us or time_us < swap.at_us:
        return
    # A fitter's time is often a little early.
    settled_us = swap.at_us + CONTEXT_US
    if time_us <= settled_us and _goes_on_to_closing(history, swap, data):
        return
    history.swapped_us = swap.at_us
    outdated = [
        column
        for column, (_, at_us) in history.counters.items()
        if at_us <= settled_us and concerns(swap, body.code_of(column))
    ]
    for column in outdated:
        code, _, unit = column.decode().partition("=")
        history.forget_baseline(code)
        opening = swap.opening.get(code)
        if opening is not None and opening.unit == (unit or None):
            history.counters[column] = (float(opening.value), swap.at_us)
    if outdated:
        history.restart_us = max(history.restart_us, swap.at_us)
        history.flagged_since_us = history.flagged_us


def _goes_on_to_closing(history: History, swap: Swap, data: bytes) -> bool:
    """Whether each counter lies between its baseline and its closing value."""
    fits = []
    for code, item in body.unpack(0, data).values.items():
        baseline = history.counters.get(body.pack_layout([(code, item.unit)]))
        closing = counter_in(swap.closing, code)
        if baseline is not None and closing is not None:
            last_value, _ = baseline
            fits.append(last_value <= float(item.value) <= float(closing.value))
    return bool(fits) and all(fits)
