"""Options that the harness's commands have in common."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import click

from vsmgw.cli.common import label_value
from vsmgw.durations import parse_duration
from vsmgw.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

seed_option = click.option(
    "--seed", type=click.IntRange(0), default=1, show_default=True, metavar="N"
)
label_option = click.option(
    "--label",
    "label_name",
    callback=label_value,
    metavar="NAME",
    help="The failure log calls the release NAME+BUILD, so that `fit` can compare two setups.",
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
    """Seconds. A bare number is seconds too."""
    if text is None:
        return None
    with suppress(InputError):
        duration = parse_duration(text)
        if 0 < duration.amount < 10**9:
            return duration.seconds()
    raise click.BadParameter(f"{text!r} is not a duration like 60s, 30m or 12h")
