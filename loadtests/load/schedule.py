"""When each meter's readings are due.

In each *round*, every meter sends one reading, at a random point of the round that it keeps: its
*phase*. The meters take their *turns* in the order of their index, so turn 7 of 5 meters is the
second reading of the third meter. Times are Unix microseconds.
"""

import copy
import itertools
import math
import random
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from enum import StrEnum
from typing import Self

from loadtests.load.stages import Stage

_SECOND_US = 1_000_000


class Rhythm(StrEnum):
    """Where in a round the meters have their turns."""

    SPREAD = "spread"
    # Within its first second, as when a town reports on the quarter-hour.
    TOGETHER = "together"


class Schedule(ABC):
    """A meter's times rise with its readings' numbers, and all times with their turns."""

    def __init__(self, meters: int, seed: int, start_us: int) -> None:
        self.start_us = start_us
        source = random.Random(seed)
        self._phases = sorted(source.random() for _ in range(meters))

    @abstractmethod
    def due_us(self, meter: int, number: int) -> int: ...

    @abstractmethod
    def _round_at(self, time_us: int) -> int:
        """The round that is under way then. It may be one too high or too low."""

    def count_before(self, meter: int, time_us: int) -> int:
        """How many of a meter's readings are due before then."""
        number = max(0, self._round_at(time_us) - 2)
        while self.due_us(meter, number) < time_us:
            number += 1
        return number

    def turns_by(self, time_us: int) -> int:
        """How many readings of all meters are due by then."""
        meters = len(self._phases)
        first = max(0, self._round_at(time_us) - 2) * meters
        return first + bisect_right(
            range(first, first + 4 * meters), time_us, key=self.time_of_turn
        )

    def time_of_turn(self, turn: int) -> int:
        number, meter = divmod(turn, len(self._phases))
        return self.due_us(meter, number)

    def part(self, meters: slice) -> Self:
        """For some of the meters, which keep their times."""
        part = copy.copy(self)
        part._phases = self._phases[meters]
        return part


class SteadySchedule(Schedule):
    """Every round takes the same time."""

    def __init__(
        self,
        meters: int,
        seed: int,
        start_us: int,
        interval_us: int,
        rhythm: Rhythm = Rhythm.SPREAD,
    ) -> None:
        super().__init__(meters, seed, start_us)
        self._interval_us = interval_us
        self._width_us = interval_us if rhythm == Rhythm.SPREAD else min(interval_us, _SECOND_US)

    def due_us(self, meter: int, number: int) -> int:
        into_round_us = int(self._phases[meter] * self._width_us)
        return self.start_us + number * self._interval_us + into_round_us

    def _round_at(self, time_us: int) -> int:
        return (time_us - self.start_us) // self._interval_us

    # The two below are only quicker than the general ones.

    def count_before(self, meter: int, time_us: int) -> int:
        return max(0, (time_us - 1 - self.due_us(meter, 0)) // self._interval_us + 1)

    def turns_by(self, time_us: int) -> int:
        rounds, rest_us = divmod(time_us - self.start_us, self._interval_us)
        width_us = self._width_us
        turns = bisect_right(self._phases, rest_us, key=lambda phase: int(phase * width_us))
        return max(0, rounds * len(self._phases) + turns)


class StagedSchedule(Schedule):
    """A round takes as long as the stages need to offer one reading for each meter."""

    def __init__(
        self, meters: int, seed: int, start_us: int, stages: Sequence[Stage], rhythm: Rhythm
    ) -> None:
        super().__init__(meters, seed, start_us)
        self._is_spread = rhythm == Rhythm.SPREAD
        self._readings_in_round = meters
        # So that readings past the end have times too, the last stage never ends.
        self._stages = [*stages, Stage("hold", math.inf, meters, meters)]
        # When each stage starts, and how many readings come before it.
        self._starts_s = [0, *itertools.accumulate(stage.seconds for stage in stages)]
        self._readings_before = [0, *itertools.accumulate(stage.readings for stage in stages)]

    def _seconds_until(self, rounds: float) -> float:
        readings = rounds * self._readings_in_round
        index = bisect_right(self._readings_before, readings) - 1
        _, seconds, rate, to_rate = self._stages[index]
        rest = readings - self._readings_before[index]
        if not rest:
            return self._starts_s[index]
        slope = (to_rate - rate) / seconds
        # Solves rest = rate * t + slope * t² / 2, in the form that holds for a slope of 0 too.
        rate_then = math.sqrt(max(0, rate * rate + 2 * slope * rest))
        return self._starts_s[index] + 2 * rest / (rate + rate_then)

    def due_us(self, meter: int, number: int) -> int:
        phase = self._phases[meter]
        if self._is_spread:
            seconds = self._seconds_until(number + phase)
        else:
            round_start_s = self._seconds_until(number)
            width_s = min(1, self._seconds_until(number + 1) - round_start_s)
            seconds = round_start_s + phase * width_s
        return self.start_us + int(seconds * _SECOND_US)

    def _round_at(self, time_us: int) -> int:
        elapsed_s = max(0, time_us - self.start_us) / _SECOND_US
        index = bisect_right(self._starts_s, elapsed_s) - 1
        _, seconds, rate, to_rate = self._stages[index]
        into_s = elapsed_s - self._starts_s[index]
        mean_rate = rate + (to_rate - rate) * into_s / seconds / 2
        return int((self._readings_before[index] + mean_rate * into_s) / self._readings_in_round)
