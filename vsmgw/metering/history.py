"""What is remembered of a meter's readings, to hold its next one against. See baselines.py."""

import msgspec

from vsmgw.metering.periods import HOUR_US, MINUTE_US

# Flagged readings are one run if they are no further apart, so that hourly ones count too.
_RUN_PAUSE_US = 65 * MINUTE_US
_STUCK_US = HOUR_US
# Some readers send each counter by itself, so one good reading does not end a run.
_RECOVERED_US = 5 * MINUTE_US


class PastLevel(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A stretch of time in which a counter had values that its baseline does not follow."""

    column: bytes
    from_us: int
    to_us: int
    last_value: float
    is_wrong_unit: bool = False


class History(msgspec.Struct, omit_defaults=True, gc=False):
    """One meter's history. Its field names are stored, and its keys are a layout's columns.

    What few meters need is None until they do, since a host keeps thousands of these.
    """

    # Each counter's baseline, as (value, time).
    counters: dict[bytes, tuple[float, int]] = {}
    # A new level that has yet to last: (value, time, since when, how many readings).
    levels: dict[bytes, tuple[float, int, int, int]] = {}
    past_levels: tuple[PastLevel, ...] = ()
    # The counters whose new level looks like a wrong unit.
    wrong_units: tuple[bytes, ...] = ()
    # Since when the meter has counted in its present unit.
    unit_since_us: int = 0
    # Of a counter that has restarted lower: (its value before, by how much, when).
    falls: dict[bytes, tuple[float, float, int]] | None = None
    # The time that the meter's clock last leapt forward to, and the baselines before that.
    leap_us: int = 0
    before_leap: dict[bytes, tuple[float, int]] | None = None
    # The time of the latest restart or swap. Nothing from before it moves a baseline.
    restart_us: int = 0

    serial: str | None = None
    # The serial number of the sub-meter behind a code, such as a gas meter on a P1 port.
    sub_serials: dict[str, str] | None = None
    # How many of the operator's resets of the baselines have been carried out.
    resets: int = 0
    # The time of the latest entered swap that the baselines have followed.
    swapped_us: int = 0
    # When the first and the latest of a run of flagged readings arrived.
    flagged_since_us: int = 0
    flagged_us: int = 0
    # When the latest reading arrived that was flagged for its values, and not for its time.
    disturbed_us: int = 0

    def note_flag(self, now_us: int, seen_us: int) -> None:
        """`seen_us` is when the reading before this one arrived."""
        # That keeps a run going for a meter that sends only every few hours.
        follows_flagged = seen_us > 0 and seen_us == self.flagged_us
        if not follows_flagged and not 0 <= now_us - self.flagged_us <= _RUN_PAUSE_US:
            self.flagged_since_us = now_us
        self.flagged_us = now_us

    def is_stuck(self, seen_us: int) -> bool:
        """Whether readings have been flagged for long, and up to the one that arrived last."""
        is_long = self.flagged_us - self.flagged_since_us >= _STUCK_US
        return is_long and abs(seen_us - self.flagged_us) <= _RECOVERED_US

    def forget_baselines(self) -> None:
        """The next values are believed, as a meter's first ones are."""
        self.counters.clear()
        self.levels.clear()
        self.wrong_units = ()
        self.falls = None
        self.before_leap = None
        self.restart_us = 0
        self.flagged_since_us = self.flagged_us

    def forget_baseline(self, code: str) -> None:
        prefix = f"{code}=".encode()
        for column in [column for column in self.counters if column.startswith(prefix)]:
            del self.counters[column]
            self.levels.pop(column, None)
            if self.falls:
                self.falls.pop(column, None)
            self.wrong_units = tuple(each for each in self.wrong_units if each != column)
