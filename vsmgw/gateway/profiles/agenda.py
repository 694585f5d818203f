"""When the evaluator has to look at which gateway."""

import heapq
import random

_RANDOM = random.SystemRandom()


class Agenda:
    """Keeps the earliest time at which each gateway may have a result due."""

    def __init__(self) -> None:
        self._due_us: dict[str, int] = {}
        # (time, tie-break, gateway). It keeps entries that an earlier time has replaced.
        self._heap: list[tuple[int, float, str]] = []

    def plan(self, gateway: str, time_us: int) -> None:
        if gateway in self._due_us and self._due_us[gateway] <= time_us:
            return
        self._due_us[gateway] = time_us
        # Ties fall at random. In the order of their ids, a recipient could count off the
        # gateways behind pseudonyms.
        heapq.heappush(self._heap, (time_us, _RANDOM.random(), gateway))

    def plan_now(self, gateway: str) -> None:
        self.plan(gateway, 0)

    def pop_due(self, now_us: int, limit: int) -> list[str]:
        """Takes the next gateways whose time has come off the agenda."""
        due: list[str] = []
        while self._heap and len(due) < limit:
            time_us, _, gateway = self._heap[0]
            if time_us > now_us:
                break
            heapq.heappop(self._heap)
            if self._due_us.get(gateway) == time_us:
                del self._due_us[gateway]
                due.append(gateway)
        return due

    def clear(self) -> None:
        self._due_us.clear()
        self._heap.clear()
