"""One verdict from several checks: met, missed or undecided.

A model can be right about the wrong thing: it averages over hosts and releases, knows nothing of
an outage that has not ended, and cannot tell lost data from a restart. So each check
looks at the record from one side, and gives findings. The verdict is the worst of them. A finding
that is undecided says what would decide it.

A check of the whole record may only say "missed" of the system as it runs now. If an earlier
release or an early stretch is to blame, it says "undecided".
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from vsmgw.durations import SECONDS
from vsmgw.reliability import caveats
from vsmgw.reliability.evidence import LONGER_TEST, Evidence, Finding
from vsmgw.reliability.observed import outliers
from vsmgw.reliability.requirement import worst
from vsmgw.report.wording import count, level, percent, percent_beside

# With fewer failures, a trend earns no credit: the plain average has to pass.
_FEWEST_FOR_A_TREND = 10
# One host with so many times the allowance is in trouble, however large the fleet.
_HOST_IN_TROUBLE = 5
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


def doubts(evidence: Evidence) -> Iterator[str]:
    """What a reader should know, though it does not change the verdict."""
    data = evidence.data
    requirement = evidence.requirement
    if together := caveats.common_causes(data):
        yield together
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
    return Finding("undecided", f"{reason} Give --mttr, --repairs or --target-mttf.")


def _data_is_whole(evidence: Evidence) -> Iterator[Finding]:
    reason = caveats.data_harmed(evidence.data)
    if reason is None:
        return
    running = {release.version for release in evidence.running}
    if not running or any(outage.version in running for outage in evidence.data.harm):
        yield Finding("missed", reason)
    else:
        yield Finding("undecided", f"{reason} {evidence.how_to_leave_out_earlier()}")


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
        yield evidence.of_the_whole("missed", reason)
    else:
        remedy = f"It takes {evidence.span(excess)} more without a failure to make that up."
        yield evidence.of_the_whole("undecided", reason, remedy)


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
    all_down_time = sum(host.down_time or 0 for host in hosts.values())
    limit = _HOST_IN_TROUBLE * evidence.requirement.allowed_ratio
    for name, host in hosts.items():
        down_time = host.down_time or 0
        has_most = len(hosts) > 1 and down_time > all_down_time / 2
        if has_most and down_time > limit * host.up_time and name not in outliers(hosts):
            reason = f"{name} was available {percent(host.availability or 0)} of the time"
            if host.open_outages:
                yield Finding("missed", f"{reason}, and is still down.")
            else:
                remedy = "Find the cause, and observe it for longer."
                yield Finding("undecided", f"{reason}. {remedy}")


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
    yield evidence.of_the_whole(verdict, reason, remedy)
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
        yield evidence.of_the_whole("undecided", growth.misfit, LONGER_TEST)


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
    elif observed.failures < _FEWEST_FOR_A_TREND:
        average = observed.rate(requirement.confidence)
        if requirement.judge(average) != "met":
            reason = (
                f"{count(observed.failures, 'failure')} cannot show a trend, and the plain average "
                f"gives {requirement.compare(average)}."
            )
            yield evidence.of_the_whole("undecided", reason, evidence.more_testing(observed))


def _enough_repairs(evidence: Evidence) -> Iterator[Finding]:
    """Quick restarts say nothing of the rare outage that needs a person."""
    requirement = evidence.requirement
    repairs = evidence.data.repairs
    now = evidence.growth.answers.now.intensity
    if requirement.is_mttr_fixed or not requirement.mttr or not requirement.unit or not now.high:
        return
    if requirement.judge(now) != "met":
        return
    share = _unseen_share(len(repairs), requirement.confidence)
    long_repair = _LONG_REPAIR_S / SECONDS[requirement.unit]
    mttr = (1 - share) * float(repairs.mean()) + share * long_repair
    if repairs.max() < long_repair and now.high * mttr > requirement.allowed_ratio:
        yield Finding(
            "undecided",
            f"Only {count(len(repairs), 'quick repair')} could be seen. A rare one that takes an "
            "hour may have been missed, and would break the requirement. Observe for longer, or "
            "give --mttr.",
        )


Check = Callable[[Evidence], Iterator[Finding]]

_RECORD_CHECKS: tuple[Check, ...] = (_data_is_whole, _failures_are_real, _outages_are_over)
_REQUIREMENT_CHECKS: tuple[Check, ...] = (
    _running_release,
    _hosts_are_alike,
    _no_host_is_in_trouble,
    _observed_availability,
    _model,
    _enough_failures,
    _enough_repairs,
)
