"""The segment that is not stored yet."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import msgspec

from vsmgw.storage.journal_index.tables import Span
from vsmgw.storage.log_rows import Row

# More would make the index cheaper to store, but a query reads all the rows of a stored span.
SPAN_READINGS = 20
# A segment of few gateways ends at either of these.
SEGMENT_READINGS = 20_000
_SEGMENT_ROWS = 1000
# Each takes 16 bytes of memory, and is read again after a restart.
_MAX_READINGS = 300_000


class Segment:
    """Knows the row and the time of each reading after one `seq`, by gateway."""

    def __init__(self, after: int) -> None:
        self.after = after
        self.upto = after
        # When its last row was received.
        self.received_us: int | None = None
        self._rows = 0
        # The `seq` and the time of one reading after another.
        self._readings: defaultdict[str, array[int]] = defaultdict(partial(array, "q"))

    @property
    def is_full(self) -> bool:
        readings = self.upto - self.after
        if readings < min(SPAN_READINGS * len(self._readings), _MAX_READINGS):
            return False
        return readings >= SEGMENT_READINGS or self._rows >= _SEGMENT_ROWS

    def add(self, row: Row) -> None:
        # The loop runs for every reading, so it uses locals.
        by_gateway = self._readings
        seq = row.seq
        for gateway, _, time_us, _ in row.entries():
            readings = by_gateway[gateway]
            readings.append(seq)
            readings.append(time_us)
        self.upto = seq
        self.received_us = row.received_us
        self._rows += 1

    def rows_of(self, gateway: str, from_us: int, before_us: int) -> set[int]:
        """The `seq` of each row in which the gateway has a reading of this time."""
        readings = self._readings.get(gateway)
        if readings is None:
            return set()
        pairs = zip(readings[::2], readings[1::2], strict=True)
        return {seq for seq, time_us in pairs if from_us <= time_us < before_us}

    def spans(self) -> Iterator[Span]:
        """In the order of their gateways."""
        for gateway in sorted(self._readings):
            readings = self._readings[gateway].tolist()
            times_us = sorted(readings[1::2])
            seqs = list(dict.fromkeys(readings[::2]))
            yield gateway, times_us[0], times_us[-1], msgspec.msgpack.encode(seqs)
