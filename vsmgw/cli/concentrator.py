"""`vsmgw concentrator`: the service that stores every gateway's readings."""

import click

from vsmgw.cli.common import site_argument, standby_option
from vsmgw.site import Site


@click.command()
@site_argument
@standby_option
def command(site: Site, standby: bool) -> None:
    """Run the concentrator in the foreground, until SIGTERM or Ctrl-C.

    \b
    Example:
      vsmgw concentrator site
    """
    from vsmgw.fleet.kubernetes import refuse_other_start
    from vsmgw.service.lifecycle import ignore_system_roots

    refuse_other_start(site)
    ignore_system_roots()
    from vsmgw.concentrator.server import run

    run(site, standby=standby)
