"""Up-time, failures and repairs of like parts, such as a shard's replicas."""

import statistics
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple


class WorkingPart(NamedTuple):
    slot: int
    up_since: float


class PartFailure(NamedTuple):
    """One part's up-time until it failed, and when it worked again, if it did."""

    slot: int
    up_since: float
    failed: float
    repaired: float | None = None


class Step(NamedTuple):
    """From this time on, so many parts were up."""

    since: float
    up: int


class PartGroup:
    """The history of `count` like parts, which are all up at first.

    Only their number is watched, so a failure ends the longest up-time, and a repair the longest
    outage. No sum or mean depends on that.
    """

    def __init__(self, count: int, began: float) -> None:
        self.count = count
        self.last_seen = began
        self.up_s = 0.0
        self.down_s = 0.0
        self.steps = [Step(began, count)]
        self.working = deque(WorkingPart(slot, began) for slot in range(1, count + 1))
        self._repaired: list[PartFailure] = []
        self._broken: deque[PartFailure] = deque()

    @property
    def up(self) -> int:
        return len(self.working)

    def failures(self) -> list[PartFailure]:
        return [*self._repaired, *self._broken]

    def note(self, up: int, when: float) -> None:
        """From `when` on, `up` of the parts work."""
        up = min(up, self.count)
        when = max(when, self.last_seen)
        elapsed_s = when - self.last_seen
        self.up_s += self.up * elapsed_s
        self.down_s += (self.count - self.up) * elapsed_s
        self.last_seen = when
        if up != self.up:
            self.steps.append(Step(when, up))
        while up < self.up:
            part = self.working.popleft()
            self._broken.append(PartFailure(part.slot, part.up_since, when))
        while up > self.up:
            failure = self._broken.popleft()
            self._repaired.append(failure._replace(repaired=when))
            self.working.append(WorkingPart(failure.slot, when))

    def note_failure(self, when: float) -> None:
        self.note(self.up - 1, when)

    def note_repair(self, when: float) -> None:
        self.note(self.up + 1, when)


def pooled(groups: Sequence[PartGroup]) -> dict[str, Any]:
    """The figures of the average part. Times and failures are summed over all of them."""
    up_s = sum(group.up_s for group in groups)
    down_s = sum(group.down_s for group in groups)
    failures = [failure for group in groups for failure in group.failures()]
    repairs_s = [each.repaired - each.failed for each in failures if each.repaired is not None]
    return {
        "count": sum(group.count for group in groups),
        "up_time_s": up_s,
        "down_time_s": down_s,
        "failures": len(failures),
        "repairs_s": repairs_s,
        "mttf_s": up_s / len(failures) if failures else None,
        "mttr_s": statistics.mean(repairs_s) if repairs_s else None,
        "availability": up_s / (up_s + down_s) if up_s + down_s else None,
    }
