"""One outage that writers with different clocks have logged at different times.

Each such report lies in the other writer's up-time, so all would be dropped as mistaken. They are
told by their like lengths, and called twins here. With b's clock 60 s ahead:

    a   up ... down 100-130 ... up             contradicted by b, which has up-time until 160
    b   up ............ down 160-190 ... up    contradicted by a, which has up-time from 130

Both last 30 s, so they are one outage, and b's clock has a *shift* of 60 s from a's.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from statistics import median_low

import msgspec

from vsmgw.failure_merge.contradictions import Testimony
from vsmgw.failure_merge.reports import Report, Writer, worst_kind
from vsmgw.failure_merge.spans import SLACK

# Lengths are alike if they differ by no more than this share, or by the slack at both ends.
_ALIKE = 0.05
# Reports that are closer than this are taken for twins on less evidence.
_NEAR = timedelta(minutes=15)
# Blips are not taken for twins if they are further apart than a wrong time zone can explain.
_FARTHEST = timedelta(hours=26)
# Any two blips are alike, so shorter reports that are not near say nothing of the clocks.
_TELLING_LENGTH = 5 * SLACK
# Each report is compared with so many of the next, in time and in length.
_NEIGHBOURS = 8


@dataclass
class Twins:
    """The outages that were logged at different times, and what they show of the clocks."""

    # One report for each, which stands for those in `replaced`.
    outages: list[Report] = field(default_factory=list)
    replaced: set[Report] = field(default_factory=set)
    differences: list[timedelta] = field(default_factory=list)
    shifts: dict[tuple[Writer, Writer], timedelta] = field(default_factory=dict)


def find_twins(reports: list[Report], contradicted: dict[Report, list[Testimony]]) -> Twins:
    twins = Twins()
    shifts = defaultdict(list)
    for group in _groups(reports, contradicted):
        best = max(group, key=lambda each: (not each.may_be_mistaken, each.span.length))
        failure = msgspec.structs.replace(best.failure, kind=worst_kind(group))
        twins.outages.append(replace(best, failure=failure))
        twins.replaced.update(group)
        difference = max(_shift(one, other) for one in group for other in group)
        twins.differences.append(difference)
        if difference > _NEAR and best.span.length < _TELLING_LENGTH:
            continue
        for one in group:
            for other in group:
                shifts[one.writer, other.writer].append(_shift(one, other))
    twins.shifts = {writers: median_low(found) for writers, found in shifts.items()}
    return twins


def _groups(
    reports: list[Report], contradicted: dict[Report, list[Testimony]]
) -> list[list[Report]]:
    """Joins the closest first. A group has no two reports of one writer."""
    agreed = _agreements(reports)
    pairs = [
        (one, other)
        for one, other in _neighbours(list(contradicted))
        if _may_be_twins(one, other, contradicted) and not _agreed_between(one, other, agreed)
    ]
    group_of = {report: [report] for report in contradicted}
    for one, other in sorted(pairs, key=lambda pair: abs(_shift(*pair))):
        with_twins = [report for report in (one, other) if len(group_of[report]) > 1]
        if len(with_twins) == 2 or (with_twins and abs(_shift(one, other)) > _NEAR):
            # A closer twin is known, so these may well be two outages.
            continue
        both = group_of[one] + group_of[other]
        if len({report.writer for report in both}) == len(both):
            group_of.update(dict.fromkeys(both, both))
    return [group for report, group in group_of.items() if len(group) > 1 and report is group[0]]


def _neighbours(reports: list[Report]) -> Iterator[tuple[Report, Report]]:
    for ordered in (reports, sorted(reports, key=lambda report: report.span.length)):
        for index, one in enumerate(ordered, 1):
            for other in ordered[index : index + _NEIGHBOURS]:
                if one.writer != other.writer:
                    yield one, other


def _shift(one: Report, other: Report) -> timedelta:
    if one.saw_start and other.saw_start:
        return other.span.start - one.span.start
    return other.span.end - one.span.end


def _may_be_twins(one: Report, other: Report, contradicted: dict[Report, list[Testimony]]) -> bool:
    """They must be alike in length, or near each other and the shorter only partly seen."""
    apart = abs(_shift(one, other))
    if apart <= SLACK:
        return False
    shorter, longer = (one, other) if one.span.length < other.span.length else (other, one)
    if apart > _FARTHEST and shorter.span.length < _TELLING_LENGTH:
        return False
    difference = longer.span.length - shorter.span.length
    is_alike = difference <= 2 * SLACK or difference <= _ALIKE * longer.span.length
    witnesses = {each.writer for each in contradicted[one] + contradicted[other]}
    is_mutual = one.writer in witnesses or other.writer in witnesses
    if apart > _NEAR:
        return is_alike and is_mutual
    first, second = (one, other) if one.span < other.span else (other, one)
    if not first.saw_end and not second.saw_start and not is_mutual:
        # An observer was restarted while it was cut off.
        return False
    # A writer that missed an end of the outage saw less of it.
    return is_alike or not shorter.is_whole


def _agreements(reports: list[Report]) -> dict[frozenset[Writer], list[datetime]]:
    """For each two writers, when they logged an outage at the same times."""
    found = defaultdict(list)
    for index, one in enumerate(reports, 1):
        for other in reports[index : index + _NEIGHBOURS]:
            if other.span.start - one.span.start > SLACK:
                break
            if abs(other.span.end - one.span.end) <= SLACK:
                found[frozenset([one.writer, other.writer])].append(one.span.start)
    return found


def _agreed_between(
    one: Report, other: Report, agreed: dict[frozenset[Writer], list[datetime]]
) -> bool:
    """Then their clocks were not apart. Between near reports, chance could make it seem so."""
    first, last = sorted([one.span.start, other.span.start])
    moments = agreed.get(frozenset([one.writer, other.writer]), [])
    return last - first > _NEAR and bisect_left(moments, first) < bisect_left(moments, last)
