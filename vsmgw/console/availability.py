"""Outages and availability from a site's failure log, by the same rules as `vsmgw fit`.

Availability is up-time over up-time plus down-time. Time in which nobody watched is in neither.
All times here are the log's steady time.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

from vsmgw import failurelog
from vsmgw.errors import InputError
from vsmgw.failure_history import FailureHistory, distinct_failures, has_only_injected
from vsmgw.failurelog import DATA_KINDS, Failure
from vsmgw.metering.periods import SECOND_US, Period
from vsmgw.metering.times import MICROSECOND, to_us
from vsmgw.site import Site
from vsmgw.site.whole_log import read_whole_log

# About four years of a host and a concentrator.
MAX_LOG_BYTES = 64 << 20


class Outage(NamedTuple):
    """One failure of one service."""

    service: str
    # As it was written, with the times of the system's clock.
    record: Failure
    start_us: int
    # Of an open outage, the length so far. None if nothing was observed after its start.
    length_us: int | None
    is_open: bool
    # An injected failure does not, unless the log has no others.
    counts: bool

    @property
    def period(self) -> Period:
        return Period(self.start_us, self.start_us + (self.length_us or 0))

    @property
    def harms_data(self) -> bool:
        return self.record.kind in DATA_KINDS

    def touches(self, period: Period) -> bool:
        return self.period.end_us >= period.start_us


@dataclass
class ServiceRecord:
    """When one service was seen up, and its outages."""

    name: str
    component: str
    runs: list[Period]
    outages: list[Outage]


class Totals(NamedTuple):
    """The sums of one service, or of several like ones, over a period."""

    up_us: int
    # None if something failed, and no length is known.
    down_us: int | None
    unobserved_us: int
    outages: int

    @property
    def availability(self) -> float | None:
        if self.down_us is None or not self.up_us + self.down_us:
            return None
        return self.up_us / (self.up_us + self.down_us)


class SiteRecord(NamedTuple):
    """All that a failure log says."""

    services: list[ServiceRecord]
    # How far the system's clock was ahead of steady time at the last record.
    clock_offset_us: int
    # What was left out as damaged.
    warnings: list[str]

    @property
    def start_us(self) -> int:
        return min(period.start_us for period in self._observed())

    @property
    def end_us(self) -> int:
        return max(period.end_us for period in self._observed())

    def _observed(self) -> Iterator[Period]:
        for service in self.services:
            yield from service.runs
            yield from (outage.period for outage in service.outages)


def read_record(site: Site) -> SiteRecord | None:
    """None if nothing has been observed. Raises VsmgwError unless the whole log can be read."""
    warnings: list[str] = []
    written = [
        record
        for name, content in read_whole_log(site, MAX_LOG_BYTES)
        for record in failurelog.parse(content.splitlines(), name, warnings.append)
    ]
    records = [failurelog.at_offset(record, 0) for record in written]
    history = FailureHistory(records)

    services: dict[str, ServiceRecord] = {}
    for run in history.runs():
        service = _service_in(services, history.name_of(run), run.component)
        service.runs.append(Period(to_us(run.start), to_us(run.end)))
    failures = distinct_failures(records)
    counts_injected = has_only_injected(failures)
    as_written = {(each.site, each.id): each for each in written if isinstance(each, Failure)}
    for failure in failures:
        service = _service_in(services, history.name_of(failure), failure.component)
        outage = Outage(
            service=service.name,
            record=as_written[failure.site, failure.id],
            start_us=to_us(failure.start),
            length_us=_length_us(history.length_of(failure), failure),
            is_open=history.end_of(failure) is None,
            counts=counts_injected or not failure.injected,
        )
        service.outages.append(outage)
    if not services:
        return None
    return SiteRecord(list(services.values()), written[-1].clock_offset_s * SECOND_US, warnings)


def _service_in(services: dict[str, ServiceRecord], name: str, component: str) -> ServiceRecord:
    return services.setdefault(name, ServiceRecord(name, component, [], []))


def _length_us(length: timedelta | None, failure: Failure) -> int | None:
    if length is None:
        return None
    if length < timedelta():
        raise InputError(f"the failure {failure.id} of {failure.host} ends before it starts")
    return length // MICROSECOND


def _overlap_us(periods: Iterable[Period], window: Period) -> int:
    total_us = 0
    for start_us, end_us in periods:
        total_us += max(min(end_us, window.end_us) - max(start_us, window.start_us), 0)
    return total_us


def totals(services: Sequence[ServiceRecord], period: Period) -> Totals:
    up_us = sum(_overlap_us(service.runs, period) for service in services)
    outages = [each for service in services for each in service.outages if each.touches(period)]
    counted = [outage for outage in outages if outage.counts]
    observed_us = up_us + _overlap_us((outage.period for outage in outages), period)
    whole_us = len(services) * (period.end_us - period.start_us)
    return Totals(up_us, _down_us(counted, period), max(whole_us - observed_us, 0), len(counted))


def _down_us(outages: Sequence[Outage], period: Period) -> int | None:
    """An outage whose length is unknown is taken to have lasted as long as the others."""
    known = [outage.period for outage in outages if outage.length_us is not None]
    down_us = _overlap_us(known, period)
    if len(known) == len(outages):
        return down_us
    return down_us * len(outages) // len(known) if down_us else None
