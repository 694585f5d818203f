from typing import get_args

import click

from vsmgw.cli._shared import say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.config import Strategy
from vsmgw.site.registry import seat_of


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
    from vsmgw.fleet import control, runtime

    known = runtime.seats(site.registry())
    for name in names:
        if seat_of(name) not in known:
            raise InputError(f"there is no service {name!r}: this site has {', '.join(known)}")
    if image is not None:
        if names or runtime.deployment(site).kind == "process":
            raise InputError("--image is for all services of a site that runs in containers")
        runtime.open_runtime(site, "compose", image).prepare(say)
    seats = list(dict.fromkeys(map(seat_of, names or known)))
    request = control.Request(seats, strategy or site.config.rejuvenation.strategy, image)
    for note in control.ask(site, request):
        say(note)
    click.echo(f"Renewed {', '.join(seats)}.")
