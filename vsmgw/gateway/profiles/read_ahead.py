"""Reads the readings of gateways that are due together in one pass over the log.

A row of the log has the readings of hundreds of gateways, and can only be decoded as a whole. So
whoever is about to work out many results says so first. A reading that arrives between the reading
ahead and its result leaves a dirty period, as one does that arrives just after the result.
"""

from bisect import bisect_left
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from operator import itemgetter

from vsmgw.gateway.history import history_pages
from vsmgw.metering.periods import Period
from vsmgw.storage.journal import Entry, Journal

# About 500 bytes each. One pass takes half of what is left, so that other periods have room too.
_MAX_HELD_READINGS = 24_000
_FIRST_PASS_GATEWAYS = 8
_MAX_PASS_GATEWAYS = 500
_MAX_KNOWN_LENGTHS = 100
_TIME_OF_ENTRY = itemgetter(2)


class ReadAhead:
    """Gives a gateway's readings of a period, and holds those of the next gateways meanwhile."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        # The gateways that are still to come, in order, each with the time that it needs.
        self._expected: dict[str, Period] = {}
        self._held: dict[str, list[Entry]] = {}
        self._held_readings = 0
        # How many gateways to ask for in one pass, by the length of their time.
        self._pass_sizes: dict[int, int] = {}

    @contextmanager
    def expecting(self, periods: Mapping[str, Sequence[Period]]) -> Iterator[None]:
        """Meanwhile these gateways are likely to be asked for, in this order."""
        self._expected = {
            gateway: Period(min(each.start_us for each in own), max(each.end_us for each in own))
            for gateway, own in periods.items()
            if own
        }
        try:
            yield
        finally:
            self._expected = {}
            self._held = {}
            self._held_readings = 0

    async def pages(self, gateway: str, period: Period) -> AsyncIterator[list[Entry]]:
        """As `history_pages`."""
        entries = await self._entries_around(gateway, period)
        if entries is None:
            async for page in history_pages(self._journal, gateway, *period):
                yield page
        else:
            start = bisect_left(entries, period.start_us, key=_TIME_OF_ENTRY)
            end = bisect_left(entries, period.end_us, key=_TIME_OF_ENTRY)
            yield entries[start:end]

    async def _entries_around(self, gateway: str, period: Period) -> list[Entry] | None:
        """None if it was not expected, or has too many."""
        span = self._expected.get(gateway)
        if span is None or period.start_us < span.start_us or period.end_us > span.end_us:
            return None
        while (passed := next(iter(self._expected))) != gateway:
            del self._expected[passed]
            self._held_readings -= len(self._held.pop(passed, ()))
        if gateway not in self._held:
            await self._read(span)
        return self._held.get(gateway)

    async def _read(self, span: Period) -> None:
        length_us = span.end_us - span.start_us
        size = self._pass_sizes.get(length_us, _FIRST_PASS_GATEWAYS)
        alike = (
            gateway
            for gateway, its_span in self._expected.items()
            if its_span == span and gateway not in self._held
        )
        gateways = list(islice(alike, size))
        room = (_MAX_HELD_READINGS - self._held_readings) // 2
        found = await self._journal.histories(gateways, span.start_us, span.end_us, room)
        self._held |= found
        self._held_readings += sum(map(len, found.values()))

        if len(self._pass_sizes) >= _MAX_KNOWN_LENGTHS:
            self._pass_sizes.clear()
        if len(found) < len(gateways):
            self._pass_sizes[length_us] = len(found) + 1
        elif len(gateways) == size:
            self._pass_sizes[length_us] = min(4 * size, _MAX_PASS_GATEWAYS)
