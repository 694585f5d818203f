"""Says which stored segments may have a gateway's readings of some time."""

from array import array
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Sequence
from statistics import median_low
from typing import NamedTuple

import msgspec

from vsmgw.metering.periods import QUARTER_US
from vsmgw.storage.journal_index.tables import Span, SpanTimes

# The gateway under which a summary is stored. In place of rows, it lists its strays.
SUMMARY = ""
# A span that reaches this far beyond the median one is a stray.
_STRAY_US = QUARTER_US
# Each takes memory for as long as its segment is kept. Any others widen the summary's range.
_MAX_STRAYS = 256


def summary_of(spans: Sequence[SpanTimes]) -> Span:
    if not spans:
        return SUMMARY, 0, 0, msgspec.msgpack.encode([])
    usual_first_us = median_low([first_us for _, first_us, _ in spans])
    usual_last_us = median_low([last_us for _, _, last_us in spans])
    # Those that are ahead come first, since they would be in the way of each query for the present.
    ahead = [(last_us, name) for name, _, last_us in spans if last_us > usual_last_us + _STRAY_US]
    late = [(at_us, name) for name, at_us, _ in spans if at_us < usual_first_us - _STRAY_US]
    worst_first = sorted(ahead, reverse=True) + sorted(late)
    strays = {name for _, name in worst_first[:_MAX_STRAYS]}
    first_us = min((at_us for name, at_us, _ in spans if name not in strays), default=0)
    last_us = max((at_us for name, _, at_us in spans if name not in strays), default=0)
    return SUMMARY, first_us, last_us, msgspec.msgpack.encode(sorted(strays))


def strays_in(listing: bytes) -> list[str]:
    return msgspec.msgpack.decode(listing, type=list[str])


class _Range(NamedTuple):
    """The times of a segment without its strays. Ranges sort by their end."""

    last_us: int
    first_us: int
    segment: int


class Catalogue:
    """Has the summaries of the segments up to one `seq`."""

    def __init__(self) -> None:
        self.upto = 0
        # These may have any time.
        self.without_summary: set[int] = set()
        self._ranges: list[_Range] = []
        # By gateway, the segments in which it is a stray, in order.
        self._strays: dict[str, array[int]] = {}
        # No segment is older.
        self._oldest = 0

    def add(self, segment: int, summary: Span | None) -> None:
        self._oldest = min(self._oldest, segment)
        if summary is None:
            self.without_summary.add(segment)
            return
        self.without_summary.discard(segment)
        _, first_us, last_us, listing = summary
        insort(self._ranges, _Range(last_us, first_us, segment))
        for gateway in strays_in(listing):
            insort(self._strays.setdefault(gateway, array("q")), segment)

    def drop_upto(self, floor: int) -> None:
        if floor < self._oldest:
            return
        self.without_summary = {segment for segment in self.without_summary if segment > floor}
        self._ranges = [each for each in self._ranges if each.segment > floor]
        self._strays = {
            gateway: segments[bisect_right(segments, floor) :]
            for gateway, segments in self._strays.items()
            if segments[-1] > floor
        }
        kept = [each.segment for each in self._ranges]
        self._oldest = min([*kept, *self.without_summary], default=floor + 1)

    def segments_between(self, from_us: int, before_us: int) -> set[int]:
        """Those in which any gateway but a stray may have readings of this time."""
        start = bisect_left(self._ranges, from_us, key=lambda each: each.last_us)
        found = {each.segment for each in self._ranges[start:] if each.first_us < before_us}
        return found | self.without_summary

    def stray_segments(self, gateway: str) -> Iterable[int]:
        return self._strays.get(gateway, ())
