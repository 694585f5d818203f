"""Up-time, failures and repairs of like parts, such as a shard's replicas."""

import statistics
from collections import deque
from collections.abc import Sequence
from typing import Any


class Part:
    """`count` parts, all up at first. A repair mends the oldest failure."""

    def __init__(self, count: int, began: float) -> None:
        self.count, self.failures = count, 0
        self.up_s = self.down_s = 0.0
        self.repairs_s: list[float] = []
        # How many were up, from when on.
        self.steps = [(began, count)]
        self._seen = began
        self._failed_at: deque[float] = deque()

    @property
    def up(self) -> int:
        return self.count - len(self._failed_at)

    def note(self, up: int, when: float) -> None:
        up, when = min(up, self.count), max(when, self._seen)
        self.up_s += self.up * (when - self._seen)
        self.down_s += (self.count - self.up) * (when - self._seen)
        self._seen = when
        if up != self.up:
            self.steps.append((when, up))
        while up < self.up:
            self.failures += 1
            self._failed_at.append(when)
        while up > self.up:
            self.repairs_s.append(when - self._failed_at.popleft())


def pooled(parts: Sequence[Part]) -> dict[str, Any]:
    """The figures of the average part. Times and failures are summed over all of them."""
    up_s, down_s = sum(part.up_s for part in parts), sum(part.down_s for part in parts)
    failures = sum(part.failures for part in parts)
    repairs_s = [each for part in parts for each in part.repairs_s]
    return {
        "count": sum(part.count for part in parts),
        "up_time_s": up_s,
        "down_time_s": down_s,
        "failures": failures,
        "repairs_s": repairs_s,
        "mttf_s": up_s / failures if failures else None,
        "mttr_s": statistics.mean(repairs_s) if repairs_s else None,
        "availability": up_s / (up_s + down_s) if up_s + down_s else None,
    }
