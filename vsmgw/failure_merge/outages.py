"""Joins the reports that tell of the same outage."""

from bisect import bisect_left
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import msgspec

from vsmgw.failure_merge.reports import Report, Writer, worst_kind
from vsmgw.failure_merge.spans import LAG, SLACK, Span, Spans
from vsmgw.failurelog import UNKNOWN_LABEL, Exposure, Failure


class MergedOutage(NamedTuple):
    """One outage, as all writers saw it together."""

    failure: Failure
    # When somebody saw the service down.
    spans: list[Span]
    # Nobody saw its start, its end, or some of the time between.
    is_partly_seen: bool
    # The service was still down when observation ended.
    is_open: bool

    @property
    def length(self) -> timedelta:
        return sum((span.length for span in self.spans), timedelta())


class _Group:
    """Reports that tell of one outage."""

    def __init__(self, first: Report) -> None:
        self.reports = [first]
        self.end = first.span.end
        # Whether its reports have a gap in which nobody watched.
        self.has_gap = False
        self._latest_of: dict[Writer, Report] = {first.writer: first}

    @property
    def start(self) -> datetime:
        return min(report.span.start for report in self.reports)

    @property
    def saw_start(self) -> bool:
        start = self.start
        return any(each.saw_start and each.span.start - start <= SLACK for each in self.reports)

    @property
    def saw_end(self) -> bool:
        latest = self._latest_of.values()
        return any(each.saw_end and self.end - each.span.end <= SLACK for each in latest)

    def add(self, report: Report) -> None:
        self.reports.append(report)
        self.end = max(self.end, report.span.end)
        self._latest_of[report.writer] = report

    def absorb(self, later: "_Group") -> None:
        for report in later.reports:
            self.add(report)

    def is_over_for(self, report: Report) -> bool:
        """Whether the report's writer has seen the service up since it told of this outage."""
        earlier = self._latest_of.get(report.writer)
        if earlier is None or earlier.failure is report.failure:
            return False
        return earlier.saw_end or report.saw_start

    def split_at(self, report: Report) -> "_Group":
        """Ends this outage where the next begins. What others saw beyond that goes to the next."""
        moment = report.span.start
        following = _Group(report)
        staying = []
        for each in self.reports:
            start, end = each.span
            goes_on = each.writer != report.writer and end - moment > SLACK
            if goes_on:
                following.add(replace(each, span=Span(moment, end)))
            if goes_on and moment - start <= SLACK:
                continue
            if end > moment:
                staying.append(replace(each, span=Span(start, moment), saw_end=True))
            else:
                staying.append(each)
        self.reports = staying
        self.end = max(each.span.end for each in staying)
        self._latest_of = {each.writer: each for each in staying}
        return following


def join(reports: list[Report], runs: list[Exposure], site_end: datetime) -> list[MergedOutage]:
    """`runs` is the up-time that anybody saw."""
    seen_up = Spans(Span(run.start, run.end) for run in runs)
    groups = _across_gaps(_overlapping(reports), seen_up)
    found = []
    for group in _remnants_once(groups):
        spans = Spans((report.span for report in group.reports), SLACK).all
        is_latest = group.end == groups[-1].end and not seen_up.first_after(group.end)
        is_open = not group.saw_end and is_latest and site_end - group.end <= LAG
        is_partly_seen = group.has_gap or not (group.saw_start and group.saw_end)
        found.append(MergedOutage(_failure(group, runs), spans, is_partly_seen, is_open))
    return found


def _overlapping(reports: list[Report]) -> list[_Group]:
    groups: list[_Group] = []
    for report in sorted(reports, key=lambda report: report.span):
        if not groups or report.span.start - groups[-1].end > SLACK:
            groups.append(_Group(report))
        elif groups[-1].is_over_for(report):
            groups.append(groups[-1].split_at(report))
        else:
            groups[-1].add(report)
    return groups


def _across_gaps(groups: list[_Group], seen_up: Spans) -> list[_Group]:
    """An outage that was found goes on from one that was abandoned, unless up-time lies between."""
    joined: list[_Group] = []
    for group in groups:
        last = joined[-1] if joined else None
        may_go_on = last is not None and not last.saw_end and not group.saw_start
        if last and may_go_on and not seen_up.overlapping(Span(last.end, group.start)):
            last.absorb(group)
            last.has_gap = True
        else:
            joined.append(group)
    return joined


def _remnants_once(groups: list[_Group]) -> list[_Group]:
    """What is left of one contradicted failure is one outage, unless others saw several."""
    found = []
    group_of: dict[str, _Group] = {}
    for group in groups:
        if not all(report.is_remnant for report in group.reports):
            found.append(group)
            continue
        ids = [report.failure.id for report in group.reports]
        first = next((group_of[each] for each in ids if each in group_of), group)
        if first is group:
            found.append(group)
        else:
            first.absorb(group)
        group_of.update(dict.fromkeys(ids, first))
    return found


def _failure(group: _Group, runs: list[Exposure]) -> Failure:
    """A supervisor's record comes first, since only that knows the cause and what was done."""
    kind = worst_kind(group.reports)
    failures = [report.failure for report in group.reports]
    main = min(
        failures, key=lambda each: (not each.injected, each.observer is not None, each.kind != kind)
    )
    start = group.start
    return msgspec.structs.replace(
        main,
        kind=kind,
        version=_label([main, *failures], runs, start),
        gateways=max(failure.gateways for failure in failures),
        start=start,
        detected=max(start, min(failure.detected for failure in failures)),
        recovered=group.end if group.saw_end else None,
        last_seen=group.end,
        found_down=not group.saw_start,
    )


def _label(failures: list[Failure], runs: list[Exposure], start: datetime) -> str:
    """Where the writers differ or do not know, that of the up-time before."""
    labels = [failure.version for failure in failures if failure.version != UNKNOWN_LABEL]
    index = bisect_left(runs, start, key=lambda run: run.start)
    before = runs[index - 1].version if index else UNKNOWN_LABEL
    return before if before in labels or not labels else labels[0]
