"""`vsmgw plan service`: layers that fail, age and recover."""

from typing import Any

import click

from vsmgw.cli.plan._shared import conduct, plan_options


@click.command()
@plan_options("service")
def command(**options: Any) -> None:
    """How often to rejuvenate a service, and which standby replicas it needs.

    FILE describes its hardware, hypervisor, VM and service, which fail, age and recover. The
    result is its availability and performability, what they depend on, the best rejuvenation
    interval, and a comparison of strategies and of replicas.

    \b
    Example:
      vsmgw plan service --example virtual-gateway --report service.html
    """
    from vsmgw.planning.service import solve

    conduct("service", solve, **options)
