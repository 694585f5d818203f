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
    from vsmgw.service.lifecycle import ignore_system_roots

    ignore_system_roots()
    from vsmgw.concentrator.server import run

    run(site, standby=standby)
