import click

from vsmgw.cli._shared import one_gateway, site_argument
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.storage import office, reading_tables
from vsmgw.storage.database import read_only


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
    gateway = gateway and one_gateway(site.registry(), gateway)
    path = site.data(CONCENTRATOR) / reading_tables.FILE_NAME
    with read_only(path, reading_tables.VERSION) as db:
        for result in office.scan_results(db, gateway, every_revision=all_revisions) if db else ():
            click.echo(result.text)
