import click

from vsmgw.cli._shared import site_argument
from vsmgw.site import Site


@click.command()
@site_argument
def command(site: Site) -> None:
    """Stop what `up` started, and remove its containers and networks. The data stays.

    \b
    Example:
      vsmgw down site
    """
    from vsmgw.fleet import deploying

    deploying.down(site)
    click.echo(f"The site is down. Its data stays in {site.root}.")
