"""Finds a meter's stored counters just before and after a time, for a handover or a swap."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from vsmgw.metering import body, media, series, swaps, totals
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.series import Point
from vsmgw.site.registry import Registry, service_name_of
from vsmgw.storage.journal import Entry
from vsmgw.storage.reader import StoreReader
from vsmgw.storage.reading_store import Query

_FURTHEST_US = 800 * DAY_US
# Some readers send each counter as a reading of its own.
_FIRST_READINGS = 16
# A new device's first readings have these, until its swap is entered.
_STATUSES_OF_A_SWAP = ("ok", "serial_changed", "counter_dropped", "counter_jumped", "wrong_serial")


class Counters(NamedTuple):
    """A meter's counters by code. Each has the time at which it was read."""

    values: dict[str, Value]
    serial: str | None = None

    def get(self, code: str) -> Value | None:
        """A sum of registers has the time of the latest counter."""
        if code in self.values:
            return self.values[code]
        found = swaps.counter_in(self.values, code)
        if found is None:
            return None
        return Value(found.value, found.unit, max(v.time_us or 0 for v in self.values.values()))

    def main_codes(self) -> list[str]:
        """With feed-in and sub-meters."""
        codes = [*totals.main_codes(self.values), series.EXPORTED]
        codes += sorted(filter(media.is_sub_meter, self.values))
        return [code for code in codes if self.get(code) is not None]


def _counters(readings: Iterable[Reading]) -> Counters:
    """Of each counter, the last value."""
    values = {}
    serial = None
    for reading in readings:
        for code, item in reading.plausible_values().items():
            if media.is_sub_meter(code) or (series.is_counter(code) and item.time_us is None):
                values[code] = Value(item.value, item.unit, item.time_us or reading.time_us)
                serial = reading.serial or serial
    return Counters(values, serial)


class StoredCounters:
    """Reads one meter's readings from the concentrator, and those that are on their way there."""

    def __init__(self, reader: StoreReader, registry: Registry, meter: str) -> None:
        self._reader = reader
        self._meter = meter
        self._swaps = registry.meters[meter].swaps
        shard = service_name_of(registry.host_of(meter))
        self.waiting = [entry for entry in reader.unforwarded(shard) if entry[1] == meter]

    def _readings(self, from_us: int, to_us: int, limit: int | None = None) -> Iterator[Reading]:
        query = Query([self._meter], from_us=from_us, to_us=to_us)
        entries: list[Entry] = list(islice(self._reader.readings(query), limit))
        entries += [entry for entry in self.waiting if from_us <= entry[2] < to_us]
        bodies = {time_us: data for _, _, time_us, data in entries}
        for time_us in sorted(bodies)[:limit]:
            yield body.unpack(time_us, bodies[time_us])

    def before(self, time_us: int, not_before_us: int = 0) -> Counters:
        """The last plausible ones. It looks twice as far back each time that it finds none."""
        not_before_us = max(not_before_us, time_us - _FURTHEST_US)
        to_us = time_us
        span_us = QUARTER_US
        while to_us > not_before_us:
            from_us = max(to_us - span_us, not_before_us)
            found = _counters(self._readings(from_us, to_us))
            if found.values:
                return found
            to_us = from_us
            span_us *= 2
        return Counters({})

    def since(self, time_us: int) -> Counters:
        """The first plausible ones from this time on."""
        first = list(self._readings(time_us, time_us + _FURTHEST_US, _FIRST_READINGS))
        found = _counters(reversed(first))
        # A sub-meter's value is repeated for a while after it was read.
        values = {code: v for code, v in found.values.items() if (v.time_us or 0) >= time_us}
        return Counters(values, found.serial)

    def line(self, code: str, from_us: int, to_us: int) -> list[Point]:
        """One counter at each reading, also where it was flagged as another device's."""
        points = {}
        for reading in self._readings(from_us, to_us):
            item = reading.values.get(code) or swaps.counter_in(reading.values, code)
            if item is not None and reading.status in _STATUSES_OF_A_SWAP:
                time_us = item.time_us or reading.time_us or 0
                points[time_us] = Point(time_us, time_us, item.value, item.unit, reading.serial)
        return sorted(points.values())
