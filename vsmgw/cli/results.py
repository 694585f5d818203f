"""`vsmgw results`: what the gateways' tariff profiles have reported."""

import click

from vsmgw.cli.common import one_gateway, site_argument
from vsmgw.site import Site
from vsmgw.site.backend import open_backend


@click.command()
@site_argument
@click.option("--gateway", metavar="ID", help="Only this gateway's.")
@click.option("--all-revisions", is_flag=True, help="Also those that a later one has replaced.")
def command(site: Site, gateway: str | None, all_revisions: bool) -> None:
    """Print the results that profiles have sent to the concentrator, as JSON Lines.

    \b
    Example:
      vsmgw results site --gateway gw-00001
    """
    if gateway:
        gateway = one_gateway(site.registry(), gateway)
    with open_backend(site).reader() as reader:
        for result in reader.results(gateway, every_revision=all_revisions):
            click.echo(result.text)
