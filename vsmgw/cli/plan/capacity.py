"""`vsmgw plan capacity`: the servers for a town."""

from typing import Any

import click

from vsmgw.cli.plan.common import plan_options, run_plan


@click.command()
@plan_options("capacity")
def command(**options: Any) -> None:
    """Compute how many servers a town needs, and what their failures cost.

    Packs gateways, concentrators and optional services onto servers, then fails the servers one
    by one under no backup, circle backup and all-for-all backup. If FILE asks, it also gives the
    latency, the servers' sites and the cost against hardware gateways. `vsmgw plan examples`
    copies files to start from.

    \b
    Example:
      vsmgw plan capacity --example passau --report passau.html
    """
    from vsmgw.planning.capacity.report import to_json, to_sheet
    from vsmgw.planning.capacity.solve import solve

    run_plan("capacity", solve, to_json, to_sheet, **options)
