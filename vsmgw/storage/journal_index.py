"""The journal's index by gateway and time. It is built after the ack, and `history` uses it.

The log is cut into segments. For each gateway in a segment, a span names its rows and their range
of times. Keyed by segment first, the index is only appended to, however many gateways there are.
"""

from collections.abc import Iterable

import msgspec

from vsmgw.storage.journal import Entry
from vsmgw.storage.log_rows import Row

# A query scans the rows that are in no segment yet, so this bounds its work.
SEGMENT_READINGS = 20_000


class _Span(msgspec.Struct, gc=False):
    first_us: int
    last_us: int
    seqs: list[int]


class Segment:
    """Gathers the spans of the rows after one `seq`, until there are enough to store."""

    def __init__(self, after: int) -> None:
        self.after = after
        self.upto = after
        self._spans: dict[str, _Span] = {}

    @property
    def is_full(self) -> bool:
        return self.upto - self.after >= SEGMENT_READINGS

    def is_due(self, tail: int) -> bool:
        """Whether a log that ends at `tail` has enough readings to fill it."""
        return tail - self.after >= SEGMENT_READINGS

    def add(self, row: Row) -> None:
        # The loop runs for every reading, so it uses locals, and neither min nor max.
        spans = self._spans
        seq = row.seq
        for gateway, _, time_us, _ in row.entries():
            span = spans.get(gateway)
            if span is None:
                spans[gateway] = _Span(time_us, time_us, [seq])
                continue
            if time_us > span.last_us:
                span.last_us = time_us
            elif time_us < span.first_us:
                span.first_us = time_us
            if span.seqs[-1] != seq:
                span.seqs.append(seq)
        self.upto = seq

    def spans(self) -> list[tuple[str, int, int, bytes]]:
        """As they are stored: gateway, first time, last time, and its rows in MessagePack."""
        return [
            (gateway, span.first_us, span.last_us, msgspec.msgpack.encode(span.seqs))
            for gateway, span in sorted(self._spans.items())
        ]


class Search:
    """Collects one gateway's readings from rows that come in any order.

    As at the concentrator, the first reading of a (time, meter) stands.
    """

    def __init__(self, gateway: str, after: tuple[int, str], before_us: int, limit: int) -> None:
        self.gateway = gateway
        self.from_us, _ = after
        self.before_us = before_us
        self._after = after
        self._limit = limit
        # By (time, meter): the `seq` of its row, and its body.
        self._found: dict[tuple[int, str], tuple[int, bytes]] = {}

    def collect(self, rows: Iterable[Row]) -> None:
        name = self.gateway.encode()
        for row in rows:
            # Looking for the name is much quicker than decoding the row.
            if name in row.blob:
                self._collect_row(row)

    def _collect_row(self, row: Row) -> None:
        for gateway, meter, time_us, body in row.entries():
            if gateway != self.gateway:
                continue
            key = (time_us, meter)
            if key <= self._after or time_us >= self.before_us:
                continue
            if key in self._found:
                known_seq, _ = self._found[key]
                if known_seq <= row.seq:
                    continue
            self._found[key] = (row.seq, body)

    def is_complete_before(self, time_us: int) -> bool:
        """Whether no reading from this time on could be among the result."""
        if len(self._found) < self._limit:
            return False
        self._found = dict(sorted(self._found.items())[: self._limit])
        last_us, _ = max(self._found)
        return time_us > last_us

    def result(self) -> list[Entry]:
        found = sorted(self._found.items())[: self._limit]
        return [(self.gateway, meter, time_us, body) for (time_us, meter), (_, body) in found]
