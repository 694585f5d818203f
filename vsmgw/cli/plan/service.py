"""`vsmgw plan service`: layers that fail, age and recover."""

from typing import Any

import click

from vsmgw.cli.plan.common import plan_options, run_plan


@click.command()
@plan_options("service")
def command(**options: Any) -> None:
    """Compute how often to rejuvenate a service, and which standby it needs.

    FILE describes its hardware, hypervisor, VM and service, which fail, age and recover. The
    result is its availability and performability, what they depend on, the best rejuvenation
    interval, and a comparison of strategies and of replicas.

    \b
    Example:
      vsmgw plan service --example virtual-gateway --report service.html
    """
    from vsmgw.planning.service.report import to_json, to_sheet
    from vsmgw.planning.service.solve import solve

    run_plan("service", solve, to_json, to_sheet, **options)
