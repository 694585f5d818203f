"""Keeps a costly answer for a moment, so that many pages cost little more than one."""

import threading
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from vsmgw.metering.times import now_us

T = TypeVar("T")


class Snapshot(NamedTuple, Generic[T]):
    """An answer, and when the work on it began."""

    value: T
    taken_us: int


class Cached(Generic[T]):
    """One answer, which threads share. While one of them works it out, the others wait for it."""

    def __init__(self, keep_s: float, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._keep_s = keep_s
        self._monotonic = monotonic
        self._lock = threading.Lock()
        self._snapshot: Snapshot[T] | None = None
        self._basis: object = None
        self._ends_at = 0.0

    def get(self, work: Callable[[], T], basis: object = None) -> Snapshot[T]:
        """An answer is given again only for the very same `basis`, such as a registry."""
        with self._lock:
            is_fresh = basis is self._basis and self._monotonic() < self._ends_at
            if self._snapshot is None or not is_fresh:
                taken_us = now_us()
                self._snapshot = Snapshot(work(), taken_us)
                self._basis = basis
                self._ends_at = self._monotonic() + self._keep_s
            return self._snapshot
