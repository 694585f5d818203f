"""Keeps one frame in each span, and the one that the gateway will take for each quarter-hour.

The gateway takes the reading nearest to the quarter-hour, from nine seconds before it on. Whether
a frame of those nine seconds is the nearest shows only with the next. So it is *held* until a
nearer one replaces it, but never for long, and never past another frame that is kept.

Each *kind* of frame of each meter is thinned by itself, so that a list that comes once an hour is
not dropped for one that comes every two seconds.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from vsmgw.clients.reader.clock import Stamp
from vsmgw.clients.reader.framing import Frame
from vsmgw.metering.periods import SECOND_US, quarter_of

MAX_HOLD_US = 3 * SECOND_US
_MAX_KINDS = 32
# Longer than a clock without seconds shows one time.
_FROZEN_US = 65 * SECOND_US


class Stamped(NamedTuple):
    frame: Frame
    stamp: Stamp


@dataclass(slots=True)
class _Series:
    """What is remembered of one kind of frame."""

    slot: int | None = None
    quarter_us: int | None = None
    nearest_us: int = 0
    # The frames' own clock, and since when it has shown that.
    own_us: int | None = None
    own_since_us: int = 0

    def time_of(self, item: Stamped) -> int:
        """The time that the gateway will give this frame."""
        reading = item.frame.reading
        if reading is None or reading.time_us is None:
            return item.stamp.time_us
        if reading.time_us != self.own_us:
            self.own_us = reading.time_us
            self.own_since_us = item.stamp.boot_us
        is_frozen = item.stamp.boot_us - self.own_since_us > _FROZEN_US
        return item.stamp.time_us if is_frozen else reading.time_us

    def is_nearest_so_far(self, time_us: int) -> bool:
        quarter_us = quarter_of(time_us)
        distance_us = abs(time_us - quarter_us)
        if quarter_us == self.quarter_us and distance_us >= self.nearest_us:
            return False
        self.quarter_us = quarter_us
        self.nearest_us = distance_us
        return True

    def begins_slot(self, time_us: int, span_us: int) -> bool:
        previous = self.slot
        self.slot = time_us // span_us
        return self.slot != previous


class Thinner:
    """Takes whole frames, and gives back those to keep, in their order."""

    def __init__(self) -> None:
        self.dropped = 0
        self._series: dict[str, dict[Hashable, _Series]] = {}
        self._held: dict[tuple[str, Hashable, int], Stamped] = {}

    def take(self, item: Stamped, span_us: int) -> list[Stamped]:
        kind = _kind_of(item.frame)
        series = self._series_of(item.frame.meter, kind)
        time_us = series.time_of(item)
        quarter_us = quarter_of(time_us)
        is_due = series.begins_slot(time_us, span_us)
        if series.is_nearest_so_far(time_us):
            key = (item.frame.meter, kind, quarter_us)
            if self._held.pop(key, None):
                self.dropped += 1
            if time_us < quarter_us and not is_due:
                self._held[key] = item
                return []
        elif not is_due:
            self.dropped += 1
            return []
        return [*self.release(), item]

    def release(self) -> list[Stamped]:
        held = list(self._held.values())
        self._held.clear()
        return held

    def release_overdue(self, boot_us: int) -> list[Stamped]:
        oldest = next(iter(self._held.values()), None)
        if oldest is None or boot_us - oldest.stamp.boot_us < MAX_HOLD_US:
            return []
        return self.release()

    def _series_of(self, meter: str, kind: Hashable) -> _Series:
        """The kind that has been quiet longest is forgotten, so that its next frame is kept."""
        kinds = self._series.setdefault(meter, {})
        kinds[kind] = kinds.pop(kind) if kind in kinds else _Series()
        if len(kinds) > _MAX_KINDS:
            del kinds[next(iter(kinds))]
        return kinds[kind]


def _kind_of(frame: Frame) -> Hashable:
    """Of an encrypted frame, only its length shows which list it is."""
    if frame.reading is None:
        return len(frame.data)
    return frame.reading.serial, hash(frozenset(frame.reading.values))
