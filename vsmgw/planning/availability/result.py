"""All that was worked out about a block diagram, and its JSON."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from vsmgw.planning.availability.model.cuts import CutSets
from vsmgw.planning.availability.model.duplicates import Choice
from vsmgw.planning.availability.model.exact import Importance, Solution
from vsmgw.planning.availability.model.simulation import Measured, Simulated
from vsmgw.planning.availability.model.structure import Structure
from vsmgw.planning.availability.parts import Part
from vsmgw.planning.uncertainty import HOURS_A_YEAR, Uncertain


def listed(names: Sequence[str], most: int = 8) -> str:
    more = len(names) - most
    return ", ".join(names) if more <= 1 else f"{', '.join(names[:most])} and {more:,} more"


def yearly(share: Uncertain) -> Uncertain:
    draws = None if share.draws is None else share.draws * HOURS_A_YEAR
    return Uncertain(share.value * HOURS_A_YEAR, draws)


def _optional(key: str, figure: Uncertain | Measured | None) -> dict[str, Any]:
    if isinstance(figure, Uncertain):
        return figure.to_json(key)
    return {key: figure and figure.value, f"{key}_interval": figure and [figure.low, figure.high]}


class Result(NamedTuple):
    title: str
    file: str
    structure: Structure
    parts: list[Part]
    solution: Solution
    cuts: CutSets
    observed: float | None
    target: float | None
    choice: Choice | None
    simulated: Simulated | None

    def names(self, parts: Sequence[int]) -> list[str]:
        return [self.parts[part].name for part in parts]

    def ranked(self) -> list[tuple[Part, Importance]]:
        """By what a duplicate gains. Of equals, the cheaper comes first, then the earlier."""
        pairs = zip(self.parts, self.solution.importance, strict=True)
        return sorted(pairs, key=lambda each: (-float(f"{each[1].gain.value:.9e}"), each[0].cost))

    def duplicate_first(self) -> tuple[Part, Importance] | None:
        first = self.ranked()[0]
        return first if first[1].gain.value > 0 else None

    def to_json(self) -> dict[str, Any]:
        solution, cuts, first = self.solution, self.cuts, self.duplicate_first()
        return {
            "title": self.title,
            **solution.availability.to_json("availability"),
            **solution.unavailability.to_json("unavailability"),
            **yearly(solution.unavailability).to_json("downtime_h_per_year"),
            **_optional("mttf_h", solution.mttf_h),
            **_optional("mttr_h", solution.mttr_h),
            "observed": self.observed,
            "components": {
                part.name: part.availability.to_json("availability")
                | (part.rates.to_json() if part.rates else {"origin": part.origin})
                | {"cost": part.cost}
                for part in self.parts
            },
            "importance": {
                part.name: each.birnbaum.to_json("birnbaum")
                | each.criticality.to_json("criticality")
                | yearly(each.gain).to_json("duplicate_saves_h_per_year")
                for part, each in self.ranked()
            },
            "duplicate_first": first and first[0].name,
            "target": self.target,
            "duplicates": self.choice and self._choice(self.choice),
            "single_points_of_failure": self.structure.single_points(),
            "cut_set_count": cuts.total,
            "cut_sets_complete": cuts.total == len(cuts.likeliest),
            "cut_sets": [self.names(parts) for parts, _ in cuts.likeliest],
            "cut_set_probabilities": [chance for _, chance in cuts.likeliest],
            "monte_carlo": self.simulated and _simulated(self.simulated),
        }

    def _choice(self, choice: Choice) -> dict[str, Any]:
        return {
            "parts": self.names(choice.parts),
            "cost": choice.cost,
            "availability": 1 - choice.unavailability,
            "downtime_h_per_year": choice.unavailability * HOURS_A_YEAR,
            "reached": choice.reached,
            "exact": choice.exact,
        }


def _simulated(found: Simulated) -> dict[str, Any]:
    return {
        "runs": found.runs,
        "mission_h": found.mission_h,
        **_optional("availability", found.availability),
        **_optional("mission_availability", found.mission_availability),
        **_optional("reliability", found.reliability),
        **_optional("time_to_first_failure_h", found.first_failure_h),
    }
