"""One account of a service that observers have watched, perhaps several at once.

Each writer tells what it saw from where it stood, by its own clock, and only while it ran:

1. `reports` takes each writer's failures, for as long as it saw them.
2. `contradictions` finds those during which another writer saw the service up. `clocks` saves the
   ones that a wrong clock explains. Of the others, only what nobody contradicts is kept.
3. `outages` joins the reports that tell of the same outage.
4. Up-time is what any writer saw, less the outages.

Where the records leave doubt, a failure is counted.
"""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import NamedTuple

from msgspec.structs import replace

from vsmgw.failure_merge import clocks, contradictions, outages, reports
from vsmgw.failure_merge.outages import MergedOutage
from vsmgw.failure_merge.spans import Span, Spans, joined_runs
from vsmgw.failurelog import Exposure, Failure

# Observers may see the same recovery a probe's timeout apart.
_WORTH_TELLING = timedelta(seconds=5)


class Merged(NamedTuple):
    """What the writers say together of one service."""

    runs: list[Exposure]
    outages: list[MergedOutage]
    # How many reports were contradicted wholly, and how many in part.
    left_out: int
    shortened: int
    # For each outage that wrong clocks had torn apart, by how much.
    clock_differences: list[timedelta]


def merge(exposures: list[Exposure], failures: list[Failure], site_end: datetime) -> Merged:
    """Takes one service's records, each failure once, and none that only harms data."""
    by_writer = defaultdict(list)
    for exposure in exposures:
        by_writer[exposure.observer].append(exposure)
    runs_of = {writer: joined_runs(own) for writer, own in by_writer.items()}
    runs = joined_runs(run for own in runs_of.values() for run in own)
    seen_up = Spans(Span(run.start, run.end) for run in runs)

    if runs:
        # An installation may take long, and what has never been up has not failed.
        failures = [each for each in failures if not each.found_down or each.start >= runs[0].start]
    told = reports.of_failures(failures, seen_up, site_end)
    witnesses = contradictions.Witnesses(runs_of, told)
    contradicted = witnesses.contradicted(told)
    twins = clocks.find_twins(told, contradicted)
    kept = list(twins.outages)
    left_out = 0
    shortened = 0
    for report in told:
        if report in twins.replaced:
            continue
        rest = [report]
        if report in contradicted and report.may_be_mistaken:
            rest = witnesses.rest_of(report, contradicted[report], twins.shifts)
        if not rest:
            left_out += 1
        elif _length(rest) < report.span.length - _WORTH_TELLING:
            shortened += 1
        kept += rest

    found = outages.join(kept, runs, site_end)
    down = Spans(span for outage in found for span in outage.spans)
    up = [
        replace(run, start=part.start, end=part.end)
        for run in runs
        for part in down.outside(Span(run.start, run.end))
    ]
    return Merged(up, found, left_out, shortened, twins.differences)


def _length(parts: list[reports.Report]) -> timedelta:
    return sum((part.span.length for part in parts), timedelta())
