"""Takes erased values out of what a host remembers of a meter."""

from collections.abc import Callable

from vsmgw.metering.erasure import Erasure
from vsmgw.metering.history import History
from vsmgw.storage.journal import MeterState


def forget_erased(meter: str, state: MeterState, erasure: Erasure) -> None:
    """In place. What keeps replays and retained messages out stays: it holds no value."""

    def is_erased(time_us: int) -> bool:
        return erasure.takes(meter, time_us, state.seen_us)

    # Also an opening reading. The intake looks for erased readings only up to the latest time.
    if is_erased(state.last_us) or erasure.first_kept_us <= state.last_us < erasure.before_us:
        state.last_us = 0
        state.last_body = b""
    if watch := state.watch:
        if watch.before_lap and is_erased(watch.lap_end_us):
            watch.before_lap = b""
            watch.lap_end_us = 0
        if watch.run and is_erased(watch.run.time_us):
            watch.run = None
    if state.strangers_us:
        first_us, last_us = state.strangers_us
        kept_us = (max(first_us, erasure.before_us), last_us)
        state.strangers_us = kept_us if last_us >= erasure.before_us else None
    if 0 < state.seen_us < erasure.before_us:
        state.rests = {}
        state.digests = b""
        state.digest_blocks = []
    _forget_baselines(state.history, is_erased)


def _forget_baselines(history: History, is_erased: Callable[[int], bool]) -> None:
    """A counter without one is believed, as a meter's first value is."""
    for baselines in (history.counters, history.before_leap or {}):
        for column, (_, time_us) in list(baselines.items()):
            if is_erased(time_us):
                del baselines[column]
    for column, (_, time_us, _, _) in list(history.levels.items()):
        if is_erased(time_us) or column not in history.counters:
            del history.levels[column]
    falls = history.falls or {}
    for column, (_, _, time_us) in list(falls.items()):
        if is_erased(time_us):
            del falls[column]
    history.wrong_units = tuple(each for each in history.wrong_units if each in history.levels)
    history.past_levels = tuple(each for each in history.past_levels if not is_erased(each.to_us))
