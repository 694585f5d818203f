"""Outages and availability from a site's failure log, by the same rules as `vsmgw fit`.

Availability is up-time over up-time plus down-time. Time in which nobody watched is in neither.
All times here are on the log's calendar, as `on_one_calendar` gives it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vsmgw import failurelog
from vsmgw.errors import InputError
from vsmgw.failure_history import (
    FailureHistory,
    has_only_injected,
    on_one_calendar,
    sites_with_several_writers,
)
from vsmgw.failurelog import DATA_KINDS, Failure, Record
from vsmgw.metering.periods import SECOND_US, Period
from vsmgw.metering.times import to_us
from vsmgw.site import Site
from vsmgw.site.whole_log import read_whole_log

# About four years of a host and a concentrator.
MAX_LOG_BYTES = 64 << 20


class Outage(NamedTuple):
    """One failure of one service."""

    service: str
    # With the times of the system's clock.
    record: Failure
    start_us: int
    # When the service was seen down. Empty if nothing was observed after the start.
    periods: list[Period]
    is_open: bool
    is_partly_seen: bool
    # An injected failure does not, unless the log has no others.
    counts: bool

    @property
    def length_us(self) -> int | None:
        return sum(end - start for start, end in self.periods) if self.periods else None

    @property
    def period(self) -> Period:
        return Period(self.start_us, self.periods[-1].end_us if self.periods else self.start_us)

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
    # How far the system's clock was ahead of the log's calendar at the last record.
    clock_offset_us: int
    # Where the writers disagreed, and what was left out as damaged.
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
    history = FailureHistory(on_one_calendar(written))
    shared = sites_with_several_writers(written)

    def offset_s(record: Record) -> int:
        return 0 if record.site in shared else record.clock_offset_s

    services: dict[str, ServiceRecord] = {}
    for run in history.runs():
        service = _service_in(services, history.name_of(run), run.component)
        service.runs.append(Period(to_us(run.start), to_us(run.end)))
    counts_injected = has_only_injected(history.failures)
    as_written = {(each.site, each.id): each for each in written if isinstance(each, Failure)}
    for failure in history.failures:
        original = as_written[failure.site, failure.id]
        if original.recovered and original.recovered < original.start:
            raise InputError(f"the failure {failure.id} of {failure.host} ends before it starts")
        down = history.down_time(failure)
        service = _service_in(services, history.name_of(failure), failure.component)
        outage = Outage(
            service=service.name,
            record=failurelog.at_offset(failure, offset_s(original)),
            start_us=to_us(failure.start),
            periods=[Period(to_us(start), to_us(end)) for start, end in down.spans],
            is_open=down.is_open,
            is_partly_seen=down.is_partly_seen,
            counts=counts_injected or not failure.injected,
        )
        service.outages.append(outage)
    if not services:
        return None
    offset_us = offset_s(written[-1]) * SECOND_US
    return SiteRecord(list(services.values()), offset_us, [*history.warnings(), *warnings])


def _service_in(services: dict[str, ServiceRecord], name: str, component: str) -> ServiceRecord:
    return services.setdefault(name, ServiceRecord(name, component, [], []))


def down_periods(outages: Iterable[Outage]) -> list[Period]:
    """An outage of unknown length is a moment."""
    return [period for outage in outages for period in outage.periods or [outage.period]]


def _overlap_us(periods: Iterable[Period], window: Period) -> int:
    total_us = 0
    for start_us, end_us in periods:
        total_us += max(min(end_us, window.end_us) - max(start_us, window.start_us), 0)
    return total_us


def totals(services: Sequence[ServiceRecord], period: Period) -> Totals:
    up_us = sum(_overlap_us(service.runs, period) for service in services)
    outages = [each for service in services for each in service.outages if each.touches(period)]
    counted = [outage for outage in outages if outage.counts]
    observed_us = up_us + _overlap_us(down_periods(outages), period)
    whole_us = len(services) * (period.end_us - period.start_us)
    return Totals(up_us, _down_us(counted, period), max(whole_us - observed_us, 0), len(counted))


def _down_us(outages: Sequence[Outage], period: Period) -> int | None:
    """An outage whose length is unknown is taken to have lasted as long as the others."""
    known = [outage for outage in outages if outage.periods]
    down_us = _overlap_us(down_periods(known), period)
    if len(known) == len(outages):
        return down_us
    return down_us * len(outages) // len(known) if down_us else None
