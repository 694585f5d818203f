from pathlib import Path

import click

from loadtests.cli._shared import seed_option
from vsmgw.cli.common import FOLDER, runtime_option


@click.command()
@click.option("--out", type=FOLDER, default="vsmgw-demo", show_default=True, metavar="DIR")
@runtime_option
@seed_option
def command(out: Path, runtime: str, seed: int) -> None:
    """Load a site, kill its hosts on a known schedule, check for loss, and fit Musa-Okumoto.

    Takes one to two minutes, and writes report.html, results.json and failures.jsonl.

    \b
    Example:
      vsmgw demo --out out/demo
    """
    from loadtests.campaign import conduct, scenario

    if not conduct.conduct(scenario.load_built_in("demo"), seed, runtime, out):
        raise SystemExit(1)
