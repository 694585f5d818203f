"""Compares what meters were told is safe with what the concentrator holds."""

from array import array
from collections.abc import Iterable

import msgspec

from loadtests.load.latency import Latencies
from loadtests.load.series import Series
from vsmgw.metering.body import same_values
from vsmgw.site import Site
from vsmgw.site.archive import open_archive
from vsmgw.storage.journal import Entry
from vsmgw.storage.sqlite import reading_tables as tables


class Verdict(msgspec.Struct):
    """A reading that was sent but never acknowledged may be delivered or not."""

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

    def __add__(self, other: "Verdict") -> "Verdict":
        mine, theirs = msgspec.structs.astuple(self), msgspec.structs.astuple(other)
        return Verdict(*map(sum, zip(mine, theirs, strict=True)))


def _same(expected: bytes, found: bytes) -> bool:
    try:
        return same_values(expected, found)
    except ValueError:
        return False


def check(series: Series, stored: Iterable[Entry]) -> Verdict:
    verdict = Verdict(sum(series.sent), sum(series.acknowledged))
    places = {meter: place for place, (_, meter) in enumerate(series.meters)}
    seen = [bytearray(count) for count in series.sent]
    for gateway, meter, time_us, body in stored:
        if (place := places.get(meter)) is None:
            verdict.unexpected += 1
            continue
        number, off_schedule = divmod(time_us - series.first_us[place], series.interval_us)
        if off_schedule or not 0 <= number < series.sent[place]:
            verdict.unexpected += 1
        elif seen[place][number]:
            verdict.duplicated += 1
        else:
            seen[place][number] = 1
            verdict.delivered += 1
            expected = series.body(place, number)
            if gateway != series.meters[place][0] or (
                body != expected and not _same(expected, body)
            ):
                verdict.altered += 1
    verdict.lost = sum(
        marks.count(0, 0, count) for marks, count in zip(seen, series.acknowledged, strict=True)
    )
    return verdict


def check_site(site: Site, series: Series, *, alone: bool = False) -> Verdict:
    """Reads the store as `vsmgw export` does. `alone` says that it should hold nothing else."""
    meters = frozenset(meter for _, meter in series.meters)
    query = tables.Query() if alone else tables.Query(meters, None, series.start_us, series.end_us)
    with open_archive(site) as archive:
        verdict = check(series, archive.readings(query))
        # No meter here contradicts itself, so a conflict is a reading that changed on its way.
        conflicts = archive.readings(msgspec.structs.replace(query, conflicts=True))
        verdict.altered += sum(1 for _ in conflicts)
    return verdict


def end_to_end(site: Site, series: Series) -> Latencies:
    """From each reading's scheduled time to the end of the concentrator's commit."""
    latencies, meters = Latencies(), [meter for _, meter in series.meters]
    with open_archive(site) as archive:
        latencies.add(array("q", archive.ages_when_stored(meters, series.start_us, series.end_us)))
    return latencies
