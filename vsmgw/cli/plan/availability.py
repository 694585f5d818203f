"""`vsmgw plan availability`: block diagrams."""

from functools import partial
from typing import Any

import click

from vsmgw.cli.plan.common import plan_options, run_plan
from vsmgw.errors import InputError

_RUNS = 10_000


@click.command()
@plan_options("availability")
@click.option(
    "--target", type=float, metavar="SHARE", help="Find the cheapest duplicates that reach this."
)
@click.option(
    "--cut-sets",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="List so many in the JSON. Default: 200.",
)
@click.option("--monte-carlo", is_flag=True, help="Also simulate lifetimes and repairs.")
@click.option(
    "--runs", type=click.IntRange(20, 10**7), metavar="N", help=f"Simulated. Default: {_RUNS}."
)
@click.option("--mission", type=float, metavar="HOURS", help="A run's length. Default: a year.")
def command(
    target: float | None,
    cut_sets: int | None,
    monte_carlo: bool,
    runs: int | None,
    mission: float | None,
    **options: Any,
) -> None:
    """Compute the availability of a block diagram, and what to duplicate first.

    \b
    FILE is TOML. A name used twice is the same part.
      structure = "series(meter, parallel(gw_a, gw_b))"
      [components]
      meter = { mttf_h = 8000, mttr_h = 24 }
      gw_a = { availability = 0.999 }
      gw_b = { log = "failures.jsonl", component = "gateway" }

    \b
    Example:
      vsmgw plan availability --example nfv-data-centre --target 0.999
    """
    if not monte_carlo and (runs or mission is not None):
        raise InputError("--runs and --mission need --monte-carlo")
    from vsmgw.planning.availability.report import to_json, to_sheet
    from vsmgw.planning.availability.solve import CUT_SETS, solve

    solver = partial(
        solve,
        target=target,
        runs=(runs or _RUNS) if monte_carlo else None,
        mission_h=mission,
        listed_cuts=cut_sets or CUT_SETS,
    )
    run_plan("availability", solver, to_json, to_sheet, **options)
