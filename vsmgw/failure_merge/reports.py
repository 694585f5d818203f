"""What one writer saw of one outage."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from vsmgw.failure_merge.spans import Span, Spans
from vsmgw.failurelog import Failure, FailureKind

# An observer's id, or None for a supervisor or a campaign.
Writer = str | None


@dataclass(frozen=True, eq=False, slots=True)
class Report:
    """A failure for as long as its writer saw it, or a part of that."""

    failure: Failure
    span: Span
    saw_start: bool
    saw_end: bool
    # Its writer's failure was longer, and another writer contradicted the rest.
    is_remnant: bool = False

    @property
    def writer(self) -> Writer:
        return self.failure.observer

    @property
    def is_whole(self) -> bool:
        return self.saw_start and self.saw_end

    @property
    def may_be_mistaken(self) -> bool:
        """An observer may be cut off from a service that works."""
        return self.writer is not None and not self.failure.injected


def of_failures(failures: Iterable[Failure], seen_up: Spans, site_end: datetime) -> list[Report]:
    """In the order of their starts."""
    found = [_report(failure, seen_up, site_end) for failure in failures]
    return sorted(found, key=lambda report: report.span)


def worst_kind(reports: Iterable[Report]) -> FailureKind:
    is_slow = all(report.failure.kind == "slow" for report in reports)
    return "slow" if is_slow else "unavailable"


def _report(failure: Failure, seen_up: Spans, site_end: datetime) -> Report:
    end = max(failure.start, failure.recovered or failure.last_seen or failure.detected)
    saw_end = failure.recovered is not None
    if failure.observer is None and not saw_end:
        # A supervisor does not say until when it watched, so only up-time ends its failure.
        next_up = seen_up.first_after(end)
        if next_up is None:
            end = max(end, site_end)
        elif next_up.start >= end:
            end = next_up.start
            saw_end = True
    return Report(failure, Span(failure.start, end), not failure.found_down, saw_end)
