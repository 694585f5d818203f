"""`vsmgw plan`: from failure rates to a deployment."""

import os
import shutil
from pathlib import Path

import click

from vsmgw.cli.common import FOLDER
from vsmgw.cli.plan import availability, capacity, service
from vsmgw.cli.plan.common import EXAMPLES
from vsmgw.errors import InputError


@click.group(
    commands={
        "availability": availability.command,
        "service": service.command,
        "capacity": capacity.command,
    }
)
def command() -> None:
    """Plan availability, standby replicas, servers and cost from measured failures.

    \b
    Example:
      vsmgw plan capacity --example passau --report passau.html
    """
    # The matrices are small: on a busy machine, threads make their products several times slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@command.command()
@click.argument("folder", type=FOLDER)
def examples(folder: Path) -> None:
    """Copy the example files into a new folder, to start your own from.

    \b
    Example:
      vsmgw plan examples plans && vsmgw plan capacity plans/capacity/passau.toml
    """
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty; nothing is overwritten")
    for source in sorted(EXAMPLES.glob("*/*")):
        target = folder / source.relative_to(EXAMPLES)
        target.parent.mkdir(parents=True, exist_ok=True)
        click.echo(shutil.copyfile(source, target))
