"""What a system must reach, and whether a rate and a repair time reach it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from vsmgw.reliability.answers import Answers, Question, Verdict, at_least, availability
from vsmgw.reliability.demonstration import demonstration_time
from vsmgw.reliability.intervals import Estimate
from vsmgw.reliability.observed import Observed
from vsmgw.reliability.repairs import mean_repair
from vsmgw.reliability.wording import ranged
from vsmgw.report.wording import level, percent, rounded, span


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    order: tuple[Verdict, ...] = ("met", "undecided", "missed")
    return max(verdicts, key=order.index, default="undecided")


@dataclass(frozen=True)
class Requirement:
    """An availability, if a repair time is known, and a target rate, if one was asked for."""

    availability: float
    mttr: Estimate | None
    # The MTTR was given or borrowed, so no part of the record has one of its own.
    is_mttr_fixed: bool
    target_intensity: float | None
    confidence: float
    unit: str
    # A fixed MTTR and the target are scaled for failures that take down so many hosts each.
    hosts_per_failure: float = 1.0

    @classmethod
    def of(cls, question: Question, answers: Answers, unit: str) -> "Requirement":
        return cls(
            availability=question.requirement,
            mttr=answers.mttr,
            is_mttr_fixed=question.mttr is not None,
            target_intensity=question.target_intensity,
            confidence=answers.fit.confidence,
            unit=unit,
        )

    @property
    def mean_repair(self) -> float | None:
        """Of one host."""
        return self.mttr.value / self.hosts_per_failure if self.mttr and self.mttr.value else None

    @property
    def allowed_ratio(self) -> float:
        """The down-time allowed for each unit of up-time."""
        return 1 / self.availability - 1

    @property
    def allowed_rate(self) -> float | None:
        """The highest rate that passes, were repairs as slow as their interval allows."""
        rates = [self.target_intensity] if self.target_intensity else []
        if self.mttr and (slowest := self.mttr.high or self.mttr.value):
            rates.append(self.allowed_ratio / slowest)
        return min(rates, default=None)

    def for_part(self, part: Observed) -> "Requirement":
        """With the repair times and the common causes of one host or release."""
        scale = part.hosts_per_failure / self.hosts_per_failure
        own = None if self.is_mttr_fixed else mean_repair(part.repairs, self.confidence)
        shared = self.mttr and self.mttr.map(lambda time: time * scale)
        return replace(
            self,
            mttr=own or shared,
            target_intensity=self.target_intensity and self.target_intensity / scale,
            hosts_per_failure=part.hosts_per_failure,
        )

    def judge(self, rate: Estimate) -> Verdict:
        """Met or missed only if the whole interval says so."""
        verdicts = []
        if self.mttr:
            verdicts.append(at_least(availability(rate, self.mttr), self.availability))
        if self.target_intensity:
            verdicts.append(at_least(rate.map(np.reciprocal), 1 / self.target_intensity))
        return worst(verdicts)

    def compare(self, rate: Estimate) -> str:
        """As in "an MTTF of 8 (4 to 20) h and an availability of 94 %, where 98 % is required"."""
        mttf = ranged(rate.map(np.reciprocal), rounded)
        found = f"an MTTF of {mttf} {self.unit or 'time units'}"
        if self.mttr:
            found += f" and an availability of {ranged(availability(rate, self.mttr), percent)}"
        if not self.target_intensity:
            return f"{found}, where {level(self.availability)} is required"
        return f"{found}, against the required {self.describe()}"

    def describe(self) -> str:
        parts = []
        if self.target_intensity:
            parts.append(f"MTTF of {span(1 / self.target_intensity, self.unit)}")
        if self.mttr or not parts:
            parts.append(f"availability of {level(self.availability)}")
        return " and ".join(parts)

    def time_still_needed(self, observed: Observed) -> float | None:
        """The further up-time without a failure after which the average rate passes."""
        allowed = self.allowed_rate
        if not allowed:
            return None
        # With a failure the interval is two-sided, so its upper end is the stricter.
        confidence = (1 + self.confidence) / 2 if observed.failures else self.confidence
        needed = demonstration_time(allowed, confidence, observed.failures) - observed.up_time
        return needed if needed > 0 else None
