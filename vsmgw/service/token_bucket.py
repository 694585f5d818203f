"""A rate with room for bursts."""

import time

FREE_ATTEMPTS, ATTEMPT_EVERY_S = 5, 60
_MAX_TRACKED = 10_000


class TokenBucket:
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


class Attempts:
    """Wrong passwords, by address and name, so that a stranger locks nobody else out."""

    def __init__(self) -> None:
        self._failures: dict[tuple[str, str], TokenBucket] = {}

    def objection(self, address: str, name: str, *, right: bool) -> str | None:
        key = (address, name)
        # Not even the right password is told apart while locked out.
        if key in self._failures and self._failures[key].spend(0) > 0:
            return "locked_out"
        if right:
            self._failures.pop(key, None)
            return None
        if len(self._failures) >= _MAX_TRACKED:
            del self._failures[next(iter(self._failures))]
        self._failures.setdefault(key, TokenBucket(1 / ATTEMPT_EVERY_S, FREE_ATTEMPTS - 1)).spend(1)
        return "bad_password"
