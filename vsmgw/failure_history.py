"""What the records of failure logs say together: when each service was up, and when it was down.

`vsmgw fit`, the planner and the console all go by this, so that they agree. It takes records as
`on_one_calendar` gives them. A service that an observer has watched goes through `failure_merge`.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import msgspec

from vsmgw import failurelog
from vsmgw.failure_merge import Merged, merge
from vsmgw.failure_merge.outages import MergedOutage
from vsmgw.failure_merge.spans import LAG, SLACK, Span, Spans, joined_runs
from vsmgw.failurelog import (
    DATA_KINDS,
    REJUVENATE_REPLICA,
    Action,
    Exposure,
    Failure,
    Fault,
    Record,
)

# A failure may be dated a little after the last probe that found its host up.
_DATING_DELAY = timedelta(seconds=5)


class _Service(NamedTuple):
    """What identifies a host or a concentrator across logs."""

    site: str
    component: str
    host: str


class DownTime(NamedTuple):
    """When a failure kept its service down."""

    # Empty if nothing was observed after its start.
    spans: list[Span]
    # The service was still down when observation ended.
    is_open: bool = False
    # No observer saw its start, its end, or some of the time between.
    is_partly_seen: bool = False

    @property
    def length(self) -> timedelta | None:
        return sum((span.length for span in self.spans), timedelta()) if self.spans else None


class FailureHistory:
    """Knows when each service was up, which failures it had, and how long each has lasted."""

    def __init__(self, records: list[Record]) -> None:
        self._last_seen: dict[str, datetime] = {}
        for record in records:
            is_of_replica = isinstance(record, Action) and record.kind == REJUVENATE_REPLICA
            if isinstance(record, Fault) or is_of_replica:
                # It says what a campaign or a replica did, not that anyone was watching.
                continue
            latest = failurelog.latest_time_of(record)
            self._last_seen[record.site] = max(latest, self._last_seen.get(record.site, latest))

        exposures = defaultdict(list)
        for record in sorted(records, key=lambda record: record.start):
            if isinstance(record, Exposure):
                exposures[_service(record)].append(record)
        observed = {_service(record) for record in records if record.observer is not None}
        # Each outage once, however many writers saw it.
        self.failures: list[Failure] = []
        to_merge = defaultdict(list)
        planned = _planned_stops(records)
        for failure in _distinct_failures(records):
            if failure.observer is not None and _lies_within(failure, planned):
                continue
            if _service(failure) in observed and failure.kind not in DATA_KINDS:
                to_merge[_service(failure)].append(failure)
            else:
                self.failures.append(failure)

        self._merged: dict[_Service, Merged] = {
            service: merge(exposures[service], to_merge[service], self._last_seen[service.site])
            for service in sorted(observed)
            if service.site in self._last_seen
        }
        self._runs = {
            service: self._merged[service].runs if service in self._merged else joined_runs(own)
            for service, own in exposures.items()
        }
        outages = [outage for merged in self._merged.values() for outage in merged.outages]
        self.failures += [outage.failure for outage in outages]
        self._outages = {_key(outage.failure): outage for outage in outages}
        self._stops = _stops_by_service(records, outages)

    def runs(self) -> Iterator[Exposure]:
        """Each unbroken stretch of one service's up-time on one release."""
        for runs in self._runs.values():
            yield from runs

    def continues(self, run: Exposure) -> bool:
        """Whether only a new label, or a short gap in observation, parts it from the run before."""
        service = _service(run)
        if service not in self._merged:
            return False
        runs = self._runs[service]
        index = bisect_left(runs, run.start, key=lambda each: each.start)
        if index == 0:
            return False
        before = runs[index - 1]
        stops = self._stops[service]
        has_stopped = bisect_left(stops, before.end - _DATING_DELAY) < bisect_right(
            stops, run.start
        )
        return not has_stopped and run.start - before.end <= LAG

    def name_of(self, record: Record | _Service) -> str:
        """Its service's name, with the site if there are several."""
        return record.host if len(self._last_seen) == 1 else f"{record.site}/{record.host}"

    def down_time(self, failure: Failure) -> DownTime:
        """Of one of `failures`. Of an open outage, the time so far."""
        if outage := self._outages.get(_key(failure)):
            is_known = outage.length or not outage.is_partly_seen
            return DownTime(outage.spans if is_known else [], outage.is_open, outage.is_partly_seen)
        if end := self._end_of(failure):
            return DownTime([Span(failure.start, end)])
        so_far = Span(failure.start, self._last_seen[failure.site])
        return DownTime([so_far] if so_far.length else [], is_open=True)

    def was_up_before(self, failure: Failure) -> bool:
        earlier, _ = self._runs_around(failure)
        return earlier is not None and failure.start <= earlier.end + _DATING_DELAY

    def warnings(self, components: Collection[str] = ()) -> list[str]:
        """Where the writers disagreed, and what was made of it. By default, of all components."""
        return [
            f"{self.name_of(service)}: {sentence}"
            for service, merged in self._merged.items()
            if not components or service.component in components
            for sentence in _disagreements(merged)
        ]

    def _end_of(self, failure: Failure) -> datetime | None:
        """None if the service was still down when observation ended."""
        if failure.recovered:
            return failure.recovered
        if failure.kind in DATA_KINDS:
            return failure.start
        # A writer that was killed never logs the recovery, but later up-time shows it.
        _, later = self._runs_around(failure)
        return later.start if later else None

    def _runs_around(self, failure: Failure) -> tuple[Exposure | None, Exposure | None]:
        """The service's last run that began by the failure's start, and its next."""
        runs = self._runs.get(_service(failure), [])
        index = bisect_right(runs, failure.start, key=lambda run: run.start)
        earlier = runs[index - 1] if index else None
        later = runs[index] if index < len(runs) else None
        return earlier, later


def on_one_calendar(written: list[Record]) -> list[Record]:
    """In steady time. But each writer has its own, so several are compared by their clocks."""
    shared = sites_with_several_writers(written)
    return [
        msgspec.structs.replace(record, clock_offset_s=0)
        if record.site in shared
        else failurelog.at_offset(record, 0)
        for record in written
    ]


def sites_with_several_writers(records: list[Record]) -> set[str]:
    writers = defaultdict(set)
    for record in records:
        if isinstance(record, Exposure | Failure):
            writers[record.site].add(record.observer)
    return {site for site, found in writers.items() if len(found) > 1}


def has_only_injected(failures: list[Failure]) -> bool:
    """Only then do injected failures count by default, as in the log of a campaign."""
    return bool(failures) and all(failure.injected for failure in failures)


def _distinct_failures(records: list[Record]) -> list[Failure]:
    """The latest state of each, also where one log is an earlier copy of another."""
    found: dict[object, Failure] = {}
    for record in records:
        if isinstance(record, Failure):
            # A step of the clock moves the start between two states of an observer's failure.
            key = (_service(record), record.id, record.observer or record.start)
            if key not in found or record.recovered or _has_lasted_longer(record, found[key]):
                found[key] = record
    return list(found.values())


def _has_lasted_longer(failure: Failure, other: Failure) -> bool:
    if other.recovered or failure.last_seen is None:
        return False
    return failure.last_seen - failure.start > (other.last_seen or other.start) - other.start


def _planned_stops(records: list[Record]) -> dict[_Service, Spans]:
    """When a supervisor had stopped a service on purpose, give or take the slack."""
    stops = defaultdict(list)
    for record in records:
        if not isinstance(record, Action) or record.kind == REJUVENATE_REPLICA:
            continue
        if record.planned and record.end:
            stops[_service(record)].append(Span(record.start - SLACK, record.end + SLACK))
    return {service: Spans(spans) for service, spans in stops.items()}


def _lies_within(failure: Failure, stops: dict[_Service, Spans]) -> bool:
    own = stops.get(_service(failure))
    if own is None or failure.recovered is None:
        return False
    return not own.outside(Span(failure.start, failure.recovered))


def _stops_by_service(
    records: list[Record], outages: Iterable[MergedOutage]
) -> dict[_Service, list[datetime]]:
    """When an outage or a supervisor ended a service's run, in order."""
    stops = defaultdict(list)
    for record in records:
        if isinstance(record, Action) and record.kind != REJUVENATE_REPLICA:
            stops[_service(record)].append(record.start)
    for outage in outages:
        stops[_service(outage.failure)] += [span.start for span in outage.spans]
    for moments in stops.values():
        moments.sort()
    return stops


def _disagreements(merged: Merged) -> Iterator[str]:
    if merged.left_out or merged.shortened:
        yield (
            f"Of the observers' failures, {merged.left_out:,} left out and {merged.shortened:,} "
            "shortened, since another writer saw the service up meanwhile. An observer was "
            "probably cut off, and meters on its side may have been too."
        )
    if differences := merged.clock_differences:
        yield (
            f"The writers' clocks seem to differ by up to {max(differences).total_seconds():,.0f} "
            "s. Failures of like length that they logged at different times count once, which "
            f"makes {len(differences):,}. Check the clocks."
        )


def _key(failure: Failure) -> tuple[_Service, str, datetime]:
    return _service(failure), failure.id, failure.start


def _service(record: Record) -> _Service:
    return _Service(record.site, record.component, record.host)
