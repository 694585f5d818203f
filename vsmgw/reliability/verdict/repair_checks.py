"""Checks of whether the mean repair time can be trusted."""

import math
from collections.abc import Iterator
from dataclasses import replace

from vsmgw.durations import SECONDS
from vsmgw.reliability import caveats
from vsmgw.reliability.repairs import mean_repair
from vsmgw.reliability.verdict.evidence import (
    Check,
    Evidence,
    Finding,
)
from vsmgw.report.wording import count

# An outage that no restart mends needs a person, and takes at least this long.
_LONG_REPAIR_S = 3600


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
    if 0 < bearable_share < unseen_share(len(repairs), requirement.confidence):
        needed = math.ceil(math.log(1 - requirement.confidence) / math.log1p(-bearable_share))
        yield Finding(
            "undecided",
            f"Only {count(len(repairs), 'quick repair')} could be seen. A rare one that takes an "
            "hour may have been missed, and would break the requirement. To rule that out takes "
            f"{needed:,} quick repairs in all, or --mttr.",
        )


def _repairs_keep_up(evidence: Evidence) -> Iterator[Finding]:
    """The mean of all repairs hides it if the latest are slow."""
    latest = caveats.latest_slow_repairs(evidence.data)
    if latest is None:
        return
    mttr = mean_repair(latest, evidence.requirement.confidence)
    requirement = replace(evidence.requirement, mttr=mttr)
    now = evidence.growth.answers.now.intensity
    if requirement.judge(now) != "met":
        reason = f"{caveats.slower_repairs(evidence.data)} That gives {requirement.compare(now)}."
        yield evidence.unless_earlier_to_blame(requirement.judge(now), reason, "Find the cause.")


def unseen_share(repairs: int, confidence: float) -> float:
    """The share of all repairs that may be longer than the longest of so many."""
    return float(1 - (1 - confidence) ** (1 / repairs))


CHECKS: tuple[Check, ...] = (_enough_repairs, _repairs_keep_up)
