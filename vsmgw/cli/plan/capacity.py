"""`vsmgw plan capacity`."""

from typing import Any

import click

from vsmgw.cli.plan._shared import conduct, plan_options


@click.command()
@plan_options("capacity")
def command(**options: Any) -> None:
    """How many servers a town needs, and what their failures lose.

    Packs gateways, concentrators and optional services onto servers, then fails the servers one
    by one under no backup, circle backup and all-for-all backup. If FILE asks, it also gives the
    latency, the servers' sites and the cost against hardware gateways. `vsmgw plan examples`
    copies files to start from.

    \b
    Example:
      vsmgw plan capacity --example passau --report passau.html
    """
    from vsmgw.planning.capacity import solve

    conduct("capacity", solve, **options)
