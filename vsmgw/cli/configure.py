"""`vsmgw configure`: a site's addresses and names."""

import click
from msgspec.structs import replace

from vsmgw.cli.common import listen_option, name_option, say_if_name_is_needed, site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.setup import network_settings, reconfigure


@click.command()
@site_argument
@listen_option
@name_option
@click.option(
    "--passwords/--no-passwords",
    default=None,
    help="The listener for devices without a certificate.",
)
@click.option("--han-listen", metavar="ADDRESS", help="Where households and devices connect.")
@click.option("--wan-listen", metavar="ADDRESS", help="Where commands and wake-ups arrive.")
def command(
    site: Site,
    listen: str | None,
    names: tuple[str, ...],
    passwords: bool | None,
    han_listen: str | None,
    wan_listen: str | None,
) -> None:
    """Change where clients connect, and the names in the servers' certificates.

    The names given replace the old ones, at once. A new address needs a restart.

    \b
    Example:
      vsmgw configure site --listen 0.0.0.0 --name gateway.example.org
    """
    from vsmgw.fleet import orchestrators

    before = site.config.network
    settings = network_settings(listen, names or None)
    others = {"passwords": passwords, "han_listen": han_listen, "wan_listen": wan_listen}
    settings |= {key: value for key, value in others.items() if value is not None}
    if not settings:
        raise InputError("give --listen, --han-listen, --wan-listen, --name or --passwords")
    reconfigure(site, {"network": settings})
    network = site.config.network
    click.echo(f"Listening address: {network.listen}. Names: {', '.join(network.names) or 'none'}.")
    say_if_name_is_needed(site)
    if passwords:
        click.echo(
            f"Passwords are taken on port {network.base_port + 5}; see `vsmgw meter add -h`."
        )
    # Running services take up new names by themselves, but no other change.
    if orchestrators.runs_on_cluster(site):
        if network.passwords != before.passwords:
            click.echo("Run `vsmgw up` for this.")
    elif replace(network, names=before.names) != before:
        click.echo("If the site is running, run `vsmgw up`, which restarts it, for this.")
