"""Works out all that is reported of a block diagram."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vsmgw.planning.availability.model import exact
from vsmgw.planning.availability.model.cuts import CutSets, cut_sets
from vsmgw.planning.availability.model.duplicates import Duplicates, cheapest
from vsmgw.planning.availability.model.exact import DiagramSolution, Importance
from vsmgw.planning.availability.model.modules import decompose
from vsmgw.planning.availability.model.simulation import SimulationResult, Simulator
from vsmgw.planning.availability.schema import DiagramPlan, read_plan
from vsmgw.planning.availability.schema.parts import DiagramPart
from vsmgw.planning.availability.schema.tables import check_share
from vsmgw.planning.files import check_hours, errors_about
from vsmgw.planning.sources import Sources
from vsmgw.planning.uncertainty import DRAWS, HOURS_A_YEAR
from vsmgw.planning.verdict import judge
from vsmgw.reliability.answers import Verdict
from vsmgw.report.wording import listed

CUT_SETS = 200
_FEW_OUTAGES = 30


class RankedPart(NamedTuple):
    part: DiagramPart
    importance: Importance


class AvailabilityResult(NamedTuple):
    """A solved diagram. It has `duplicates` with a target, and `simulation` on request."""

    plan: DiagramPlan
    solution: DiagramSolution
    cuts: CutSets
    target: float | None
    duplicates: Duplicates | None
    simulation: SimulationResult | None

    @property
    def caveats(self) -> list[str]:
        found = (text for part in self.plan.parts if part.rates for text in part.rates.caveats)
        return list(dict.fromkeys(found))

    @property
    def verdict(self) -> Verdict | None:
        """Whether the diagram as it stands meets the target, if it has one."""
        if self.target is None or self.duplicates is None:
            return None
        availability = self.solution.availability
        if availability.interval is None and not self.caveats:
            # The search allows for rounding, and the verdict must agree with it.
            return "met" if self.duplicates.reached and not self.duplicates.parts else "missed"
        return judge(availability, self.target, self.caveats)

    def names(self, parts: Sequence[int]) -> list[str]:
        return [self.plan.parts[part].name for part in parts]

    def ranked(self) -> list[RankedPart]:
        """By what a duplicate gains. Of equals, the cheaper comes first, then the earlier."""

        def rank(each: RankedPart) -> tuple[float, float]:
            # Rounded, so that rounding errors do not set equal parts apart.
            gain = float(f"{each.importance.gain.value:.9e}")
            return -gain, each.part.cost

        return sorted(map(RankedPart, self.plan.parts, self.solution.importance), key=rank)

    def duplicate_first(self) -> RankedPart | None:
        first = self.ranked()[0]
        return first if first.importance.gain.value > 0 else None


def solve(
    path: Path,
    sources: Sources,
    *,
    target: float | None = None,
    runs: int | None = None,
    mission_h: float | None = None,
    listed_cuts: int = CUT_SETS,
) -> AvailabilityResult:
    """`runs` asks for a simulation. `target` and `mission_h` win over the file's."""
    if target is not None:
        check_share(target, "--target")
    if mission_h is not None:
        check_hours(mission_h, "--mission")
    plan = read_plan(path, sources)
    parts = plan.parts
    down = [part.down.value for part in parts]

    if ageing := [p.name for p in parts if p.rates and p.rates.ageing and p.rates.ageing.rises]:
        sources.note(
            f"Failures come with age in {listed(ageing)}. Copies that start together may fail "
            "together, which the diagram leaves out. `vsmgw plan service` finds when to restart."
        )

    sources.progress("Solving the diagram")
    with errors_about(path):
        modules = decompose(plan.structure)
        cuts = cut_sets(modules, down, listed_cuts)
    failures_per_h = [part.rates.failures_per_h for part in parts if part.rates]
    all_timed = len(failures_per_h) == len(parts)
    solution = exact.solve(
        modules, [part.down for part in parts], failures_per_h if all_timed else None
    )
    if 0 < solution.draws < DRAWS:
        sources.note(f"The diagram is large, so its intervals rest on {solution.draws} draws.")

    if target is None:
        target = plan.target
    duplicates = None
    if target is not None:
        sources.progress("Looking for the cheapest duplicates")
        duplicates = cheapest(modules, down, [part.cost for part in parts], target)

    simulation = None
    if runs:
        simulation = _simulate(plan, sources, runs, mission_h or plan.mission_h or HOURS_A_YEAR)
    return AvailabilityResult(plan, solution, cuts, target, duplicates, simulation)


def _simulate(plan: DiagramPlan, sources: Sources, runs: int, hours: float) -> SimulationResult:
    random = np.random.default_rng(sources.seed)
    behaviours = [part.behaviour for part in plan.parts]
    found = Simulator(plan.structure, behaviours, random, sources.progress).simulate(runs, hours)
    if found.runs < runs:
        sources.note(f"The simulation stopped at {found.runs:,} runs. A shorter mission gets more.")
    if found.runs_with_outage < _FEW_OUTAGES:
        sources.note(
            f"Only {found.runs_with_outage} of {found.runs:,} runs saw an outage, so the simulated "
            "availability is rough. Go by the exact one."
        )
    if untimed := [part.name for part in plan.parts if not part.rates]:
        sources.note(
            f"Parts without times ({listed(untimed)}) are up or down for a whole run, so the "
            "chance of no outage comes out too high. Give them an mttr_h."
        )
    if any(part.down.draws is not None for part in plan.parts):
        sources.note("The simulation's intervals leave out the uncertainty of the parts' rates.")
    return found
