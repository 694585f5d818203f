from pathlib import Path

import click

from loadtests.cli.options import label_option, seed_option
from vsmgw.cli.common import FOLDER, runtime_option


@click.command()
@click.option("--out", type=FOLDER, default="vsmgw-demo", show_default=True, metavar="DIR")
@runtime_option
@seed_option
@label_option
def command(out: Path, runtime: str, seed: int, label_name: str | None) -> None:
    """Load a demo site, crash it, and check for loss.

    Kills the hosts on a known schedule, and fits the Musa-Okumoto model to the failures. Takes one
    to two minutes, and writes report.html, results.json and failures.jsonl.

    \b
    Example:
      vsmgw demo --out out/demo
    """
    from loadtests.campaign.main import run_campaign
    from loadtests.campaign.scenario import load_built_in
    from loadtests.testbed.infrastructure import Placement
    from loadtests.testbed.subject import Subject

    subject = Subject(label_name=label_name)
    if not run_campaign(load_built_in("demo"), seed, Placement(runtime), subject, out):
        raise SystemExit(1)
