"""A rate with room for bursts."""

import time


class Allowance:
    __slots__ = ("_burst_s", "_debt_until", "_rate")

    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst_s, self._debt_until = rate, burst / rate, 0.0

    def spend(self, amount: float) -> float:
        """Returns how long to wait before spending more; zero or less if there is some left."""
        now = time.monotonic()
        self._debt_until = max(self._debt_until, now) + amount / self._rate
        return self._debt_until - now - self._burst_s

    def refuses(self, amount: float = 1) -> bool:
        """Spends it unless that would overdraw."""
        if overdrawn := self.spend(amount) > 0:
            self._debt_until -= amount / self._rate
        return overdrawn
