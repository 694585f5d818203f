"""Builds the index, and answers queries with it. The package's docstring says how."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import msgspec

from vsmgw.storage.journal import Entry
from vsmgw.storage.journal_index.catalogue import Catalogue, summary_of
from vsmgw.storage.journal_index.search import Search
from vsmgw.storage.journal_index.segment import Segment
from vsmgw.storage.journal_index.tables import Extent, IndexTables, Span, SpanTimes
from vsmgw.storage.log_rows import Row
from vsmgw.storage.records import Records

# Each step is short, so that commits slip in between. Rows are decoded on the event loop, since
# a thread would hold the GIL for much longer.
STEP_READINGS = 2000
_STEP_SPANS = 1000
_STEP_SUMMARIES = 200
_STEP_BYTES = 512 << 10
_FIRST_STEP_ROWS = 16
_MAX_STEP_ROWS = 500

_SEQS = msgspec.msgpack.Decoder(list[int])


class _Places(NamedTuple):
    """Where some gateways' readings of one time may be."""

    # By gateway, the rows in the open segment.
    open_rows: dict[str, set[int]]
    spans: list[Span]
    # The rows that a full segment had no room for, as (after, upto). Mostly there are none.
    unindexed: tuple[int, int]


class JournalIndex:
    """One process's view of a journal's index."""

    def __init__(self, tables: IndexTables, records: Records) -> None:
        self._tables = tables
        self._records = records
        # It guards the catalogue, the open segment and the markers.
        self._turn = asyncio.Lock()
        self._catalogue = Catalogue()
        self._segment = Segment(0)
        # The markers of erasures, from before the open segment's first row was read.
        self._erasures: dict[tuple[str, str], bytes] = {}

    def is_due(self, tail: int) -> bool:
        """Whether a step is worth it, for a log that ends at `tail`."""
        return self._segment.is_full or abs(tail - self._segment.upto) >= STEP_READINGS

    async def step(self, *, may_store: bool) -> bool:
        """Returns whether it got any further."""
        async with self._turn:
            before = self._segment
            await self._refresh()
            if not self._segment.is_full:
                return await self._add_rows() or self._segment is not before
            if may_store:
                await self._store_segment()
            return may_store

    async def add_missing_summary(self) -> None:
        """For one of the segments that release 0.1.0 has stored."""
        if not self._catalogue.without_summary:
            return
        async with self._turn:
            for segment in list(islice(self._catalogue.without_summary, 1)):
                summary = summary_of(await self._tables.span_times(segment))
                await self._tables.add_spans(segment, [summary])
                self._catalogue.add(segment, summary)

    async def _refresh(self) -> Extent:
        """Learns what retention, the leader or a restore of the database have done."""
        segment = self._segment
        extent = await self._tables.extent(segment.upto)
        indexed = max(extent.indexed, extent.floor)
        has_rows = segment.upto > max(segment.after, extent.floor)
        has_lost_rows = has_rows and extent.received_us != segment.received_us
        was_restored = has_lost_rows or indexed < segment.after
        was_stored = extent.indexed > segment.after
        has_expired = extent.floor > segment.after and not has_rows
        if was_restored:
            self._catalogue = Catalogue()
        if was_restored or was_stored or has_expired:
            self._segment = Segment(indexed)

        catalogue = self._catalogue
        while catalogue.upto < extent.indexed:
            found = await self._tables.summaries(catalogue.upto, extent.indexed, _STEP_SUMMARIES)
            for number, summary in found:
                catalogue.add(number, summary)
                catalogue.upto = number
            if len(found) < _STEP_SUMMARIES:
                catalogue.upto = extent.indexed
        catalogue.drop_upto(extent.floor)
        return extent

    async def _add_rows(self) -> bool:
        """Returns whether there were any."""
        segment = self._segment
        if segment.upto == segment.after:
            self._erasures = await self._records.documents("erasure")
        rows = await self._tables.rows_after(segment.upto, STEP_READINGS)
        for row in rows:
            segment.add(row)
            if segment.is_full:
                break
        return bool(rows)

    async def _store_segment(self) -> None:
        segment = self._segment
        if await self._records.documents("erasure") != self._erasures:
            # Its spans would tell when an erased household has sent.
            self._segment = Segment(segment.after)
            return
        times: list[SpanTimes] = []
        spans = segment.spans()
        while some := list(islice(spans, _STEP_SPANS)):
            times += [(gateway, first_us, last_us) for gateway, first_us, last_us, _ in some]
            await self._tables.add_spans(segment.upto, some)
        await self._tables.add_spans(segment.upto, [summary_of(times)])
        await self._tables.add_segment(segment.after, segment.upto)
        await self._refresh()

    async def history(
        self, gateway: str, after: tuple[int, str], before_us: int, limit: int
    ) -> list[Entry]:
        """As `Journal.history`."""
        from_us, _ = after
        places = await self._places([gateway], from_us, before_us)
        search = Search([gateway], after, before_us)
        async for rows in self._rows(places.open_rows[gateway], places.unindexed):
            search.collect(rows)
        for _, first_us, _, seqs in sorted(places.spans):
            last_us = search.keep_first_readings(gateway, limit)
            if last_us is not None and first_us > last_us:
                break
            async for rows in self._rows(_SEQS.decode(seqs)):
                search.collect(rows)
        return search.take(gateway)[:limit]

    async def histories(
        self, gateways: Sequence[str], from_us: int, before_us: int, limit: int
    ) -> dict[str, list[Entry]]:
        """As `Journal.histories`."""
        places = await self._places(gateways, from_us, before_us)
        spans_by_gateway: dict[str, list[bytes]] = {gateway: [] for gateway in gateways}
        for gateway, _, _, seqs in places.spans:
            spans_by_gateway[gateway].append(seqs)
        chosen = []
        wanted_rows: set[int] = set()
        # A row mostly has one reading of a gateway.
        expected_readings = 0
        for gateway, spans in spans_by_gateway.items():
            own_rows = places.open_rows[gateway].union(*map(_SEQS.decode, spans))
            expected_readings += len(own_rows)
            if expected_readings > limit:
                break
            chosen.append(gateway)
            wanted_rows |= own_rows
        search = Search(chosen, (from_us, ""), before_us)
        async for rows in self._rows(wanted_rows, places.unindexed):
            search.collect(rows)
            search.keep_first_gateways(limit)
        return {gateway: search.take(gateway) for gateway in search.gateways}

    async def _places(self, gateways: Sequence[str], from_us: int, before_us: int) -> _Places:
        async with self._turn:
            extent = await self._refresh()
            segment = self._segment
            while segment.upto < extent.tail and not segment.is_full:
                if not await self._add_rows():
                    break
            open_rows = {each: segment.rows_of(each, from_us, before_us) for each in gateways}
            unindexed = (segment.upto, extent.tail)
            usual = self._catalogue.segments_between(from_us, before_us)
            questions = [(usual, gateways)]
            for gateway in gateways:
                as_stray = set(self._catalogue.stray_segments(gateway)) - usual
                questions.append((as_stray, [gateway]))
        spans = []
        for segments, names in questions:
            if segments:
                spans += await self._tables.spans(sorted(segments), names, from_us, before_us)
        return _Places(open_rows, spans, unindexed)

    async def _rows(
        self, seqs: Iterable[int], unindexed: tuple[int, int] = (0, 0)
    ) -> AsyncIterator[list[Row]]:
        """A step's worth at a time."""
        wanted = iter(sorted(seqs))
        count = _FIRST_STEP_ROWS
        while some := list(islice(wanted, count)):
            rows = await self._tables.rows_at(some)
            yield rows
            largest_bytes = max((len(row.blob) for row in rows), default=1)
            count = min(1 + _STEP_BYTES // largest_bytes, _MAX_STEP_ROWS)
        after, upto = unindexed
        while after < upto and (rows := await self._tables.rows_after(after, STEP_READINGS)):
            yield rows
            after = rows[-1].seq
