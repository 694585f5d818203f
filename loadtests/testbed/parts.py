"""Up-time, failures and repairs of like parts, such as a shard's replicas."""

import statistics
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple


class Spell(NamedTuple):
    """One part's up-time until it failed, and when it worked again, if it did."""

    slot: int
    up_since: float
    failed: float
    repaired: float | None = None


class Part:
    """`count` parts, all up at first.

    Only their number is watched, so a failure ends the longest up-time, and a repair the longest
    outage. No sum or mean depends on that.
    """

    def __init__(self, count: int, began: float) -> None:
        self.count, self.seen = count, began
        self.up_s = self.down_s = 0.0
        # How many were up, from when on.
        self.steps = [(began, count)]
        # The slots that are up, and since when.
        self.working = deque((slot + 1, began) for slot in range(count))
        self._mended: list[Spell] = []
        self._broken: deque[Spell] = deque()

    @property
    def up(self) -> int:
        return len(self.working)

    def spells(self) -> Iterator[Spell]:
        yield from self._mended
        yield from self._broken

    def note(self, up: int, when: float) -> None:
        up, when = min(up, self.count), max(when, self.seen)
        self.up_s += self.up * (when - self.seen)
        self.down_s += (self.count - self.up) * (when - self.seen)
        self.seen = when
        if up != self.up:
            self.steps.append((when, up))
        while up < self.up:
            self._broken.append(Spell(*self.working.popleft(), when))
        while up > self.up:
            self._mended.append(spell := self._broken.popleft()._replace(repaired=when))
            self.working.append((spell.slot, when))


def pooled(parts: Sequence[Part]) -> dict[str, Any]:
    """The figures of the average part. Times and failures are summed over all of them."""
    up_s, down_s = sum(part.up_s for part in parts), sum(part.down_s for part in parts)
    spells = [spell for part in parts for spell in part.spells()]
    repairs_s = [each.repaired - each.failed for each in spells if each.repaired is not None]
    return {
        "count": sum(part.count for part in parts),
        "up_time_s": up_s,
        "down_time_s": down_s,
        "failures": len(spells),
        "repairs_s": repairs_s,
        "mttf_s": up_s / len(spells) if spells else None,
        "mttr_s": statistics.mean(repairs_s) if repairs_s else None,
        "availability": up_s / (up_s + down_s) if up_s + down_s else None,
    }
