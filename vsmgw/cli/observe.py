from pathlib import Path

import click

from vsmgw.cli.common import label_value


@click.command()
@click.argument("site", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Append to this file. Without it, the log goes into the site's PostgreSQL database.",
)
@click.option(
    "--at",
    "entries",
    metavar="SERVICE=HOST:PORT",
    multiple=True,
    help="Watch only these services, at these addresses: a host's LMN port, the concentrator's "
    "WAN port. May be repeated.",
)
@click.option(
    "--label",
    "label_name",
    callback=label_value,
    metavar="NAME",
    help="Call each release NAME+BUILD. By default, the site's label or the version.",
)
def command(site: Path, out: Path | None, entries: tuple[str, ...], label_name: str | None) -> None:
    """Probe a site from outside, and write its failure log, until SIGTERM. It restarts nothing.

    SITE is the site's folder, or a file from `vsmgw probe-secret`. The stack and the chart run
    this for you.

    \b
    Example:
      vsmgw observe site --out failures.jsonl
    """
    from vsmgw.fleet.observer.assignment import parse_targets
    from vsmgw.fleet.observer.run import Choices, run

    run(site, Choices(out, parse_targets(entries), label_name))
