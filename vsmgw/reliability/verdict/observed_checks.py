"""Checks of what was observed: of the whole record, the running release and each host."""

from collections.abc import Iterator

from vsmgw.reliability import caveats
from vsmgw.reliability.observed import outliers
from vsmgw.reliability.verdict.evidence import FEWEST_FOR_A_TREND, Check, Evidence, Finding
from vsmgw.reliability.verdict.requirement import worst
from vsmgw.report.wording import level, percent, percent_beside

# A host with so many times the down-time allowed is in trouble, however large the fleet.
_HOST_IN_TROUBLE = 5
# But not with less than this for each unit of up-time: one repair can break a strict requirement.
_LEAST_TROUBLE = 0.1


def _running_release(evidence: Evidence) -> Iterator[Finding]:
    """A release is judged by its average: its code is the same from start to end."""
    is_alone = len(evidence.releases) == 1
    if is_alone and not evidence.has_fewer_failures_now:
        return
    for release in evidence.running:
        verdict, had = evidence.judge_part(release.observed)
        reason = f"The running release, {release.version}, {had}."
        if is_alone and verdict != "met" and _has_improved(evidence):
            remedy = "If something was fixed on the way, give each build its own label."
            yield Finding("undecided", f"{reason} {remedy}")
        elif verdict == "undecided":
            yield Finding(verdict, f"{reason} {evidence.more_testing(release.observed)}")
        else:
            yield Finding(verdict, reason)


def _hosts_are_alike(evidence: Evidence) -> Iterator[Finding]:
    hosts = evidence.hosts
    if names := outliers(hosts):
        judged = {name: evidence.judge_part(hosts[name]) for name in names}
        verdict = worst(finding.verdict for finding in judged.values())
        name = next(name for name in names if judged[name].verdict == verdict)
        reason = f"{caveats.stand_out(names, hosts)} {name} {judged[name].reason}."
        if verdict == "undecided":
            reason += " Mend it, or observe it for longer."
        yield Finding(verdict, reason)


def _no_host_is_in_trouble(evidence: Evidence) -> Iterator[Finding]:
    """One long outage is no outlier by count, but the average hides it just the same."""
    hosts = evidence.hosts
    limit = max(_HOST_IN_TROUBLE * evidence.requirement.allowed_ratio, _LEAST_TROUBLE)
    watched = {name: host.up_time + (host.down_time or 0) for name, host in hosts.items()}
    # In a short life, one ordinary repair is a large share.
    long_enough = max(watched.values(), default=0) / 2
    judged_already = outliers(hosts)
    in_trouble = {
        name: host
        for name, host in hosts.items()
        if (host.down_time or 0) > limit * host.up_time
        and (watched[name] >= long_enough or host.open_outages)
        and name not in judged_already
    }
    if len(hosts) < 2 or not in_trouble:
        return
    name = min(in_trouble, key=lambda each: hosts[each].availability or 0)
    reason = f"{name} was available {percent(hosts[name].availability or 0)} of the time"
    if hosts[name].open_outages:
        yield Finding("missed", f"{reason}, and is still down.")
    else:
        yield Finding("undecided", f"{reason}. Find the cause, and observe it for longer.")


def _observed_availability(evidence: Evidence) -> Iterator[Finding]:
    observed = evidence.observed
    requirement = evidence.requirement
    available = observed.availability
    if available is None or not observed.down_time:
        return
    reason = (
        f"The observed availability is {percent_beside(available, requirement.availability)}: "
        f"{evidence.span(observed.down_time)} down and {evidence.span(observed.up_time)} up."
    )
    if not observed.repairs.any():
        reason += " Each repair is taken as the given MTTR."
    if available >= requirement.availability:
        yield Finding("met", reason)
        return
    reason += f" Required: {level(requirement.availability)}."
    excess = observed.down_time / requirement.allowed_ratio - observed.up_time
    is_clear = evidence.is_far_below(observed) or evidence.judge_part(observed).verdict == "missed"
    if is_clear and (observed.open_outages or not _has_improved(evidence)):
        yield evidence.unless_earlier_to_blame("missed", reason)
    else:
        remedy = f"It takes {evidence.span(excess)} more without a failure to make that up."
        yield evidence.unless_earlier_to_blame("undecided", reason, remedy)


def _has_improved(evidence: Evidence) -> bool:
    """Whether failures have thinned out so far that the requirement may be met by now."""
    growth = evidence.growth
    if not evidence.has_fewer_failures_now or growth.data.n < FEWEST_FOR_A_TREND:
        return False
    return evidence.requirement.judge(growth.answers.now.intensity) != "missed"


CHECKS: tuple[Check, ...] = (
    _running_release,
    _hosts_are_alike,
    _no_host_is_in_trouble,
    _observed_availability,
)
