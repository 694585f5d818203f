"""`vsmgw gateway`: the service that meters connect to."""

import click

from vsmgw.cli.common import site_argument, standby_option
from vsmgw.site import Site


@click.command()
@site_argument
@click.option("--host", metavar="NAME", help="Needed if the site has several hosts.")
@standby_option
def command(site: Site, host: str | None, standby: bool) -> None:
    """Run a gateway host in the foreground, until SIGTERM or Ctrl-C.

    \b
    Example:
      vsmgw gateway site
    """
    from vsmgw.fleet.kubernetes import refuse_other_start
    from vsmgw.service.lifecycle import ignore_system_roots

    refuse_other_start(site)
    ignore_system_roots()
    from vsmgw.gateway.host import run

    run(site, host, standby=standby)
