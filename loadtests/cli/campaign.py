from pathlib import Path

import click
from msgspec.structs import replace

from loadtests.cli.options import cluster_options, duration_value, label_option, seed_option
from vsmgw.cli.common import FOLDER, printable
from vsmgw.errors import InputError


@click.command()
@click.argument("file", required=False)
@seed_option
@click.option("--duration", callback=duration_value, metavar="TIME", help="Such as 60s or 12h.")
@click.option("--out", type=FOLDER, default="vsmgw-campaign", show_default=True, metavar="DIR")
@cluster_options
@click.option("--image", metavar="IMAGE", help="Test the release in this image.")
@click.option(
    "--program",
    type=click.Path(exists=True, dir_okay=False, executable=True, path_type=Path),
    metavar="FILE",
    help="Test the release whose `vsmgw` command this is, as processes.",
)
@label_option
@click.option("--no-faults", is_flag=True, help="A soak test, which appends to DIR's failure log.")
@click.option("--show", is_flag=True, help="Print a built-in scenario, to start your own from.")
@click.option("--check", is_flag=True, help="Only validate it, and say what would run.")
def command(
    file: str | None,
    seed: int,
    duration: float | None,
    out: Path,
    runtime: str,
    nodes: int | None,
    store: str | None,
    image: str | None,
    program: Path | None,
    label_name: str | None,
    no_faults: bool,
    show: bool,
    check: bool,
) -> None:
    """Inject faults under load, and check every reading.

    The run fails if a reading was lost, duplicated or altered. The seed fixes load and faults.

    FILE is a TOML scenario, or a built-in one: faults (the default), endurance, rejuvenation,
    overload, soak or demo, and for a swarm failover or replicas. The scenario operations checks
    the bills of messy meters too. Writes report.html, results.json and failures.jsonl.

    \b
    Example:
      vsmgw campaign --seed 7 --duration 60s --out out/campaign
      vsmgw campaign --check my.toml
      vsmgw campaign failover --runtime swarm --nodes 3
      vsmgw campaign operations --program /opt/vsmgw-0.1.0/bin/vsmgw
    """
    from loadtests import scenario_check
    from loadtests.campaign import scenario
    from loadtests.campaign.main import run_campaign
    from loadtests.operations.main import run_operations
    from loadtests.testbed.infrastructure import Placement
    from loadtests.testbed.subject import Subject

    default = "soak" if no_faults else "faults"
    if show and check:
        raise InputError("--show and --check do not go together")
    if show:
        texts = scenario.built_in()
        name = file or default
        if name not in texts:
            raise InputError(f"--show takes one of {', '.join(sorted(texts))}")
        click.echo(texts[name], nl=False)
        return
    chosen = scenario.load(file) if file else scenario.load_built_in(default)
    placement = Placement(runtime, nodes, store)
    # Services start in another folder.
    subject = Subject(image, program and program.absolute(), label_name)
    if chosen.operations and (duration is not None or no_faults):
        raise InputError("[operations] takes `days` and `steps`, not --duration or --no-faults")
    if duration is not None:
        chosen = replace(chosen, duration_s=duration)
    if no_faults:
        chosen = chosen.without_faults()
    if check:
        for line in scenario_check.check(chosen, placement, subject):
            click.echo(printable(line))
        click.echo("The scenario is valid. Nothing was started.")
        return
    if chosen.operations:
        passed = run_operations(chosen, chosen.operations, seed, placement, subject, out)
    else:
        passed = run_campaign(chosen, seed, placement, subject, out)
    if not passed:
        raise SystemExit(1)
