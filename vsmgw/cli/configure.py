import click

from vsmgw.cli._shared import listen_option, name_option, site_argument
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
def command(site: Site, listen: str | None, names: tuple[str, ...], passwords: bool | None) -> None:
    """Change where meters connect, and the names in the servers' certificates.

    The names given replace the old ones, at once. A new address needs a restart.

    \b
    Example:
      vsmgw configure site --listen 0.0.0.0 --name gateway.example.org
    """
    if listen is None and not names and passwords is None:
        raise InputError("give --listen, --name or --passwords")
    before, settings = site.config.network, network_settings(listen, names or None)
    reconfigure(
        site, {"network": settings | ({} if passwords is None else {"passwords": passwords})}
    )
    network = site.config.network
    click.echo(f"Listening address: {network.listen}. Names: {', '.join(network.names) or 'none'}.")
    if (network.listen, network.passwords) != (before.listen, before.passwords):
        click.echo("If the site is running, restart it (`vsmgw down`, `vsmgw up`) for this.")
