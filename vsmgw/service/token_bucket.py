"""Rate limits: on any kind of work, and on wrong passwords."""

from vsmgw.service.clock import SYSTEM_CLOCK, Clock

FREE_ATTEMPTS = 5
ATTEMPT_EVERY_S = 60
_MAX_TRACKED = 10_000


class TokenBucket:
    """Allows `rate` tokens a second on average, and up to `burst` at once.

    It keeps no count of tokens, only the time at which the bucket will be full again.
    """

    __slots__ = ("_burst_s", "_full_at", "_monotonic", "_rate")

    def __init__(self, rate: float, burst: float, clock: Clock = SYSTEM_CLOCK) -> None:
        self._rate = rate
        self._burst_s = burst / rate
        self._monotonic = clock.monotonic
        self._full_at = 0.0

    def spend(self, amount: float) -> float:
        """Returns how long to wait before spending more; zero or less if there is some left."""
        now = self._monotonic()
        self._full_at = max(self._full_at, now) + amount / self._rate
        return self._full_at - now - self._burst_s

    def refuses(self, amount: float = 1) -> bool:
        """Spends the amount, unless that would overdraw the bucket."""
        is_overdrawn = self.spend(amount) > 0
        if is_overdrawn:
            self._full_at -= amount / self._rate
        return is_overdrawn


class Attempts:
    """Counts wrong passwords by address and name, so that a stranger locks nobody else out."""

    def __init__(self, clock: Clock = SYSTEM_CLOCK) -> None:
        self._clock = clock
        self._failures: dict[tuple[str, str], TokenBucket] = {}

    def objection(self, address: str, name: str, *, right: bool) -> str | None:
        """Why this attempt fails, if it does. `right` says whether its password was right."""
        key = (address, name)
        # A lock-out also refuses the right password, or guessing could go on.
        if key in self._failures and self._failures[key].spend(0) > 0:
            return "locked_out"
        if right:
            self._failures.pop(key, None)
            return None
        if len(self._failures) >= _MAX_TRACKED:
            oldest = next(iter(self._failures))
            del self._failures[oldest]
        if key not in self._failures:
            self._failures[key] = TokenBucket(1 / ATTEMPT_EVERY_S, FREE_ATTEMPTS - 1, self._clock)
        self._failures[key].spend(1)
        return "bad_password"
