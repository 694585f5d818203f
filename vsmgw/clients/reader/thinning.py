"""Keeps one frame in each span, and the one that the gateway will take for each quarter-hour.

The gateway takes the reading nearest to the quarter-hour, from nine seconds before it on. Whether
a frame of those nine seconds is the nearest shows only with the next. So it is *held* until a
nearer one replaces it, but never for long, and never past another frame that is kept.

The reader cannot know whether the gateway goes by a frame's own clock or by its read time. So it
keeps the nearest frame by each.

Each *kind* of frame of each meter is thinned by itself, so that a list that comes once an hour is
not dropped for one that comes every two seconds.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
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
class _Nearest:
    """By one clock, how near a frame has come to the current quarter-hour."""

    quarter_us: int | None = None
    distance_us: int = 0

    def is_beaten_by(self, time_us: int) -> bool:
        quarter_us = quarter_of(time_us)
        distance_us = abs(time_us - quarter_us)
        if quarter_us == self.quarter_us and distance_us >= self.distance_us:
            return False
        self.quarter_us = quarter_us
        self.distance_us = distance_us
        return True


@dataclass(slots=True)
class _Series:
    """What is remembered of one kind of frame."""

    slot: int | None = None
    by_own_clock: _Nearest = field(default_factory=_Nearest)
    by_read_time: _Nearest = field(default_factory=_Nearest)
    # The frames' own clock, and since when it has shown that.
    own_us: int | None = None
    own_since_us: int = 0

    def time_of(self, item: Stamped) -> int:
        """The time that the gateway gives this frame, unless it ignores the meter's clock."""
        reading = item.frame.reading
        if reading is None or reading.time_us is None:
            return item.stamp.time_us
        if reading.time_us != self.own_us:
            self.own_us = reading.time_us
            self.own_since_us = item.stamp.boot_us
        is_frozen = item.stamp.boot_us - self.own_since_us > _FROZEN_US
        return item.stamp.time_us if is_frozen else reading.time_us

    def begins_slot(self, time_us: int, span_us: int) -> bool:
        previous = self.slot
        self.slot = time_us // span_us
        return self.slot != previous


class Thinner:
    """Takes whole frames, and gives back those to keep, in their order."""

    def __init__(self) -> None:
        self.dropped = 0
        self._series: dict[str, dict[Hashable, _Series]] = {}
        # By meter, kind, clock and quarter-hour. One frame can be held for both clocks.
        self._held: dict[tuple[str, Hashable, str, int], Stamped] = {}

    def take(self, item: Stamped, span_us: int) -> list[Stamped]:
        kind = _kind_of(item.frame)
        series = self._series_of(item.frame.meter, kind)
        own_us = series.time_of(item)
        is_kept = series.begins_slot(own_us, span_us)
        keys_to_hold = []
        for clock, nearest, time_us in (
            ("own", series.by_own_clock, own_us),
            ("read", series.by_read_time, item.stamp.time_us),
        ):
            if not nearest.is_beaten_by(time_us):
                continue
            quarter_us = quarter_of(time_us)
            key = (item.frame.meter, kind, clock, quarter_us)
            beaten = self._held.pop(key, None)
            if beaten is not None and beaten not in self._held.values():
                self.dropped += 1
            if time_us < quarter_us:
                keys_to_hold.append(key)
            else:
                is_kept = True
        if is_kept:
            return [*self.release(), item]
        if not keys_to_hold:
            self.dropped += 1
        self._held.update(dict.fromkeys(keys_to_hold, item))
        return []

    def release(self) -> list[Stamped]:
        held = {id(item): item for item in self._held.values()}
        self._held.clear()
        return list(held.values())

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
