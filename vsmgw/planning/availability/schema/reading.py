"""Reads a block diagram's file."""

from pathlib import Path
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.planning.availability.model.parser import parse
from vsmgw.planning.availability.model.structure import Structure
from vsmgw.planning.availability.schema.parts import DiagramPart, PartReader
from vsmgw.planning.availability.schema.tables import ComponentTable, DiagramFile, check_share
from vsmgw.planning.files import VERSION, check_hours, errors_about
from vsmgw.planning.sources import Sources
from vsmgw.report.wording import listed
from vsmgw.tomlfile import convert, read_toml


class DiagramPlan(NamedTuple):
    """A checked file. `parts` are in the order in which the structure numbers them."""

    title: str
    file_name: str
    structure: Structure
    parts: list[DiagramPart]
    target: float | None
    observed: float | None
    mission_h: float | None


def read_plan(path: Path, sources: Sources) -> DiagramPlan:
    file = read_toml(path, DiagramFile, VERSION)
    with errors_about(path):
        if file.target is not None:
            check_share(file.target, "target")
        if file.observed is not None:
            check_share(file.observed, "observed")
        if file.mission_h is not None:
            check_hours(file.mission_h, "mission_h")
        components = {name: _component(name, table) for name, table in file.components.items()}
        structure = parse(file.structure, components, file.blocks)
        if unused := [name for name in components if name not in structure.parts]:
            sources.note(f"Not in the structure, and so left out: {listed(unused)}.")
        reader = PartReader(sources)
        parts = [reader.read(name, components[name]) for name in structure.parts]
    title = file.title or f"Availability of {path.stem}"
    return DiagramPlan(
        title, path.name, structure, parts, file.target, file.observed, file.mission_h
    )


def _component(name: str, table: object) -> ComponentTable:
    if isinstance(table, dict):
        return convert(table, name, ComponentTable)
    if name in DiagramFile.__struct_fields__:
        raise InputError(f"{name} belongs at the top of the file, above [components]")
    raise InputError(f"{name}: expected a table, such as {{ availability = 0.999 }}")
