"""Solves each section that a plan has, and joins their results."""

from pathlib import Path
from typing import Any

from vsmgw.analysis.wording import count
from vsmgw.errors import InputError
from vsmgw.planning.capacity.costs import Costs
from vsmgw.planning.capacity.latency import Latency
from vsmgw.planning.capacity.placement import Placement
from vsmgw.planning.capacity.reading import read_plan
from vsmgw.planning.capacity.schema import Plan
from vsmgw.planning.capacity.sites import Sites
from vsmgw.planning.capacity.survival import Survival
from vsmgw.planning.sources import Sources
from vsmgw.report.sheet import Sheet


class Outcome:
    def __init__(self, plan: Plan, title: str, sources: Sources) -> None:
        self.title, self.placement = title, Placement(plan, sources)
        servers = self.placement.layout.servers
        # The quick sections first, so that a mistake in one is not reported after a wait.
        latency = Latency(plan.latency, self.placement) if plan.latency else None
        costs = Costs(plan.cost, plan, servers, sources) if plan.cost else None
        sites = Sites(plan.sites, servers) if plan.sites else None
        self.survival = Survival(self.placement, sources)
        self.sections: list[Placement | Survival | Latency | Sites | Costs] = [
            each for each in (self.placement, self.survival, latency, sites, costs) if each
        ]

    def to_json(self) -> dict[str, Any]:
        found: dict[str, Any] = {"title": self.title}
        for section in self.sections:
            found |= section.to_json()
        return found

    def sheet(self) -> Sheet:
        town, servers, survival = self.placement.town, self.placement.layout.servers, self.survival
        size = f"{count(town.households, 'household')} in "
        sheet = Sheet(self.title, size + count(town.neighbourhoods, "neighbourhood"))
        spare = servers - survival.no_household
        sheet.verdict(survival.phases_in_words(), spare >= survival.asked.survive)
        sheet.tiles(
            [
                ("Servers", f"{servers:,}"),
                ("May fail with no loss", f"{servers - survival.nothing:,}"),
                ("May fail with no household lost", f"{spare:,}"),
            ]
        )
        for section in self.sections:
            section.write(sheet)
        return sheet


def solve(path: Path, sources: Sources) -> Outcome:
    plan = read_plan(path)
    try:
        return Outcome(plan, plan.title or f"Capacity: {path.stem}", sources)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
