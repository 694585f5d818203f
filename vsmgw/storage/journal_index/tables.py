"""What the index needs of a store."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from vsmgw.storage.log_rows import Row

# Gateway, first time, last time, and the `seq` of each of its rows in MessagePack.
Span = tuple[str, int, int, bytes]
# A span without its rows.
SpanTimes = tuple[str, int, int]


class Extent(NamedTuple):
    """How far a log and its stored segments reach."""

    floor: int
    indexed: int
    tail: int
    # When the row that was asked about was received, if it exists.
    received_us: int | None


class IndexTables(Protocol):
    """The queries on one log and its spans. A segment is named by the `seq` of its last row."""

    async def extent(self, seq: int) -> Extent: ...

    async def rows_after(self, seq: int, limit: int) -> list[Row]:
        """Whole rows, until they have `limit` readings or fill a page. A gap is damage."""

    async def rows_at(self, seqs: Sequence[int]) -> list[Row]:
        """Those that still exist."""

    async def summaries(self, after: int, upto: int, limit: int) -> list[tuple[int, Span | None]]:
        """The next segments in order, each with its summary if it has one."""

    async def spans(
        self, segments: Sequence[int], gateways: Sequence[str], from_us: int, before_us: int
    ) -> list[Span]:
        """Those of these segments and gateways that reach into the time."""

    async def span_times(self, segment: int) -> list[SpanTimes]:
        """Without its summary."""

    async def add_spans(self, segment: int, spans: Sequence[Span]) -> None: ...

    async def add_segment(self, after: int, upto: int) -> None:
        """Makes a segment count, once all its spans are stored."""
