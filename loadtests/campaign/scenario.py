"""Reads a scenario: the user's file, or one of those in `scenarios/`."""

from importlib.resources import files
from pathlib import Path

from loadtests.scenario_schema import VERSION, Scenario
from vsmgw.cli.common import printable, say
from vsmgw.errors import InputError
from vsmgw.tomlfile import parse_toml, read_text


def built_in() -> dict[str, str]:
    """The text of each built-in scenario, by its name."""
    folder = files("loadtests.campaign") / "scenarios"
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in folder.iterdir()}


def load_built_in(name: str) -> Scenario:
    return parse_toml(built_in()[name], name, Scenario, VERSION)


def load(name: str) -> Scenario:
    """A file, or else a built-in scenario."""
    if Path(name).is_file():
        text = read_text(Path(name))
        if not text.strip():
            say(f"Warning: {printable(name)} is empty, so the scenario has only defaults.")
        return parse_toml(text, Path(name), Scenario, VERSION)
    if name not in built_in():
        raise InputError(f"{name} is no file, and none of {', '.join(sorted(built_in()))}")
    return load_built_in(name)
