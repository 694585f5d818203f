"""Judges whether a rate can be kept up, and searches for the highest that can.

A *step* sends one rate for a while. It holds if every reading is stored within the limit, and the
wait does not grow. The limit alone would not do: at an overload of 10 %, a backlog takes minutes
to use up 15 s. The wait counts from when a reading was due, so it includes any lag of the acks.

Growth is judged from the step's middle third to its last. An overload raises both the longest wait
and the shortest, while one stall raises only the longest. So the smaller rise counts. A host that
pauses between requests makes the wait a sawtooth. Its phase would shift a mean, but not these two.

The phase can still hide an overload of a step that has only a few teeth. So the acks, which do not
wait for requests, must keep up as well.

Steps are long, so the search tries few. Its rates are the *rungs* of a ladder, 10 % apart, of which
rung 0 is one reading a second from each household. Each step estimates what the subject could
take, and that chooses the next rung, until one has held and another has failed. Then it bisects.
"""

import math
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import numpy as np

from loadtests.load.checker import StoreTimes

LIMIT_S = 15
_RUNG_FACTOR = 1.1
# The wait may grow by this share of the time that passes. It is half the way to the next rung.
_TOLERATED_GROWTH = 0.05
_JITTER_S = 0.25
# At a step's end, the acks may lag by this share of its length.
_TOLERATED_ACK_LAG = 0.03
# The lowest rung is about one reading a minute.
_LOWEST_RUNG = -43
# How many rungs a first search may move at once. Each move doubles it.
_FIRST_STRIDE = 4


class Waits(NamedTuple):
    """How long a step's readings took from when they were due until they were stored."""

    longest_s: float
    growth_s: float
    tolerated_growth_s: float

    @property
    def fault(self) -> str | None:
        if self.longest_s > LIMIT_S:
            return f"a reading took {self.longest_s:.1f} s"
        if self.growth_s > self.tolerated_growth_s:
            return f"the wait grew by {self.growth_s:.1f} s in a third of the step"
        return None


def waits_of(times: StoreTimes, start_us: int, seconds: float) -> Waits:
    waits_s = (times.stored_us - times.due_us) / 1e6
    third_s = seconds / 3
    thirds = (times.due_us - start_us) / 1e6 // third_s
    middle_s = waits_s[thirds == 1]
    last_s = waits_s[thirds >= 2]
    growth_s = 0.0
    if len(middle_s) and len(last_s):
        growth_s = min(last_s.max() - middle_s.max(), last_s.min() - middle_s.min())
    tolerated_s = max(_TOLERATED_GROWTH * third_s, _JITTER_S)
    return Waits(float(np.max(waits_s, initial=0)), float(growth_s), tolerated_s)


def ack_fault(unacknowledged: int, rate: float, seconds: float) -> str | None:
    """Judges a step by the readings that were due at its end, and had no ack."""
    lag_s = unacknowledged / rate
    # At a low rate, the one reading that waits for its tick would pass for a long lag.
    if unacknowledged > 1 and lag_s > max(_TOLERATED_ACK_LAG * seconds, _JITTER_S):
        return f"the acks were {lag_s:.1f} s behind at the step's end"
    return None


class Step(NamedTuple):
    holds: bool
    # In readings a second.
    estimated_capacity: float


class RateSearch:
    """For one subject, up to `max_rate`. Each search starts where the one before has ended."""

    def __init__(self, households: int, max_rate: float) -> None:
        self._households = households
        self._top_rung = max(self._rung_below(max_rate), _LOWEST_RUNG)
        self._start_rung = self._top_rung
        self._stride = _FIRST_STRIDE

    @property
    def top_rate(self) -> float:
        return self._rate_of(self._top_rung)

    def start_near(self, rate: float) -> None:
        self._start_rung = self._rung_below(rate)

    def _rate_of(self, rung: int) -> float:
        return self._households * _RUNG_FACTOR**rung

    def _rung_below(self, rate: float) -> int:
        if rate <= 0:
            return _LOWEST_RUNG
        # Rounded, so that a rung's own rate gives that rung.
        return math.floor(round(math.log(rate / self._households, _RUNG_FACTOR), 6))

    async def highest(self, try_rate: Callable[[float], Awaitable[Step]]) -> float:
        """A rate that held while the next did not, or the top rate. It is 0 if none held."""
        held = _LOWEST_RUNG - 1
        failed = self._top_rung + 1
        rung = self._start_rung
        stride = self._stride
        while failed - held > 1:
            rung = min(max(rung, held + 1), failed - 1)
            step = await try_rate(self._rate_of(rung))
            if step.holds:
                held = rung
            else:
                failed = rung
            if held >= _LOWEST_RUNG and failed <= self._top_rung:
                rung = (held + failed) // 2
            else:
                estimated = self._rung_below(step.estimated_capacity)
                rung = min(max(estimated, rung - stride), rung + stride)
                stride *= 2
        self._start_rung = held
        self._stride = 1
        return self._rate_of(held) if held >= _LOWEST_RUNG else 0
