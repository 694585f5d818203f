from pathlib import Path

import click
from msgspec.structs import replace

from loadtests.cli._shared import cluster_options, duration_value, seed_option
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
    """Run a seeded scenario of load and faults, and check that no reading suffered.

    FILE is a TOML scenario, or a built-in one: faults (the default), endurance, rejuvenation,
    overload, soak or demo, and for a swarm failover or replicas. Writes report.html, results.json
    and failures.jsonl.

    \b
    Example:
      vsmgw campaign --seed 7 --duration 60s --out out/campaign
      vsmgw campaign failover --runtime swarm --nodes 3
    """
    from loadtests.campaign import conduct, scenario

    default = "soak" if no_faults else "faults"
    if show:
        if (text := scenario.built_in().get(file or default)) is None:
            raise InputError(f"--show takes one of {', '.join(sorted(scenario.built_in()))}")
        click.echo(text, nl=False)
        return
    chosen = scenario.load(file) if file else scenario.load_built_in(default)
    if duration is not None:
        chosen = replace(chosen, duration_s=duration)
    if no_faults:
        chosen = conduct.without_faults(chosen)
    if not conduct.conduct(chosen, seed, runtime, out, nodes=nodes, store=store):
        raise SystemExit(1)
