from typing import get_args

import click

from vsmgw.cli.common import say, site_argument
from vsmgw.site import Site
from vsmgw.site.config import Strategy


@click.command()
@site_argument
@click.argument("names", metavar="[SERVICE]...", nargs=-1)
@click.option("--strategy", type=click.Choice(get_args(Strategy)), help="By default, the site's.")
@click.option("--image", metavar="TAG", help="Roll out this image, and roll back if it fails.")
def command(
    site: Site, names: tuple[str, ...], strategy: Strategy | None, image: str | None
) -> None:
    """Replace running services, one after another. This is planned, and so no failure.

    \b
    Example:
      vsmgw rejuvenate site h1 --strategy warm
    """
    from vsmgw.fleet import orchestrators

    renewed = orchestrators.open_orchestrator(site).roll(say, names, image=image, strategy=strategy)
    click.echo(f"Renewed {', '.join(renewed)}.")
