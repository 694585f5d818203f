"""When each meter's readings are due.

The meters take turns in the order of their index, so turn 7 of 5 meters is the second reading of
the third meter. Times are Unix microseconds.
"""

import random
from bisect import bisect_right
from enum import StrEnum

_SECOND_US = 1_000_000


class Rhythm(StrEnum):
    """Where in their common interval the meters have their turns."""

    SPREAD = "spread"
    # Within its first second, as when a town reports on the quarter-hour.
    TOGETHER = "together"


class Schedule:
    """Each meter sends once in each interval, at a random point that it keeps."""

    def __init__(
        self,
        meters: int,
        seed: int,
        start_us: int,
        interval_us: int,
        rhythm: Rhythm = Rhythm.SPREAD,
    ) -> None:
        self.start_us = start_us
        self.interval_us = interval_us
        width_us = interval_us if rhythm == Rhythm.SPREAD else min(interval_us, _SECOND_US)
        source = random.Random(seed)
        self._first_us = sorted(start_us + source.randrange(width_us) for _ in range(meters))

    def due_us(self, meter: int, number: int) -> int:
        return self._first_us[meter] + number * self.interval_us

    def count_before(self, meter: int, time_us: int) -> int:
        """How many of a meter's readings are due before then."""
        return max(0, (time_us - 1 - self._first_us[meter]) // self.interval_us + 1)

    def turns_by(self, time_us: int) -> int:
        """How many readings of all meters are due by then."""
        rounds, rest = divmod(time_us - self.start_us, self.interval_us)
        return rounds * len(self._first_us) + bisect_right(self._first_us, self.start_us + rest)

    def time_of_turn(self, turn: int) -> int:
        number, meter = divmod(turn, len(self._first_us))
        return self.due_us(meter, number)
