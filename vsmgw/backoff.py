"""How long to wait before trying again."""

import random


class Backoff:
    """Delays that double with each failure, from `first_s` up to `longest_s`.

    Each delay is shortened by a random share of up to `jitter`, so that clients that failed
    together do not all return together.
    """

    def __init__(self, first_s: float, longest_s: float, *, jitter: float = 0.5) -> None:
        self._first_s = first_s
        self._longest_s = longest_s
        self._jitter = jitter
        self._delay_s = first_s

    def next_delay_s(self) -> float:
        delay_s = self._delay_s * random.uniform(1 - self._jitter, 1)
        self._delay_s = min(2 * self._delay_s, self._longest_s)
        return delay_s

    def reset(self) -> None:
        """Call this after a success."""
        self._delay_s = self._first_s
