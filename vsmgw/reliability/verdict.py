"""One verdict from several checks: met, missed or undecided.

A model can be right about the wrong thing: it averages over hosts and releases, knows nothing of
an outage that has not ended, and cannot tell lost data from a restart. So each check
looks at the record from one side, and gives findings. The verdict is the worst of them. A finding
that is undecided says what would decide it.

A check of the whole record may only say "missed" of the system as it runs now. If an earlier
release or an early stretch is to blame, it says "undecided".
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from vsmgw.durations import SECONDS
from vsmgw.reliability import caveats
from vsmgw.reliability.demonstration import demonstration_time
from vsmgw.reliability.evidence import LONGER_TEST, Evidence, Finding
from vsmgw.reliability.observed import outliers
from vsmgw.reliability.releases import running_part
from vsmgw.reliability.repairs import mean_repair, slowed
from vsmgw.reliability.requirement import worst
from vsmgw.report.wording import count, level, percent, percent_beside, rounded

# With fewer failures, a trend earns no credit: the plain average has to pass.
_FEWEST_FOR_A_TREND = 10
# A host with so many times the down-time allowed is in trouble, however large the fleet.
_HOST_IN_TROUBLE = 5
# But not with less than this for each unit of up-time: one repair can break a strict requirement.
_LEAST_TROUBLE = 0.1
# A model that fits badly is still believed if the requirement holds at so many times its rate.
_MARGIN_FOR_MISFIT = 10
# An outage that no restart mends needs a person, and takes at least this long.
_LONG_REPAIR_S = 3600
# The reader is told if more than this share of all repairs may be longer than any seen.
_UNSEEN_SHARE = 0.05


def findings(evidence: Evidence) -> list[Finding]:
    found = [finding for check in _RECORD_CHECKS for finding in check(evidence)]
    if evidence.requirement.allowed_rate is None:
        return [*found, _nothing_to_judge(evidence)]
    judged = [finding for check in _REQUIREMENT_CHECKS for finding in check(evidence)]
    if caveats.injected(evidence.data):
        # No longer test of this kind would decide anything, so none is proposed.
        judged = [finding for finding in judged if finding.verdict == "missed"]
    return found + judged


def warnings_for(evidence: Evidence) -> Iterator[str]:
    """What a reader should know, though it does not change the verdict."""
    data = evidence.data
    requirement = evidence.requirement
    if together := caveats.common_causes(data):
        yield together
        if requirement.is_mttr_fixed or requirement.target_intensity:
            yield (
                f"A failure takes down {rounded(requirement.hosts_per_failure)} hosts on average. "
                "A given MTTR or target MTTF is that of one host, and is multiplied by that."
            )
    is_one_release = len(evidence.releases) == 1 and not caveats.injected(data)
    if is_one_release and evidence.has_fewer_failures_now:
        yield (
            "Failures became rarer within one release. If nothing was fixed, that growth has no "
            "cause: it may be chance or a change in load, and need not last."
        )
    if requirement.mttr and not requirement.is_mttr_fixed:
        share = _unseen_share(len(data.repairs), requirement.confidence)
        if share > _UNSEEN_SHARE:
            yield (
                f"The true MTTR cannot be known from {count(len(data.repairs), 'repair')}. Up to "
                f"{100 * share:.2g} % of repairs may be longer than any seen, and the intervals "
                "cannot allow for those."
            )


def _unseen_share(repairs: int, confidence: float) -> float:
    """The share of all repairs that may be longer than the longest of so many."""
    return float(1 - (1 - confidence) ** (1 / repairs))


def _nothing_to_judge(evidence: Evidence) -> Finding:
    requirement = evidence.requirement
    reason = "No repair time is known, so there is no availability to judge."
    highest = evidence.growth.answers.now.intensity.high
    if highest and len(evidence.releases) <= 1:
        longest = evidence.span(requirement.allowed_ratio / highest)
        reason += f" {level(requirement.availability)} allows repairs of up to {longest}."
    column = "" if evidence.data.components else ", a column of repair times"
    return Finding("undecided", f"{reason} Give --mttr{column} or --target-mttf.")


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
    if not evidence.has_fewer_failures_now or growth.data.n < _FEWEST_FOR_A_TREND:
        return False
    return evidence.requirement.judge(growth.answers.now.intensity) != "missed"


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


def _model(evidence: Evidence) -> Iterator[Finding]:
    growth = evidence.growth
    requirement = evidence.requirement
    now = growth.answers.now.intensity
    verdict = requirement.judge(now)
    whose = "the model gives" if evidence.data.n else "a run without failures shows"
    if len(evidence.releases) > 1:
        whose = "the model of all releases gives"
    reason = f"For now, {whose} {requirement.compare(now)}."
    if verdict == "undecided" and _has_risen_past(evidence):
        verdict = "missed"
        reason += " Failures are still becoming more frequent."
    is_flat = growth.trend.verdict == "none"
    remedy = evidence.more_testing(evidence.observed) if is_flat else LONGER_TEST
    yield evidence.unless_earlier_to_blame(verdict, reason, remedy)
    if verdict != "met":
        return

    later = growth.answers.later
    if growth.trend.verdict == "worsening" and requirement.judge(later.intensity) != "met":
        yield Finding(
            "undecided",
            f"Failures are becoming more frequent. At {evidence.span(later.time)} the model gives "
            f"{requirement.compare(later.intensity)}. Find the cause of the rise.",
        )
    if (
        growth.misfit
        and requirement.judge(now.map(lambda rate: _MARGIN_FOR_MISFIT * rate)) != "met"
    ):
        yield evidence.unless_earlier_to_blame("undecided", growth.misfit, LONGER_TEST)


def _has_risen_past(evidence: Evidence) -> bool:
    """Whether a rising rate misses by the leading model's own interval. Waiting will not help."""
    growth = evidence.growth
    if growth.trend.verdict != "worsening" or growth.data.n < _FEWEST_FOR_A_TREND:
        return False
    now = growth.answers.fit.estimate(lambda curve: curve.intensity(growth.data.end))
    return evidence.requirement.judge(now) == "missed"


def _enough_failures(evidence: Evidence) -> Iterator[Finding]:
    """A model can promise more than a test of this length is able to show."""
    observed = evidence.observed
    requirement = evidence.requirement
    if requirement.judge(evidence.growth.answers.now.intensity) != "met":
        return
    without_failures = replace(observed, failures=0)
    if requirement.time_still_needed(without_failures):
        reason = (
            "The time observed would be too short to show the requirement even without failures."
        )
        yield Finding("undecided", f"{reason} {evidence.more_testing(without_failures)}")
    elif not _was_reached_lately(evidence):
        reason = (
            "The rate that the model promises has not been observed for long enough to show it."
        )
        yield evidence.unless_earlier_to_blame("undecided", reason, LONGER_TEST)
    elif observed.failures < _FEWEST_FOR_A_TREND:
        average = observed.rate(requirement.confidence)
        if requirement.judge(average) != "met":
            reason = (
                f"{count(observed.failures, 'failure')} cannot show a trend, and the plain average "
                f"gives {requirement.compare(average)}."
            )
            yield evidence.unless_earlier_to_blame(
                "undecided", reason, evidence.more_testing(observed)
            )


def _was_reached_lately(evidence: Evidence) -> bool:
    """Whether the average rate passes over some last stretch that is long enough to matter."""
    data = evidence.data
    allowed = evidence.requirement.allowed_rate
    assert allowed
    shortest = demonstration_time(allowed, evidence.requirement.confidence)
    starts = np.append(0.0, data.times)
    failures_since = data.n - np.append(0.0, data.cumulative)
    lengths = data.end - starts
    return bool(np.any((lengths >= shortest) & (failures_since <= allowed * lengths)))


def _enough_repairs(evidence: Evidence) -> Iterator[Finding]:
    """Quick restarts say nothing of the rare outage that needs a person."""
    requirement = evidence.requirement
    repairs = evidence.data.repairs
    now = evidence.growth.answers.now.intensity
    if requirement.is_mttr_fixed or not requirement.mttr or not requirement.unit or not now.high:
        return
    if requirement.judge(now) != "met":
        return
    long_repair = _LONG_REPAIR_S / SECONDS[requirement.unit]
    mean = float(repairs.mean())
    if repairs.max() >= long_repair:
        return
    bearable_share = (requirement.allowed_ratio / now.high - mean) / (long_repair - mean)
    if 0 < bearable_share < _unseen_share(len(repairs), requirement.confidence):
        needed = math.ceil(math.log(1 - requirement.confidence) / math.log1p(-bearable_share))
        yield Finding(
            "undecided",
            f"Only {count(len(repairs), 'quick repair')} could be seen. A rare one that takes an "
            "hour may have been missed, and would break the requirement. To rule that out takes "
            f"{needed:,} quick repairs in all, or --mttr.",
        )


def _repairs_keep_up(evidence: Evidence) -> Iterator[Finding]:
    """The mean of all repairs hides it if the latest are slow."""
    latest = slowed(evidence.data.repairs)
    if latest is None:
        return
    mttr = mean_repair(latest, evidence.requirement.confidence)
    requirement = replace(evidence.requirement, mttr=mttr)
    now = evidence.growth.answers.now.intensity
    if requirement.judge(now) != "met":
        reason = f"{caveats.slower_repairs(evidence.data)} That gives {requirement.compare(now)}."
        yield evidence.unless_earlier_to_blame(requirement.judge(now), reason, "Find the cause.")


Check = Callable[[Evidence], Iterator[Finding]]

_RECORD_CHECKS: tuple[Check, ...] = (
    _data_is_whole,
    _every_component_came_up,
    _failures_are_real,
    _outages_are_over,
)
_REQUIREMENT_CHECKS: tuple[Check, ...] = (
    _running_release,
    _hosts_are_alike,
    _no_host_is_in_trouble,
    _observed_availability,
    _model,
    _enough_failures,
    _enough_repairs,
    _repairs_keep_up,
)
