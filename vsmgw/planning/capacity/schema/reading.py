"""Reads a plan, with errors that name the service, station or part."""

import tomllib
from pathlib import Path
from typing import Any

import msgspec

from vsmgw.errors import InputError
from vsmgw.planning.capacity.schema.tables import CapacityPlan
from vsmgw.planning.files import VERSION
from vsmgw.tomlfile import parse_toml, read_text


def _culprit(text: str, message: str) -> str | None:
    """The name that msgspec's message has as `[...]`: the first entry that fails on its own."""
    data = tomllib.loads(text)
    place = message.partition("[...]")[0].rpartition(" ")[2].lstrip("[")
    table: Any = data
    for key in place.split("."):
        table = table.get(key) if isinstance(table, dict) else None
    if not isinstance(table, dict):
        return None
    for name, entry in list(table.items()):
        table.clear()
        table[name] = entry
        try:
            msgspec.convert(data, CapacityPlan)
        except msgspec.ValidationError as error:
            if f"{place}[...]" in str(error):
                return str(name)
        except InputError:
            continue
    return None


def read_plan(path: Path) -> CapacityPlan:
    text = read_text(path)
    try:
        return parse_toml(text, path, CapacityPlan, VERSION)
    except InputError as error:
        message = str(error).removeprefix(f"{path}: ")
        if "[...]" in message and "not valid TOML" not in message:
            name = _culprit(text, message)
            message = message.replace("[...]", f".{name}", 1) if name else message
            raise InputError(f"{path}: {message}") from None
        raise
