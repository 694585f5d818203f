"""Spares a host's status a walk over all of a town's meters, each time that it is asked."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Generic, TypeVar

from vsmgw.service.clock import Clock

_Entry = TypeVar("_Entry")

# Up to this many entries are all looked at each time.
MAX_UNWATCHED = 1000
# A larger table is gone through once in this time, a share with each call.
ROUND_S = 20.0


class Watchlist(Generic[_Entry]):
    """Knows the entries of a table that were suspect when it last looked at them."""

    def __init__(self, is_suspect: Callable[[_Entry], bool], clock: Clock) -> None:
        self._is_suspect = is_suspect
        self._clock = clock
        self._suspects: dict[str, None] = {}
        # What is left of this round, the next one last.
        self._remaining: list[str] = []
        self._looked_at = -math.inf

    def among(self, table: Mapping[str, _Entry]) -> Iterable[tuple[str, _Entry]]:
        """All that have been suspect for two rounds, and some that the caller will find fine."""
        if len(table) <= MAX_UNWATCHED:
            return table.items()
        self._look_at_share(table)
        return [(name, table[name]) for name in self._suspects if name in table]

    def _look_at_share(self, table: Mapping[str, _Entry]) -> None:
        now = self._clock.monotonic()
        share = min((now - self._looked_at) / ROUND_S, 1)
        count = int(share * len(table))
        if not count:
            return
        self._looked_at = now
        if share == 1:
            self._remaining.clear()
        for _ in range(count):
            if not self._remaining:
                self._remaining = list(table)[::-1]
            name = self._remaining.pop()
            if name in table and self._is_suspect(table[name]):
                self._suspects[name] = None
            else:
                self._suspects.pop(name, None)
