"""Checks that hold whatever is required: of the data, and of what the record leaves out."""

from collections.abc import Iterator

from vsmgw.reliability import caveats
from vsmgw.reliability.releases import running_part
from vsmgw.reliability.verdict.evidence import Check, Evidence, Finding


def _data_is_whole(evidence: Evidence) -> Iterator[Finding]:
    reason = caveats.data_harmed(evidence.data)
    if reason is None:
        return
    earlier = {release.version for release in evidence.releases if not release.is_running}
    for other in evidence.data.others:
        assert other.fleet
        earlier -= running_part(other.fleet).by_version.keys()
    if all(outage.version in earlier for outage in evidence.data.harm):
        yield Finding("undecided", f"{reason} {evidence.how_to_leave_out_earlier()}")
    else:
        yield Finding("missed", reason)


def _every_component_came_up(evidence: Evidence) -> Iterator[Finding]:
    if reason := caveats.never_up(evidence.data):
        yield Finding("missed", reason)


def _failures_are_real(evidence: Evidence) -> Iterator[Finding]:
    if reason := caveats.injected(evidence.data):
        yield Finding("undecided", f"{reason} A soak test or a site's own log would.")
    if reason := caveats.hidden_outages(evidence.data):
        yield Finding("undecided", f"{reason} A verdict needs them all.")


def _outages_are_over(evidence: Evidence) -> Iterator[Finding]:
    if reason := caveats.still_down(evidence.data):
        yield Finding("undecided", f"{reason} Only its end shows what it costs.")


def _outages_were_seen_whole(evidence: Evidence) -> Iterator[Finding]:
    if reason := caveats.partly_seen(evidence.data):
        yield Finding("undecided", f"{reason} A record without such gaps would decide it.")


CHECKS: tuple[Check, ...] = (
    _data_is_whole,
    _every_component_came_up,
    _failures_are_real,
    _outages_are_over,
    _outages_were_seen_whole,
)
