"""Checks of the models' rate for now, and of whether the record is long enough to back it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vsmgw.reliability.demonstration import demonstration_time
from vsmgw.reliability.verdict.evidence import (
    FEWEST_FOR_A_TREND,
    LONGER_TEST,
    Check,
    Evidence,
    Finding,
)
from vsmgw.report.wording import count

# A model that fits badly is still believed if the requirement holds at so many times its rate.
_MARGIN_FOR_MISFIT = 10


def _rate_now(evidence: Evidence) -> Iterator[Finding]:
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
    if _is_rising(evidence) and requirement.judge(later.intensity) != "met":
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


def _is_rising(evidence: Evidence) -> bool:
    return evidence.growth.trend.verdict == "worsening" and evidence.data.n >= FEWEST_FOR_A_TREND


def _has_risen_past(evidence: Evidence) -> bool:
    """Whether a rising rate misses by the leading model's own interval. Waiting will not help."""
    growth = evidence.growth
    if not _is_rising(evidence):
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
    elif observed.failures < FEWEST_FOR_A_TREND:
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


CHECKS: tuple[Check, ...] = (_rate_now, _enough_failures)
