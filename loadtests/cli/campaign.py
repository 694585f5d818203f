from pathlib import Path

import click
from msgspec.structs import replace

from loadtests.cli.options import cluster_options, duration_value, seed_option
from vsmgw.cli.common import FOLDER
from vsmgw.errors import InputError


@click.command()
@click.argument("file", required=False)
@seed_option
@click.option("--duration", callback=duration_value, metavar="TIME", help="Such as 60s or 12h.")
@click.option("--out", type=FOLDER, default="vsmgw-campaign", show_default=True, metavar="DIR")
@cluster_options
@click.option("--no-faults", is_flag=True, help="A soak test, which appends to DIR's failure log.")
@click.option("--show", is_flag=True, help="Print a built-in scenario, to start your own from.")
def command(
    file: str | None,
    seed: int,
    duration: float | None,
    out: Path,
    runtime: str,
    nodes: int | None,
    store: str | None,
    no_faults: bool,
    show: bool,
) -> None:
    """Inject faults under load, and check every reading.

    The run fails if a reading was lost, duplicated or altered. The seed fixes load and faults.

    FILE is a TOML scenario, or a built-in one: faults (the default), endurance, rejuvenation,
    overload, soak or demo, and for a swarm failover or replicas. Writes report.html, results.json
    and failures.jsonl.

    \b
    Example:
      vsmgw campaign --seed 7 --duration 60s --out out/campaign
      vsmgw campaign failover --runtime swarm --nodes 3
    """
    from loadtests.campaign import scenario
    from loadtests.campaign.main import run_campaign
    from loadtests.testbed.infrastructure import Placement

    default = "soak" if no_faults else "faults"
    if show:
        texts = scenario.built_in()
        name = file or default
        if name not in texts:
            raise InputError(f"--show takes one of {', '.join(sorted(texts))}")
        click.echo(texts[name], nl=False)
        return
    chosen = scenario.load(file) if file else scenario.load_built_in(default)
    if duration is not None:
        chosen = replace(chosen, duration_s=duration)
    if no_faults:
        chosen = chosen.without_faults()
    if not run_campaign(chosen, seed, Placement(runtime, nodes, store), out):
        raise SystemExit(1)
