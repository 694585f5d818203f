"""One verdict from several checks: met, missed or undecided.

A model can be right about the wrong thing: it averages over hosts and releases, knows nothing of
an outage that has not ended, and cannot tell lost data from a restart. So each check
looks at the record from one side, and gives findings. The verdict is the worst of them. A finding
that is undecided says what would decide it.

A check of the whole record may only say "missed" of the system as it runs now. If an earlier
release or an early stretch is to blame, it says "undecided".
"""

from collections.abc import Iterator

from vsmgw.reliability import caveats
from vsmgw.reliability.verdict import model_checks, observed_checks, record_checks, repair_checks
from vsmgw.reliability.verdict.evidence import Evidence, Finding
from vsmgw.report.wording import count, level, rounded

# The reader is told if more than this share of all repairs may be longer than any seen.
_UNSEEN_SHARE = 0.05
_REQUIREMENT_CHECKS = (*observed_checks.CHECKS, *model_checks.CHECKS, *repair_checks.CHECKS)


def findings(evidence: Evidence) -> list[Finding]:
    found = [finding for check in record_checks.CHECKS for finding in check(evidence)]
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
    yield from data.warnings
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
        share = repair_checks.unseen_share(len(data.repairs), requirement.confidence)
        if share > _UNSEEN_SHARE:
            yield (
                f"The true MTTR cannot be known from {count(len(data.repairs), 'repair')}. Up to "
                f"{100 * share:.2g} % of repairs may be longer than any seen, and the intervals "
                "cannot allow for those."
            )


def _nothing_to_judge(evidence: Evidence) -> Finding:
    requirement = evidence.requirement
    reason = "No repair time is known, so there is no availability to judge."
    highest = evidence.growth.answers.now.intensity.high
    if highest and len(evidence.releases) <= 1:
        longest = evidence.span(requirement.allowed_ratio / highest)
        reason += f" {level(requirement.availability)} allows repairs of up to {longest}."
    column = "" if evidence.data.components else ", a column of repair times"
    return Finding("undecided", f"{reason} Give --mttr{column} or --target-mttf.")
