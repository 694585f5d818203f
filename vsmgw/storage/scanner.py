"""Reads one meter's readings in columns, for work that goes through millions of them."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

# A meter that makes up a new layout for each reading must not fill the memory.
_MAX_KNOWN_LAYOUTS = 10_000
_MAX_UNWANTED_LAYOUTS = 100


class Columns(NamedTuple):
    """Readings in the order of time. A body is its layout, a "|", and its rest."""

    times_us: Sequence[int] = ()
    layouts: Sequence[bytes] = ()
    rests: Sequence[bytes] = ()


class Configured(NamedTuple):
    """A command that has put a profile file in force, and when its gateway said so."""

    text: bytes
    done_us: int


class Scanner(Protocol):
    """Each call is a short transaction, whose cost does not depend on how long the history is."""

    def page(self, meter: str, from_us: int, to_us: int, limit: int) -> Columns:
        """The first readings from `from_us` on and before `to_us`.

        It may leave out those whose layout the scanner was told is not wanted.
        """

    def probe(
        self,
        meter: str,
        from_us: int,
        to_us: int,
        *,
        next_from_us: Sequence[int],
        last_before_us: Sequence[int],
    ) -> Columns:
        """Within the range, the next reading from some times on, and the last before others."""

    def configurations(self, gateway: str) -> list[Configured]:
        """In the order of their revisions."""


class Layouts:
    """Remembers the layouts that a store names by number, and which of them are not wanted."""

    def __init__(
        self,
        fetch: Callable[[list[int]], Mapping[int, bytes]],
        is_wanted: Callable[[bytes], bool],
    ) -> None:
        self._fetch = fetch
        self._is_wanted = is_wanted
        self._known: dict[int, bytes] = {}
        self._unwanted: dict[int, None] = {}

    @property
    def unwanted(self) -> list[int]:
        """The latest that were met."""
        return list(self._unwanted)

    def columns(self, rows: Sequence[Sequence[Any]]) -> Columns:
        """Each row is a time, a layout's number and a rest."""
        # `zip(*rows)` would make an iterator for each row.
        times_us, numbers, rests = (list(map(itemgetter(place), rows)) for place in range(3))
        self._learn(set(numbers))
        return Columns(times_us, list(map(self._known.__getitem__, numbers)), rests)

    def _learn(self, numbers: set[int]) -> None:
        if len(self._known) > _MAX_KNOWN_LAYOUTS:
            self._known.clear()
        if new := [number for number in numbers if number not in self._known]:
            self._known.update(self._fetch(new))
        for number in numbers:
            if not self._is_wanted(self._known[number]):
                self._unwanted[number] = None
        while len(self._unwanted) > _MAX_UNWANTED_LAYOUTS:
            del self._unwanted[next(iter(self._unwanted))]
