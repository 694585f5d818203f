"""Compares the readings that were acknowledged with those in the store, or in the journals."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from loadtests.load.latency import Latencies
from loadtests.load.series import Series, has_values_of
from vsmgw.metering.body import has_status, serial_of
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.storage.journal import Entry
from vsmgw.storage.reading_store import Query


class Verdict(msgspec.Struct):
    """Counts of readings. One that was sent but never acknowledged may be delivered or not."""

    sent: int = 0
    acknowledged: int = 0
    delivered: int = 0
    lost: int = 0
    duplicated: int = 0
    altered: int = 0
    unexpected: int = 0

    @property
    def clean(self) -> bool:
        return not (self.lost or self.duplicated or self.altered or self.unexpected)

    @property
    def harms(self) -> str:
        return (
            f"{self.lost:,} lost, {self.duplicated:,} duplicated, {self.altered:,} altered, "
            f"{self.unexpected:,} unexpected"
        )

    def __add__(self, other: "Verdict") -> "Verdict":
        pairs = zip(msgspec.structs.astuple(self), msgspec.structs.astuple(other), strict=True)
        return Verdict(*(mine + theirs for mine, theirs in pairs))


class Delivery(NamedTuple):
    """When a reading was due, and when the concentrator had stored it, in Unix seconds."""

    due: float
    stored: float


def check(series: Series, stored: Iterable[Entry], *, allow_flags: bool = False) -> Verdict:
    """A store keeps each meter and time once, so a second copy shows by its values alone.

    The readings are plausible. Only a fault, such as a wrong clock, is a reason to `allow_flags`.
    """
    verdict = Verdict(sent=sum(series.sent), acknowledged=sum(series.acknowledged))
    indices = {meter: index for index, (_, meter) in enumerate(series.meters)}
    gateways = [gateway for gateway, _ in series.meters]
    # For each meter, a byte for each reading that it sent.
    seen = [bytearray(count) for count in series.sent]
    # Those that are in no sent reading's place, by their meter's index.
    strays: list[tuple[int, bytes]] = []
    for gateway, meter, time_us, body in stored:
        index = indices.get(meter)
        if index is None:
            verdict.unexpected += 1
            continue
        number = series.number_of(index, time_us, body)
        if number is None or not 0 <= number < series.sent[index]:
            strays.append((index, body))
        elif seen[index][number]:
            verdict.duplicated += 1
        else:
            seen[index][number] = 1
            verdict.delivered += 1
            expected = series.body(index, number)
            is_intact = body == expected or _is_same_reading(expected, body, allow_flags)
            if gateway != gateways[index] or not is_intact:
                verdict.altered += 1
    for index, body in strays:
        _count_stray(verdict, list(series.numbers_like(index, body)), seen[index])
    for flags, acknowledged in zip(seen, series.acknowledged, strict=True):
        verdict.lost += flags[:acknowledged].count(0)
    return verdict


def _is_same_reading(expected: bytes, stored: bytes, allow_flags: bool) -> bool:
    """Order and trailing zeros alter nothing."""
    if not has_values_of(expected, stored) or serial_of(stored) != serial_of(expected):
        return False
    return allow_flags or not has_status(stored)


def _count_stray(verdict: Verdict, twins: Sequence[int], seen: bytearray) -> None:
    """`twins` are the sent readings with its values."""
    absent = [number for number in twins if not seen[number]]
    if absent:
        # It is that reading, under another time.
        seen[absent[0]] = 1
        verdict.delivered += 1
        verdict.altered += 1
    elif twins:
        verdict.duplicated += 1
    else:
        verdict.unexpected += 1


def check_site(
    site: Site, series: Series, *, alone: bool = False, allow_flags: bool = False
) -> Verdict:
    """Reads the store as `vsmgw export` does. `alone` says that it should hold nothing else."""
    meters = frozenset(meter for _, meter in series.meters)
    query = Query() if alone else Query(meters, None, series.start_us, series.end_us)
    with open_backend(site).reader() as reader:
        verdict = check(series, reader.readings(query), allow_flags=allow_flags)
        # No meter here contradicts itself, so a conflict is a reading that changed on its way.
        conflicts = reader.readings(msgspec.structs.replace(query, conflicts=True))
        verdict.altered += sum(1 for _ in conflicts)
    return verdict


def check_journals(site: Site, series: Series, hosts: Iterable[str]) -> Verdict:
    """For a site whose concentrator is stopped: checks what these hosts have yet to forward."""

    def unforwarded() -> Iterator[Entry]:
        with open_backend(site).reader() as reader:
            for host in hosts:
                for gateway, meter, time_us, body in reader.unforwarded(host):
                    if time_us >= series.start_us:
                        yield gateway, meter, time_us, body

    return check(series, unforwarded())


def delivery_times(site: Site, meter: str) -> list[Delivery]:
    """Of all this meter's stored readings, in order."""
    with open_backend(site).reader() as reader:
        times = reader.stored_times(meter)
    return [Delivery(each.time_us / 1e6, each.stored_us / 1e6) for each in times]


class StoreTimes(NamedTuple):
    """For each stored reading of a series, when it was due and when its commit ended."""

    due_us: NDArray[np.int64]
    stored_us: NDArray[np.int64]

    def latencies(self) -> Latencies:
        latencies = Latencies()
        latencies.add(self.stored_us - self.due_us)
        return latencies


def store_times(site: Site, series: Series) -> StoreTimes:
    """A gateway stamps a meter's readings in order, so the nth stored is the nth that was due.

    After a loss, which `check` reports, that makes a meter without a clock seem slower than it was.
    """
    due_us = array("q")
    stored_us = array("q")
    times_by_meter: dict[str, list[tuple[int, int]]] = {meter: [] for _, meter in series.meters}
    with open_backend(site).reader() as reader:
        rows = reader.stored_times_between(list(times_by_meter), series.start_us, series.end_us)
        for meter, time_us, commit_us in rows:
            times_by_meter[meter].append((time_us, commit_us))
    for index, times in enumerate(times_by_meter.values()):
        has_clock = series.models[index].has_clock
        for number, (time_us, commit_us) in enumerate(sorted(times)[: series.sent[index]]):
            due_us.append(time_us if has_clock else series.schedule.due_us(index, number))
            stored_us.append(commit_us)
    return StoreTimes(np.asarray(due_us), np.asarray(stored_us))


def all_stored_after_s(site: Site, series: Series) -> float:
    """From the start of a series until its last reading was stored. At least one must be."""
    return (int(store_times(site, series).stored_us.max()) - series.start_us) / 1e6
