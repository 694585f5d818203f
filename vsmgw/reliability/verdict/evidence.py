"""What the checks of a verdict look at, and the judgements that several of them share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from vsmgw.reliability.answers import Verdict
from vsmgw.reliability.data import FailureData
from vsmgw.reliability.growth import Growth
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.observed import Observed
from vsmgw.reliability.releases import Release
from vsmgw.reliability.verdict.requirement import Requirement, worst
from vsmgw.report.wording import count, percent, span

# Down-time of so many times the allowance is a miss, however few outages made it.
_CLEAR_MISS = 2
# With fewer failures, a trend earns no credit: the plain average has to pass.
FEWEST_FOR_A_TREND = 10
LONGER_TEST = "A longer test would decide it."


class Finding(NamedTuple):
    """What one check says, with its reason in plain words."""

    verdict: Verdict
    reason: str


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the checks look at."""

    growth: Growth
    requirement: Requirement
    observed: Observed
    releases: tuple[Release, ...]
    # On the releases that are running.
    hosts: dict[str, Observed]

    @property
    def data(self) -> FailureData:
        return self.growth.data

    @property
    def running(self) -> list[Release]:
        return [release for release in self.releases if release.is_running]

    @property
    def has_fewer_failures_now(self) -> bool:
        """Whether the rate has fallen, gradually or in a step."""
        step = self.growth.change_point
        if step:
            return step.rate_after < step.rate_before
        return self.growth.trend.verdict == "growth"

    def judge_part(self, part: Observed) -> Finding:
        """By the average rate of a host or a release. The reason is half a sentence."""
        requirement = self.requirement.for_part(part)
        rate = part.rate(requirement.confidence)
        had = f"had {count(part.failures, 'failure')} in {self.span(part.up_time)}"
        if part.open_outages and self.is_far_below(part):
            available = percent(part.availability or 0)
            return Finding("missed", f"{had}, and was available {available} of the time")
        return Finding(requirement.judge(rate), f"{had}: {requirement.compare(rate)}")

    def is_far_below(self, part: Observed) -> bool:
        """Whether its availability misses by so much that no interval is needed."""
        allowance = self.requirement.allowed_ratio * part.up_time
        return (part.down_time or 0) > _CLEAR_MISS * allowance

    def unless_earlier_to_blame(self, verdict: Verdict, reason: str, remedy: str = "") -> Finding:
        """A finding about the whole record, which an earlier release may have caused."""
        has_earlier = len(self.running) < len(self.releases)
        own = worst(self.judge_part(release.observed).verdict for release in self.running)
        if verdict != "met" and has_earlier and own != "missed":
            return Finding("undecided", f"{reason} {self.how_to_leave_out_earlier()}")
        return Finding(verdict, f"{reason} {remedy}" if verdict == "undecided" else reason)

    def how_to_leave_out_earlier(self) -> str:
        flags = " ".join(f"--version {release.version}" for release in self.running)
        return f"That includes earlier releases: {flags} leaves them out."

    def more_testing(self, part: Observed) -> str:
        requirement = self.requirement.for_part(part)
        needed = requirement.time_still_needed(part)
        if needed is None:
            return LONGER_TEST
        advice = f"About {self.span(needed)} more without a failure would show that it is met."
        if requirement.mttr:
            if_known = replace(requirement, mttr=Estimate(requirement.mttr.value))
            if if_known.time_still_needed(part) is None:
                advice += " The doubt is in the repair time, so --mttr may settle it at once."
        return advice

    def span(self, time: float) -> str:
        return span(float(f"{time:.3g}"), self.data.unit)


Check = Callable[[Evidence], Iterator[Finding]]
