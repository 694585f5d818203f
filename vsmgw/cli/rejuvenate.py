from typing import get_args

import click

from vsmgw.cli.common import say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.config import Strategy
from vsmgw.site.registry import service_name_of


def _roll(
    site: Site, service_names: list[str], strategy: Strategy | None, image: str | None
) -> None:
    from vsmgw.fleet import swarm

    if strategy is not None:
        raise InputError("on Swarm, a new replica always starts first: leave out --strategy")
    if image is not None and service_names:
        raise InputError("--image is for all services")
    click.echo(f"Renewed {', '.join(swarm.roll(site, say, image, service_names))}.")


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
    from vsmgw.fleet import runtime
    from vsmgw.fleet.local import control

    if runtime.deployment(site).kind == "swarm":
        _roll(site, list(dict.fromkeys(map(service_name_of, names))), strategy, image)
        return
    known = runtime.service_names(site.registry())
    for name in names:
        if service_name_of(name) not in known:
            raise InputError(f"there is no service {name!r}: this site has {', '.join(known)}")
    if image is not None:
        if names or runtime.deployment(site).kind == "process":
            raise InputError("--image is for all services of a site that runs in containers")
        runtime.open_runtime(site, "compose", image).prepare(say)
    service_names = list(dict.fromkeys(map(service_name_of, names or known)))
    request = control.Request(service_names, strategy or site.config.rejuvenation.strategy, image)
    for note in control.ask(site, request):
        say(note)
    click.echo(f"Renewed {', '.join(service_names)}.")
