"""A semaphore with weights, priorities and a limit on waiting."""

import asyncio
from bisect import insort
from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(eq=False)
class _Waiter:
    rank: int
    amount: int
    key: Hashable | None
    # Whether it has got its amount.
    outcome: "asyncio.Future[bool]"


class Capacity:
    """So many bytes or places. More than all of it is given out only while nothing else is."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._used = 0
        # By rank, and then by arrival.
        self._waiters: list[_Waiter] = []

    @property
    def is_full(self) -> bool:
        return self._used >= self._total

    @property
    def has_waiters(self) -> bool:
        return bool(self._waiters)

    def take_now(self, amount: int) -> bool:
        """Takes it if it is free, whoever waits."""
        if self._used and self._used + amount > self._total:
            return False
        self._used += amount
        return True

    async def take(
        self, amount: int, patience_s: float, rank: int = 0, key: Hashable | None = None
    ) -> bool:
        """Waits behind those with the same or a lower rank. Returns whether it got the amount.

        An earlier waiter with the same `key` gets nothing.
        """
        if not self._waiters and self.take_now(amount):
            return True
        for earlier in [each for each in self._waiters if key is not None and each.key == key]:
            self._dismiss(earlier)
        waiter = _Waiter(rank, amount, key, asyncio.get_running_loop().create_future())
        insort(self._waiters, waiter, key=lambda each: each.rank)
        self._serve_waiters()
        try:
            await asyncio.wait([waiter.outcome], timeout=patience_s)
        except asyncio.CancelledError:
            self._dismiss(waiter)
            if waiter.outcome.result():
                self.give_back(amount)
            raise
        self._dismiss(waiter)
        return waiter.outcome.result()

    def give_back(self, amount: int) -> None:
        self._used -= amount
        self._serve_waiters()

    def _dismiss(self, waiter: _Waiter) -> None:
        """Does nothing to one that has its outcome."""
        if not waiter.outcome.done():
            self._waiters.remove(waiter)
            waiter.outcome.set_result(False)
            self._serve_waiters()

    def _serve_waiters(self) -> None:
        while self._waiters and self.take_now(self._waiters[0].amount):
            self._waiters.pop(0).outcome.set_result(True)
