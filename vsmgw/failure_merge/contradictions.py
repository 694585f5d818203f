"""Failures during which another writer saw the service up, as when an observer is cut off."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from datetime import timedelta
from typing import NamedTuple

from vsmgw.failure_merge.reports import Report, Writer
from vsmgw.failure_merge.spans import SLACK, Span, Spans
from vsmgw.failurelog import Exposure

# How far the second writer's clock seems to be ahead of the first's.
Shifts = Mapping[tuple[Writer, Writer], timedelta]


class Testimony(NamedTuple):
    """A stretch in which one writer saw the service up."""

    span: Span
    writer: Writer


class Witnesses:
    """Knows when each writer saw the service up."""

    def __init__(self, runs_of: Mapping[Writer, list[Exposure]], reports: list[Report]) -> None:
        down_of = defaultdict(list)
        for report in reports:
            down_of[report.writer].append(report.span)
        self._up_of: dict[Writer, Spans] = {}
        self._testimonies: list[Testimony] = []
        for writer, runs in runs_of.items():
            # A change of label may leave a small gap. A short failure must stay one.
            bridged = Spans((Span(run.start, run.end) for run in runs), SLACK)
            down = Spans(down_of[writer])
            up = [part for span in bridged.all for part in down.outside(span)]
            self._up_of[writer] = Spans(up)
            self._testimonies += [Testimony(span, writer) for span in up]
        self._testimonies.sort(key=lambda each: each.span)

    def contradicted(self, reports: list[Report]) -> dict[Report, list[Testimony]]:
        """Those that reach well into another writer's up-time. Takes them in order of start."""
        found = {}
        starts = [each.span.start for each in self._testimonies]
        # Those that are going on when the report begins, out of the first so many.
        current: list[Testimony] = []
        passed = 0
        for report in reports:
            begun = bisect_left(starts, report.span.start)
            current += self._testimonies[passed:begun]
            current = [each for each in current if each.span.end > report.span.start]
            passed = begun
            meanwhile = self._testimonies[begun : bisect_left(starts, report.span.end)]
            against = [
                each
                for each in current + meanwhile
                if each.writer != report.writer and _is_well_inside(report.span, each.span)
            ]
            if against:
                found[report] = against
        return found

    def rest_of(self, report: Report, against: list[Testimony], shifts: Shifts) -> list[Report]:
        """The parts of a report that nobody contradicts, but for those within the slack."""
        up = []
        for span, writer in against:
            shift = shifts.get((report.writer, writer))
            if shift is None:
                up.append(span)
                continue
            # Either clock may be the wrong one, so it must have been up whichever it is.
            for other in self._up_of[writer].overlapping(report.span.shifted(shift)):
                start, end = other.shifted(-shift)
                up.append(Span(max(start, span.start), min(end, span.end)))
        certain = Spans(span for span in up if _is_well_inside(report.span, span))
        if not certain.all:
            return [report]
        return [
            Report(
                report.failure,
                part,
                saw_start=report.saw_start or part.start > report.span.start,
                saw_end=report.saw_end or part.end < report.span.end,
                is_remnant=True,
            )
            for part in certain.outside(report.span)
            if part.length > SLACK
        ]


def _is_well_inside(down: Span, up: Span) -> bool:
    """Whether some of the one lies in the other, further than the slack from both its ends."""
    return up.length > 2 * SLACK and down.end - up.start > SLACK and up.end - down.start > SLACK
