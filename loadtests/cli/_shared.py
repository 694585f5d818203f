"""Options that the harness's commands have in common."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])
_UNITS_S = {"ms": 0.001, "s": 1, "": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}

seed_option = click.option(
    "--seed", type=click.IntRange(0), default=1, show_default=True, metavar="N"
)


def cluster_options(command: F) -> F:
    """--runtime, with swarm among its choices, and --nodes and --store."""
    command = click.option(
        "--store",
        metavar="URL",
        help="A PostgreSQL database of yours. The run makes a schema there, and drops it.",
    )(command)
    command = click.option(
        "--nodes",
        type=click.IntRange(1, 9),
        metavar="N",
        help="Make a throwaway swarm of N nodes in containers, and a throwaway PostgreSQL.",
    )(command)
    return click.option(
        "--runtime",
        type=click.Choice(["auto", "process", "docker", "swarm"]),
        default="auto",
        show_default=True,
        help="auto uses containers where a Docker engine answers. swarm needs --nodes or --store.",
    )(command)


def duration_value(_ctx: click.Context, _param: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([a-z]*)", text.strip().lower())
    if not match or match[2] not in _UNITS_S or not float(match[1]):
        raise click.BadParameter(f"{text!r} is not a duration like 60s, 30m or 12h")
    return float(match[1]) * _UNITS_S[match[2]]
