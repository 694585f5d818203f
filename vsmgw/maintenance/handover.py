"""A meter's main counters at a tenant change, by the rules of `vsmgw consumption`.

So the values that both tenants sign are those that their bills are worked out from.
"""

from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.consumption.counters import CounterReader
from vsmgw.consumption.curve import NO_CURVE, Curve
from vsmgw.consumption.decoding import Column, has_counters
from vsmgw.consumption.request import Request, Subject
from vsmgw.maintenance.nearest_counters import StoredCounters
from vsmgw.metering.continuity import PowerLimits
from vsmgw.metering.reading import Value
from vsmgw.site.registry import Registry
from vsmgw.storage.journal import Entry
from vsmgw.storage.reader import StoreReader
from vsmgw.storage.scanner import Columns, Configured, Scanner


class CounterAt(NamedTuple):
    """A counter at a handover. Its value has the time that it is true for."""

    meter: str
    code: str
    value: Value
    # "measured", "interpolated", or "earlier" for the last one that is known.
    quality: str


class _WithWaiting:
    """A `Scanner` of one meter that also gives its readings on their way to the concentrator."""

    def __init__(self, scanner: Scanner, waiting: Sequence[Entry]) -> None:
        self._scanner = scanner
        self._waiting = waiting

    def page(self, meter: str, from_us: int, to_us: int, limit: int) -> Columns:
        stored = self._scanner.page(meter, from_us, to_us, limit)
        times_us, layouts, rests = self._merged(stored, from_us, to_us)
        return Columns(times_us[:limit], layouts[:limit], rests[:limit])

    def probe(
        self,
        meter: str,
        from_us: int,
        to_us: int,
        *,
        next_from_us: Sequence[int],
        last_before_us: Sequence[int],
    ) -> Columns:
        stored = self._scanner.probe(
            meter, from_us, to_us, next_from_us=next_from_us, last_before_us=last_before_us
        )
        return self._merged(stored, from_us, to_us)

    def configurations(self, gateway: str) -> list[Configured]:
        return self._scanner.configurations(gateway)

    def _merged(self, stored: Columns, from_us: int, to_us: int) -> Columns:
        rows = {row[0]: row for row in zip(*stored, strict=True)}
        for _, _, time_us, body in self._waiting:
            if from_us <= time_us < to_us:
                layout, _, rest = body.partition(b"|")
                rows.setdefault(time_us, (time_us, layout, rest))
        return Columns(*zip(*sorted(rows.values()), strict=True))


def _quality(curve: Curve, at_us: int) -> str:
    if curve.counter_at(at_us) is None:
        return "earlier"
    return "interpolated" if curve.is_estimated_at(at_us) else "measured"


def counters_at(
    reader: StoreReader, registry: Registry, limits: PowerLimits, meter: str, at_us: int
) -> list[CounterAt]:
    stored = StoredCounters(reader, registry, meter)
    known = registry.meters[meter]
    subject = Subject(meter, known, registry.gateways[known.gateway])
    request = Request(at_us, at_us, "15m")
    with reader.scanner(has_counters) as scanner:
        with_waiting = _WithWaiting(scanner, stored.waiting)
        curves = CounterReader(with_waiting, subject, request, limits).read([at_us]).curves
    # They say which counters the meter has, and reach further back than a curve.
    before = stored.before(at_us)
    nearby = before if before.values else stored.since(at_us)
    found = []
    for code in nearby.main_codes():
        stored_value = nearby.get(code)
        assert stored_value is not None
        curve = curves.get(Column(code, stored_value.unit), NO_CURVE)
        if sample := curve.counter_at(at_us) or curve.last_before(at_us):
            value = Value(sample.value, stored_value.unit, sample.time_us)
            found.append(CounterAt(meter, code, value, _quality(curve, at_us)))
        elif before.values:
            found.append(CounterAt(meter, code, stored_value, "earlier"))
    return found
