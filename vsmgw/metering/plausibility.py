"""Finds the values of a reading that cannot be true. The reading is kept, with a status.

The reading's time and serial numbers are judged here, and each counter by itself in baselines.py.
The step onto a new level is never energy: the series is told of each restart (series.py), and its
steps are checked once more when a bill is made (continuity.py).
"""

import msgspec

from vsmgw.metering import baselines, body
from vsmgw.metering.baselines import LEAP_US, Counter, Verdict
from vsmgw.metering.history import History
from vsmgw.metering.periods import MINUTE_US, SECOND_US
from vsmgw.metering.serials import WRONG_SERIAL

FLAGS = (
    "all_zero",
    "counter_dropped",
    "counter_jumped",
    "clock_unset",
    "clock_ahead",
    "clock_frozen",
    "clock_doubtful",
    "serial_changed",
    WRONG_SERIAL,
)
# The year 2001. A clock that was never set starts in 1970 or in 2000.
EARLIEST_US = 978_307_200 * SECOND_US
AHEAD_US = 15 * MINUTE_US
_MAX_LAYOUTS = 1024


class Finding(msgspec.Struct, gc=False):
    """What is unusual about a reading. Its status is "ok" if counters have only restarted."""

    status: str = "ok"
    # The codes of the counters that cannot be true. The reading's other values can.
    implausible: tuple[str, ...] = ()
    # The codes of the counters that go on from a new level.
    restarted: tuple[str, ...] = ()

    def add(self, code: str, verdict: Verdict) -> None:
        if verdict is Verdict.RESTARTED:
            self.restarted += (code,)
            return
        self.implausible += (code,)
        if self.status == "ok":
            self.status = "counter_dropped" if verdict is Verdict.DROPPED else "counter_jumped"


class Judge:
    """Holds each reading against its meter's history. It keeps no state of any meter itself."""

    def __init__(self, max_power_w: float) -> None:
        self._max_power_w = max_power_w
        self._layouts: dict[bytes, list[Counter]] = {}

    def _counters(self, layout: bytes) -> list[Counter]:
        if len(self._layouts) >= _MAX_LAYOUTS:
            self._layouts.clear()
        found = baselines.counters_in(layout, self._max_power_w)
        self._layouts[layout] = found
        return found

    def examine(self, history: History, time_us: int, data: bytes, now_us: int) -> Finding | None:
        """None for an ordinary reading. Plausible values become the new baselines."""
        layout, numbers, *extras = data.split(b"|", 2)
        counters = self._layouts.get(layout)
        if counters is None:
            counters = self._counters(layout)
        if not EARLIEST_US <= time_us <= now_us + AHEAD_US:
            return Finding(_clock_flag(time_us))
        is_all_zero = counters and b"," in numbers and not numbers.strip(b"0.,")
        if is_all_zero and not _may_be_all_zero(history, counters, extras):
            return Finding("all_zero")
        finding = None
        if extras:
            serial, sub_serials = body.serials_of(extras[0])
            if time_us < history.restart_us and _is_other_meter(history, serial, sub_serials):
                # A late reading of the meter before. Only the series can judge it.
                return None
            finding = _note_serials(history, serial, sub_serials, time_us)
        values = numbers.split(b",")
        known = history.counters
        is_calm = not history.levels and not history.falls
        # Every reading passes through this loop. Its usual path is the first case of
        # `baselines.judge`, written out so that it calls no function of ours.
        for counter in counters:
            place, column, step, pace = counter
            value = float(values[place])
            baseline = known.get(column)
            if baseline is not None and is_calm:
                last_value, last_us = baseline
                elapsed_us = time_us - last_us
                is_in_reach = 0 <= value - last_value <= step + pace * elapsed_us
                if is_in_reach and 0 < elapsed_us <= LEAP_US:
                    known[column] = (value, time_us)
                    continue
            if finding and baselines.shares_wrong_unit(history, counter, value, time_us):
                verdict = Verdict.JUMPED
            else:
                verdict = baselines.judge(history, counter, value, time_us)
            if verdict is Verdict.CLOCK_UNSET:
                return Finding("clock_unset")
            if verdict is not Verdict.PLAUSIBLE:
                finding = finding or Finding()
                finding.add(counter.code, verdict)
        return finding


def _clock_flag(time_us: int) -> str:
    return "clock_unset" if time_us < EARLIEST_US else "clock_ahead"


def status_of_stranger(time_us: int, now_us: int) -> str:
    """For a reading with a wrong serial. A mended serial must not make a wrong time billable."""
    return WRONG_SERIAL if EARLIEST_US <= time_us <= now_us + AHEAD_US else _clock_flag(time_us)


def _may_be_all_zero(history: History, counters: list[Counter], extras: list[bytes]) -> bool:
    if extras and _is_other_meter(history, *body.serials_of(extras[0])):
        # Nothing is known of the new one.
        history = History()
    return all(baselines.may_be_zero(history, counter) for counter in counters)


def _is_other_meter(history: History, serial: str | None, sub_serials: dict[str, str]) -> bool:
    if None not in (serial, history.serial) and serial != history.serial:
        return True
    known = history.sub_serials
    return bool(known and sub_serials) and sub_serials != known


def _note_serials(
    history: History, serial: str | None, sub_serials: dict[str, str], time_us: int
) -> Finding | None:
    """Another serial number is another meter, whose counters start afresh."""
    is_swapped = False
    if serial is not None and serial != history.serial:
        is_swapped = history.serial is not None
        history.serial = serial
        if is_swapped:
            history.forget_baselines()
    if sub_serials and sub_serials != history.sub_serials:
        for code, before in (history.sub_serials or {}).items():
            if sub_serials.get(code, before) != before:
                is_swapped = True
                history.forget_baseline(code)
        history.sub_serials = sub_serials
    if not is_swapped:
        return None
    history.restart_us = time_us
    return Finding("serial_changed")
