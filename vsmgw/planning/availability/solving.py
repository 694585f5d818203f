"""Reads a block diagram's file and works out all that is reported of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vsmgw.errors import InputError
from vsmgw.planning.availability.model import exact
from vsmgw.planning.availability.model.cuts import cut_sets
from vsmgw.planning.availability.model.duplicates import cheapest
from vsmgw.planning.availability.model.modules import decompose
from vsmgw.planning.availability.model.parser import parse
from vsmgw.planning.availability.model.simulation import Simulated, Simulator
from vsmgw.planning.availability.model.structure import Structure
from vsmgw.planning.availability.parts import Part, frequency, read_part
from vsmgw.planning.availability.result import Result, listed
from vsmgw.planning.availability.schema import Component, File, check_share
from vsmgw.planning.availability.writing import write_sheet
from vsmgw.planning.sources import VERSION, Sources, check_hours
from vsmgw.planning.uncertainty import DRAWS, HOURS_A_YEAR, Rates
from vsmgw.report.sheet import Sheet
from vsmgw.tomlfile import convert, read_toml

CUT_SETS = 200
_FEW_OUTAGES = 30


@dataclass(frozen=True)
class Outcome:
    result: Result

    def to_json(self) -> dict[str, Any]:
        return self.result.to_json()

    def sheet(self) -> Sheet:
        return write_sheet(self.result)


def _read(file: File, sources: Sources) -> tuple[Structure, list[Part]]:
    for key in ("target", "observed"):
        if (value := getattr(file, key)) is not None:
            check_share(value, key)
    if file.mission_h is not None:
        check_hours(file.mission_h, "mission_h")
    components = {}
    for name, table in file.components.items():
        if name in File.__struct_fields__ and not isinstance(table, dict):
            raise InputError(f"{name} belongs at the top of the file, above [components]")
        if not isinstance(table, dict):
            raise InputError(f"{name}: expected a table, such as {{ availability = 0.999 }}")
        components[name] = convert(table, name, Component)
    structure = parse(file.structure, components, file.blocks)
    if unused := [name for name in components if name not in structure.parts]:
        sources.note(f"Not in the structure, and so left out: {listed(unused)}.")
    services: dict[str, Rates] = {}
    return structure, [read_part(n, components[n], sources, services) for n in structure.parts]


def _simulate(
    structure: Structure, parts: list[Part], sources: Sources, runs: int, hours: float
) -> Simulated:
    random = np.random.default_rng(sources.seed)
    behaviours = [part.behaviour for part in parts]
    found = Simulator(structure, behaviours, random, sources.progress).simulate(runs, hours)
    if found.runs < runs:
        sources.note(f"The simulation stopped at {found.runs:,} runs. A shorter mission gets more.")
    if found.runs_with_outage < _FEW_OUTAGES:
        sources.note(
            f"Only {found.runs_with_outage} of {found.runs:,} runs saw an outage, so the simulated "
            "availability is rough. Go by the exact one."
        )
    if untimed := [part.name for part in parts if not part.rates]:
        sources.note(
            f"Parts without times ({listed(untimed)}) are up or down for a whole run, so the "
            "chance of no outage comes out too high. Give them an mttr_h."
        )
    if any(part.down.draws is not None for part in parts):
        sources.note("The simulation's intervals leave out the uncertainty of the parts' rates.")
    return found


def solve(
    path: Path,
    sources: Sources,
    *,
    target: float | None = None,
    runs: int | None = None,
    mission_h: float | None = None,
    listed_cuts: int = CUT_SETS,
) -> Outcome:
    """`runs` asks for a simulation. `target` and `mission_h` win over the file's."""
    if target is not None:
        check_share(target, "--target")
    if mission_h is not None:
        check_hours(mission_h, "--mission")
    file = read_toml(path, File, VERSION)
    try:
        structure, parts = _read(file, sources)
        sources.progress("Solving the diagram")
        modules, down = decompose(structure), [part.down.value for part in parts]
        cuts = cut_sets(modules, down, listed_cuts)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    rates = [frequency(part.rates) for part in parts if part.rates]
    timed = len(rates) == len(parts)
    solution = exact.solve(modules, [part.down for part in parts], rates if timed else None)
    if 0 < solution.draws < DRAWS:
        sources.note(f"The diagram is large, so its intervals rest on {solution.draws} draws.")
    choice = simulated = None
    if (target := file.target if target is None else target) is not None:
        sources.progress("Looking for the cheapest duplicates")
        choice = cheapest(modules, down, [part.cost for part in parts], target)
    if runs:
        hours = mission_h or file.mission_h or HOURS_A_YEAR
        simulated = _simulate(structure, parts, sources, runs, hours)
    title = file.title or f"Availability of {path.stem}"
    extras = (file.observed, target, choice, simulated)
    return Outcome(Result(title, path.name, structure, parts, solution, cuts, *extras))
