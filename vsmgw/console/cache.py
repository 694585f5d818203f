"""Keeps a costly answer for a moment, so that many pages cost little more than one."""

import math
import threading
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from vsmgw.errors import VsmgwError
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
        # Or why there is none.
        self._answer: Snapshot[T] | str = ""
        self._basis: object = None
        self._ends_at = -math.inf

    def get(self, work: Callable[[], T], basis: object = None) -> Snapshot[T]:
        """An answer is given again only for the very same `basis`, such as a registry.

        A VsmgwError is kept too, or each thread that waits would sit out the same time-out.
        """
        with self._lock:
            if basis is not self._basis or self._monotonic() >= self._ends_at:
                taken_us = now_us()
                try:
                    self._answer = Snapshot(work(), taken_us)
                except VsmgwError as error:
                    self._answer = str(error)
                self._basis = basis
                self._ends_at = self._monotonic() + self._keep_s
            if isinstance(self._answer, str):
                raise VsmgwError(self._answer)
            return self._answer
